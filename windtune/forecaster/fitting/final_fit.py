"""From the best trials to a tested forecaster, as jobs that any worker can take.

1. ``validate MODEL``: fit each network and baseline to the training period. Each kind of trees is
   fitted with its usual settings, and tuned.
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
from dataclasses import dataclass, replace
from typing import Literal

from windtune import _deadline
from windtune._deadline import TimeLeft
from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.backtest import Segment, segments
from windtune.forecaster.fitting.deliverables import Deliverables
from windtune.forecaster.fitting.evaluation import Evaluation, Explanation, FreshScore
from windtune.forecaster.fitting.explanation import explain
from windtune.forecaster.fitting.job_results import FIRST_TRIAL, USUAL, Fitted, Model, Selection
from windtune.forecaster.fitting.rescoring import Winner, rescore
from windtune.forecaster.fitting.selection import select
from windtune.forecaster.fitting.weighting import TREES
from windtune.models.learner import Hyperparameters, Predictor
from windtune.models.learners import LEARNERS, learner_named
from windtune.models.learners.network import Diverged
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.learners.rivals import usable_rivals
from windtune.objectives.scoring import HeldOut, tune, usual_settings
from windtune.objectives.task import ForecastTask

Results = Mapping[str, bytes]

_NO_RESULT = b""  # of a job whose training diverged, that found nothing, or that had no time
_ALWAYS_VALIDATED = ("network_1", "ridge", "rivals", "persistence", "mean", "climatology")
_SHARE_FOR_REFITS = 0.6  # of the time that is kept for the final fit
_SHARE_FOR_TUNING = 0.5  # of a job's time; the rest is for the full fit, and for the other trees
_EXPORT_SECONDS = 2.5  # for each network in the forecaster, which cannot be cut short
# The search judges one network alone. A mean of several cancels much of their variance, and on
# the validation periods of both competitions it did best with under half of the weight decay.
_DECAY_IN_A_MEAN = 0.5


@dataclass(frozen=True)
class Candidate:
    """A trial. Without its ``model``, a ``.keras`` file, it is trained again."""

    params: Hyperparameters
    seed: int
    model: bytes | None = None


class FinalFit:
    """Every worker builds it from the same arguments.

    Args:
        candidates: The best trials, the best first.
        first_trial: The trial that the search began with, to show what the search gained.
        winners: Each study's best trial, if samplers are compared.
        tree_trials: For tuning each kind of trees.
        is_limited: Whether the experiment has a time limit.
    """

    def __init__(
        self,
        dataset: Dataset,
        task: ForecastTask,
        candidates: Sequence[Candidate],
        *,
        first_trial: Candidate | None = None,
        winners: Sequence[Winner] = (),
        tree_trials: int,
        is_limited: bool = False,
    ) -> None:
        self._dataset, self._panel, self._task = dataset, dataset.panel, task
        self._options, self._tree_trials = task.forecaster, tree_trials
        self._networks = {f"network_{rank}": c for rank, c in enumerate(candidates, start=1)}
        self._trials = dict(self._networks)
        if first_trial:  # if it is among the best, its model need not be trained again
            same = (c for c in candidates if replace(c, model=None) == first_trial)
            self._trials[FIRST_TRIAL] = next(same, first_trial)
        self._winners, self._is_limited = winners, is_limited
        self._baselines = self._options.all_baselines
        self._held_out = HeldOut(dataset, dataset.split.validation, task)
        self._segments = functools.cache(
            functools.partial(segments, dataset, self._options.refit_every)
        )

    def pending(self, results: Results) -> list[str]:
        """The jobs that can run now, in their order. None, with none running, means done."""
        if "choose" not in results:
            jobs = [f"validate {name}" for name in self._to_validate()]
            return [job for job in jobs if job not in results] or ["choose"]
        choice = Selection.model_validate_json(results["choose"])
        numbers = range(len(self._segments(choice.refit)))[::-1]
        names = list(dict.fromkeys(map(choice.fitted_as, choice.models)))
        if self._is_limited:
            names.sort(key=lambda name: -choice.weights.get(name, 0))
        jobs = [f"test {number} {name}" for name in names for number in numbers]
        jobs += [f"rescore {place}" for place in range(len(self._winners))]
        jobs.insert(len(jobs) if self._is_limited else 0, "explain")
        return [job for job in jobs if job not in results]

    def _to_validate(self) -> list[str]:
        """The longest first, so that workers end together; or with a time limit, the vital ones."""
        trees = [name for name in TREES if self._options.blend or name in self._baselines]
        others = [name for name in self._baselines if name not in (*TREES, "average")]
        if usable_rivals(self._panel.preparation):
            others.append("rivals")
        tuned = trees if self._tree_trials > 1 else []
        usual = [USUAL + name for name in trees]
        if not self._is_limited:
            return [*tuned, *usual, *self._trials, *reversed(others)]
        vital = [name for name in ("network_1", *others) if name in _ALWAYS_VALIDATED]
        return list(dict.fromkeys([*vital, *usual, *self._trials, *others, *tuned]))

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
                return self._test(choice, results, int(arguments[0]), arguments[1]).to_bytes()
            network = self._validated(choice, results, choice.best)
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

    def _is_kept(self, trial: Candidate) -> bool:
        return trial.model is not None and not self._options.epochs

    def _trained(self, trial: Candidate) -> NetworkPredictor:
        """A trial's network as it was on validation, with quantiles if the forecaster has them."""
        task, train, goal = self._task, self._dataset.split.train, self._task.forecast_goal
        network: Predictor
        if trial.model is not None and self._is_kept(trial):
            network = NetworkPredictor.load({".keras": trial.model}).model_copy(
                update={"goal": goal}
            )
            network = network.with_quantiles(self._panel, train) if goal.quantiles else network
        else:
            settings = task.search_space(self._dataset).settings(trial.params)
            settings = {**task.with_training(settings, trial.seed)}
            settings["epochs"] = self._options.epochs or settings["epochs"]
            network = learner_named(settings["network"]).fit(
                self._panel, train, settings, goal=goal, validation=self._held_out.validation()
            )
        assert isinstance(network, NetworkPredictor)
        return network

    def _validate(self, name: str) -> bytes:
        if _deadline.has_passed() and name not in _ALWAYS_VALIDATED:
            return _NO_RESULT
        clock, learner, trials = time.perf_counter(), name.removeprefix(USUAL), 0
        predictor: Predictor
        if name in self._trials:
            try:
                predictor = self._trained(self._trials[name])
            except Diverged:
                return _NO_RESULT
        else:
            settings = usual_settings(learner, self._dataset) if learner in TREES else None
            if name in TREES:
                tuned, trials = self._tuned(name)
                settings = tuned or settings
            predictor = LEARNERS[learner].fit(
                self._panel,
                self._dataset.split.train,
                settings,
                goal=self._task.forecast_goal,
                validation=self._held_out.validation(),
            )
        is_kept = name in self._trials and self._is_kept(self._trials[name])
        return Fitted(
            model=Model(
                learner=predictor.settings.get("network", learner), settings=predictor.settings
            ),
            forecast=predictor.predict(self._panel, self._held_out.cases),
            share_used=predictor.share_used,
            history=predictor.history,
            files={} if is_kept else predictor.save(),
            trials=trials,
            seconds=time.perf_counter() - clock,
        ).to_bytes()

    def _tuned(self, name: str) -> tuple[Hyperparameters | None, int]:
        seed = self._networks["network_1"].seed
        with _deadline.ending_in(_SHARE_FOR_TUNING * _deadline.seconds_left()):
            return tune(name, self._dataset, self._task, trials=self._tree_trials, seed=seed)

    def _validated(self, choice: Selection, results: Results, name: str) -> Predictor:
        """The model ``name`` as it was fitted to the training period."""
        job = f"validate {USUAL}{name}" if name in choice.untuned else f"validate {name}"
        fitted = Fitted.from_bytes(results[job])
        if not fitted.files:
            return self._trained(self._trials[name])
        return learner_named(fitted.model.learner).predictor.load(fitted.files)

    def _choose(self, results: Results) -> Selection:
        contents = {job.split()[1]: results[job] for job in sorted(results)}
        fitted = {name: Fitted.from_bytes(data) for name, data in contents.items() if data}
        networks = [name for name in self._networks if name in fitted]
        if not networks:
            raise Diverged("None of the best trials could be trained again to a finite loss.")
        return select(self._dataset, self._task, fitted, networks)

    def _refitted(self, segment: Segment, choice: Selection, name: str) -> Predictor:
        model = choice.models[name]
        settings = dict(model.settings)
        if name in self._networks:  # a mean gains from networks that differ
            settings["seed"] += list(self._networks).index(name)
            settings["weight_decay"] *= 1.0 if name == choice.best else _DECAY_IN_A_MEAN
        return learner_named(model.learner).fit(
            self._panel, segment.train, settings, goal=self._task.forecast_goal
        )

    def _test(self, choice: Selection, results: Results, number: int, name: str) -> Fitted:
        clock, every = time.perf_counter(), self._segments(choice.refit)
        segment, predictor = every[number], None
        not_refitted: Literal["diverged", "no time"] | None = None
        exports = len(choice.weights.keys() & self._networks.keys())
        with _deadline.ending_in(_deadline.seconds_left() - exports * _EXPORT_SECONDS):
            try:
                if choice.refit and not _deadline.has_passed():
                    predictor = self._refitted(segment, choice, name)
            except Diverged:
                not_refitted = "diverged"
            if choice.refit and _deadline.has_passed():  # a fit that was cut short is of no use
                predictor, not_refitted = None, "no time"
        predictor = predictor or self._validated(choice, results, name)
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
        )

    def finish(self, results: Results) -> tuple[bytes, Evaluation]:
        """The forecaster as a zip of its folder, and the record of how good it is."""
        choice = Selection.model_validate_json(results["choose"])
        every = self._segments(choice.refit)
        fits = [
            {
                name: Fitted.from_bytes(results[f"test {number} {choice.fitted_as(name)}"])
                for name in choice.models
            }
            for number in range(len(every))
        ]
        space = self._task.search_space(self._dataset)
        deliverables = Deliverables(
            dataset=self._dataset,
            task=self._task,
            choice=choice,
            segments=every,
            fits=fits,
            networks={name: space.settings(c.params) for name, c in self._networks.items()},
        )
        explanation = Explanation.model_validate_json(results["explain"])
        # Samplers are compared on fresh seeds only if there was time for all of them.
        rescored = [results[f"rescore {place}"] for place in range(len(self._winners))]
        winners = list(map(FreshScore.model_validate_json, rescored)) if all(rescored) else []
        return deliverables.packed(), deliverables.evaluation(explanation, winners)
