"""From the best trials to a tested forecaster, as jobs that any worker can take.

1. ``validate MODEL``: fit each candidate, each learner with its usual settings, and each baseline
   to the training period.
2. ``choose``: weigh them and calibrate the intervals. This is the last decision.
3. ``test SEGMENT MODEL``: fit again to all that came before a segment of the test period, and
   forecast it. Beside these, ``explain`` asks the best network what it relies on, and
   ``rescore WINNER`` trains a study's best settings on fresh seeds.

`FinalFit.finish` then scores the forecasts, and packs the last segment's models as the forecaster.

Under a time limit the jobs that matter most come first. One that finds no time left gives no
result, or lets the model that was validated stand in for a new fit. The report says which.
"""

import functools
import time
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from windtune import _deadline
from windtune._deadline import TimeLeft
from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.backtest import Segment, segments
from windtune.forecaster.fitting.candidates import Candidate, StoredForecasts, named
from windtune.forecaster.fitting.deliverables import Deliverables
from windtune.forecaster.fitting.evaluation import Evaluation, Explanation, FreshScore
from windtune.forecaster.fitting.explanation import explain
from windtune.forecaster.fitting.job_results import SEED, Fitted, Model, Selection
from windtune.forecaster.fitting.rescoring import Winner, rescore
from windtune.forecaster.fitting.selection import Validated, select
from windtune.forecaster.fitting.weighting import NETWORK
from windtune.models.learner import Goal, Hyperparameters, Predictor
from windtune.models.learners import TREES, learner_named
from windtune.models.learners.network import Diverged
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.learners.rivals import usable_rivals
from windtune.models.plain import Floats
from windtune.objectives.out_of_fold import OutOfFold
from windtune.objectives.scoring import HeldOut
from windtune.objectives.task import ForecastTask

Results = Mapping[str, bytes]

_NO_RESULT = b""  # of a job whose training diverged, that found nothing, or that had no time
_ALWAYS_VALIDATED = ("network_1", "ridge", "rivals", "persistence", "mean", "climatology")
_SHARE_FOR_REFITS = 0.6  # of the time that is kept for the final fit
_EXPORT_SECONDS = 1.2  # for each network in the forecaster, which cannot be cut short


class FinalFit:
    """Every worker builds it from the same arguments.

    Args:
        candidates: The trials that may join the forecaster; within a kind, the best first.
        first_trial: The network that the search began with, to show what the search gained.
        stored: Gives the trials' out-of-fold forecasts. Those that it lacks are made again.
        networks_tried: How many networks the search has trained, if more than the candidates. The
            forecaster holds no more than that, so that a short search has a short final fit.
        winners: Each study's best trial, if samplers are compared.
        is_limited: Whether the experiment has a time limit.
    """

    def __init__(
        self,
        dataset: Dataset,
        task: ForecastTask,
        candidates: Sequence[Candidate],
        *,
        first_trial: Candidate | None = None,
        stored: StoredForecasts = lambda candidate: None,
        networks_tried: int = 0,
        winners: Sequence[Winner] = (),
        is_limited: bool = False,
    ) -> None:
        self._dataset, self._panel, self._task = dataset, dataset.panel, task
        self._options, self._stored = task.forecaster, stored
        self._winners, self._is_limited = winners, is_limited
        tuned = task.learner_spaces(dataset)
        self._spaces = {NETWORK: task.search_space(dataset), **tuned}
        usual = [Candidate(space.first_trial(), 0, kind=kind) for kind, space in tuned.items()]
        usual += [first_trial] if first_trial else []
        self._trials = named([*candidates, *usual])
        untuned = [n for n in self._options.all_baselines if n not in (*tuned, "average")]
        untuned += ["rivals"] if usable_rivals(self._panel.preparation) else []
        self._kinds = {name: trial.kind for name, trial in self._trials.items()}
        self._kinds |= {name: name for name in untuned}
        self._usual = [*(name for name, trial in self._trials.items() if trial in usual), *untuned]
        networks = max(networks_tried, sum(trial.kind == NETWORK for trial in candidates))
        self._most_networks = min(networks, self._options.members)
        self._held_out = HeldOut(dataset, dataset.split.validation, task)
        self._segments = functools.cache(
            functools.partial(segments, dataset, self._options.refit_every)
        )

    def pending(self, results: Results) -> list[str]:
        """The jobs that can run now, in their order. None, with none running, means done."""
        if "choose" not in results:
            jobs = [f"validate {name}" for name in sorted(self._kinds, key=self._urgency)]
            return [job for job in jobs if job not in results] or ["choose"]
        choice = Selection.model_validate_json(results["choose"])
        numbers = range(len(self._segments(choice.refit)))[::-1]
        names = list(choice.models)  # the members come first
        if self._is_limited:
            names.sort(key=lambda name: (SEED in name, name not in choice.weights))
        else:
            names.sort(key=self._urgency)
        jobs = [f"test {number} {name}" for name in names for number in numbers]
        jobs += [f"rescore {place}" for place in range(len(self._winners))]
        jobs.insert(len(jobs) if self._is_limited else 0, "explain")
        return [job for job in jobs if job not in results]

    def _urgency(self, name: str) -> tuple[bool, bool]:
        """The longest jobs first, so that workers end together; with a time limit, the vital."""
        kind = self._kinds[name.partition(SEED)[0]]
        if self._is_limited:
            return name not in _ALWAYS_VALIDATED, name not in TREES
        return kind != NETWORK, kind not in TREES

    def run(self, job: str, results: Results, time_left: TimeLeft | None = None) -> bytes:
        """One job's result, from those of the jobs before it."""
        time_left, (kind, *arguments) = time_left or TimeLeft(), job.split()
        later = _SHARE_FOR_REFITS * time_left.reserve if kind == "validate" else 0.0
        with _deadline.ending_in(time_left.seconds - later):
            if kind == "validate":
                return self._validate(*arguments)
            if kind == "rescore":
                return self._rescore(self._winners[int(arguments[0])])
            if kind == "choose":
                return self._choose(results).model_dump_json().encode()
            choice = Selection.model_validate_json(results["choose"])
            if kind == "test":
                return self._test(choice, results, int(arguments[0]), arguments[1])
            network = self._validated(results, choice.roles[NETWORK])
            assert isinstance(network, NetworkPredictor)
            return explain(network, self._panel, self._held_out.cases).model_dump_json().encode()

    def _rescore(self, winner: Winner) -> bytes:
        if _deadline.has_passed():
            return _NO_RESULT
        score = rescore(winner, self._dataset, self._task)
        return _NO_RESULT if _deadline.has_passed() else score.model_dump_json().encode()

    def run_alone(self) -> tuple[bytes, Evaluation]:
        """`finish`, after all the jobs have run in this process."""
        results: dict[str, bytes] = {}
        while jobs := self.pending(results):
            results |= {job: self.run(job, results) for job in jobs}
        return self.finish(results)

    def _is_kept(self, name: str) -> bool:
        """Whether the trial's own network serves, so that it need not be trained again."""
        return name in self._trials and bool(self._trials[name].model) and not self._options.epochs

    def _settings(self, name: str) -> tuple[str, Hyperparameters]:
        """A model's learner, and the settings to fit it with."""
        if name not in self._trials:
            return name, {}
        trial = self._trials[name]
        settings = self._spaces[trial.kind].settings(trial.params)
        if trial.kind != NETWORK:
            return settings.pop("network"), settings
        settings = {**self._task.with_training(settings, trial.seed)}
        settings["epochs"] = self._options.epochs or settings["epochs"]
        return settings["network"], settings

    def _on_training_period(self, name: str) -> Predictor:
        """The model as it is validated, with quantiles if the forecaster has them."""
        train, goal = self._dataset.split.train, self._task.forecast_goal
        if not self._is_kept(name):
            learner, settings = self._settings(name)
            return learner_named(learner).fit(
                self._panel, train, settings, goal=goal, validation=self._held_out.validation()
            )
        network = NetworkPredictor.load({".keras": self._trials[name].model or b""})
        network = network.model_copy(update={"goal": goal})
        return network.with_quantiles(self._panel, train) if goal.quantiles else network

    def _earlier_blocks(self, name: str) -> Floats | None:
        """A model's forecasts of the blocks before the validation period, if they are of use."""
        out_of_fold, (learner, settings) = OutOfFold(self._dataset), self._settings(name)
        is_slow_baseline = name not in (*self._trials, *_ALWAYS_VALIDATED)
        if not len(out_of_fold.earlier) or self._task.metric == "pinball" or is_slow_baseline:
            return None
        if name in self._trials and (content := self._stored(self._trials[name])):
            return out_of_fold.from_bytes(content)[: len(out_of_fold.earlier)]
        if self._is_limited and self._kinds[name] in (NETWORK, *TREES):
            return None
        goal, points = Goal(median=self._task.forecast_goal.median), []
        for fold, cases in zip(self._dataset.folds[:-1], out_of_fold.blocks, strict=False):
            validation = HeldOut(self._dataset, cases, self._task).validation()
            predictor = learner_named(learner).fit(
                self._panel, fold.train, settings, goal=goal, validation=validation
            )
            points.append(predictor.predict(self._panel, cases).point)
        return np.concatenate(points)

    def _validate(self, name: str) -> bytes:
        if _deadline.has_passed() and name not in _ALWAYS_VALIDATED:
            return _NO_RESULT
        clock = time.perf_counter()
        try:
            predictor, earlier = self._on_training_period(name), self._earlier_blocks(name)
        except Diverged:
            return _NO_RESULT
        if _deadline.has_passed() and name not in _ALWAYS_VALIDATED and not self._is_kept(name):
            return _NO_RESULT  # since it was cut short
        return Fitted(
            model=Model(learner=self._settings(name)[0], settings=predictor.settings),
            forecast=predictor.predict(self._panel, self._held_out.cases),
            earlier=earlier,
            share_used=predictor.share_used,
            history=predictor.history,
            files={} if self._is_kept(name) else predictor.save(),
            seconds=time.perf_counter() - clock,
        ).to_bytes()

    def _validated(self, results: Results, name: str) -> Predictor:
        """The model that its ``validate`` job fitted to the training period."""
        fitted = Fitted.from_bytes(results[f"validate {name}"])
        if not fitted.files:
            return self._on_training_period(name)
        return learner_named(fitted.model.learner).predictor.load(fitted.files)

    def _choose(self, results: Results) -> Selection:
        contents = {name: results[f"validate {name}"] for name in self._kinds}
        validated = Validated(
            fitted={name: Fitted.from_bytes(data) for name, data in contents.items() if data},
            kinds=self._kinds,
            usual=self._usual,
            most_networks=self._most_networks,
        )
        if not validated.of_kind(NETWORK):
            raise Diverged("None of the best trials could be trained again to a finite loss.")
        return select(self._dataset, self._task, validated)

    def _refitted(self, segment: Segment, model: Model) -> Predictor:
        goal = self._task.forecast_goal
        return learner_named(model.learner).fit(
            self._panel, segment.train, model.settings, goal=goal
        )

    def _test(self, choice: Selection, results: Results, number: int, name: str) -> bytes:
        clock, every = time.perf_counter(), self._segments(choice.refit)
        segment, predictor = every[number], None
        not_refitted: Literal["diverged", "no time"] | None = None
        exports = sum(member.startswith(NETWORK) for member in choice.weights)
        with _deadline.ending_in(_deadline.seconds_left() - exports * _EXPORT_SECONDS):
            try:
                if choice.refit and not _deadline.has_passed():
                    predictor = self._refitted(segment, choice.models[name])
            except Diverged:
                not_refitted = "diverged"
            if choice.refit and _deadline.has_passed():  # a fit that was cut short is of no use
                predictor, not_refitted = None, "no time"
        if predictor is None and SEED in name:
            return _NO_RESULT
        predictor = predictor or self._validated(results, name)
        is_shipped = name in choice.weights and segment is every[-1]
        if is_shipped:
            predictor = predictor.for_serving(self._panel, self._held_out.cases)
        return Fitted(
            model=choice.models[name],
            forecast=predictor.predict(
                self._panel, choice.intervals_in(self._panel, segment)[1].to_forecast
            ),
            share_used=predictor.share_used,
            history=predictor.history,
            files=predictor.save() if is_shipped else {},
            not_refitted=not_refitted,
            seconds=time.perf_counter() - clock,
        ).to_bytes()

    def finish(self, results: Results) -> tuple[bytes, Evaluation]:
        """The forecaster as a zip of its folder, and the record of how good it is."""
        choice = Selection.model_validate_json(results["choose"])
        every = self._segments(choice.refit)
        jobs = [
            (number, name) for name in choice.models if SEED in name for number in range(len(every))
        ]
        choice = choice.without_seeds({name for n, name in jobs if not results[f"test {n} {name}"]})
        fits = [
            {name: Fitted.from_bytes(results[f"test {number} {name}"]) for name in choice.models}
            for number in range(len(every))
        ]
        deliverables = Deliverables(
            dataset=self._dataset,
            task=self._task,
            choice=choice,
            segments=every,
            fits=fits,
            networks={
                name: self._spaces[NETWORK].settings(trial.params)
                for name, trial in self._trials.items()
                if trial.kind == NETWORK
            },
        )
        explanation = Explanation.model_validate_json(results["explain"])
        # Samplers are compared on fresh seeds only if there was time for all of them.
        rescored = [results[f"rescore {place}"] for place in range(len(self._winners))]
        winners = list(map(FreshScore.model_validate_json, rescored)) if all(rescored) else []
        return deliverables.packed(), deliverables.evaluation(explanation, winners)
