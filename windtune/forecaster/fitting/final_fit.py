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

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.backtest import Segment, segments
from windtune.forecaster.fitting.candidates import Candidate, StoredForecasts
from windtune.forecaster.fitting.contenders import Contenders
from windtune.forecaster.fitting.deliverables import Deliverables
from windtune.forecaster.fitting.evaluation import Evaluation, Explanation, FreshScore
from windtune.forecaster.fitting.explanation import explain
from windtune.forecaster.fitting.job_results import SEED, Fitted, Model, Selection
from windtune.forecaster.fitting.rescoring import Winner, rescore
from windtune.forecaster.fitting.selection import Validated, select
from windtune.forecaster.fitting.weighting import NETWORK
from windtune.models.learner import Predictor
from windtune.models.learners import learner_named
from windtune.models.learners.network import Diverged
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.objectives.scoring import HeldOut
from windtune.objectives.task import ForecastTask
from windtune.runtime import deadline
from windtune.runtime.deadline import TimeLeft

Results = Mapping[str, bytes]

_NO_RESULT = b""  # of a job whose training diverged, that found nothing, or that had no time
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
        self._options, self._winners, self._is_limited = task.forecaster, winners, is_limited
        self._contenders = Contenders(
            dataset, task, candidates, first_trial=first_trial, stored=stored, is_limited=is_limited
        )
        networks = max(networks_tried, sum(trial.kind == NETWORK for trial in candidates))
        self._most_networks = min(networks, self._options.members)
        self._held_out = HeldOut(dataset, dataset.split.validation, task)
        self._segments = functools.cache(
            functools.partial(segments, dataset, self._options.refit_every)
        )

    def pending(self, results: Results) -> list[str]:
        """The jobs that can run now, in their order. None, with none running, means done."""
        if "choose" not in results:
            names = sorted(self._contenders.kinds, key=self._contenders.urgency)
            jobs = [f"validate {name}" for name in names]
            return [job for job in jobs if job not in results] or ["choose"]
        choice = Selection.model_validate_json(results["choose"])
        numbers = range(len(self._segments(choice.refit)))[::-1]
        names = list(choice.models)  # the members come first
        if self._is_limited:
            is_quick = self._contenders.is_quick
            names.sort(key=lambda n: (not is_quick(n), SEED in n, n not in choice.weights))
        else:
            names.sort(key=self._contenders.urgency)
        jobs = [f"test {number} {name}" for name in names for number in numbers]
        jobs += [f"rescore {place}" for place in range(len(self._winners))]
        jobs.insert(len(jobs) if self._is_limited else 0, "explain")
        return [job for job in jobs if job not in results]

    def run(self, job: str, results: Results, time_left: TimeLeft | None = None) -> bytes:
        """One job's result, from those of the jobs before it."""
        time_left, (kind, *arguments) = time_left or TimeLeft(), job.split()
        later = _SHARE_FOR_REFITS * time_left.reserve if kind == "validate" else 0.0
        with deadline.ending_in(time_left.seconds - later):
            if kind == "validate":
                fitted = self._contenders.validate(*arguments)
                return fitted.to_bytes() if fitted else _NO_RESULT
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
        if deadline.has_passed():
            return _NO_RESULT
        score = rescore(winner, self._dataset, self._task)
        return _NO_RESULT if deadline.has_passed() else score.model_dump_json().encode()

    def run_alone(self) -> tuple[bytes, Evaluation]:
        """`finish`, after all the jobs have run in this process."""
        results: dict[str, bytes] = {}
        while jobs := self.pending(results):
            results |= {job: self.run(job, results) for job in jobs}
        return self.finish(results)

    def _validated(self, results: Results, name: str) -> Predictor:
        return self._contenders.predictor(name, Fitted.from_bytes(results[f"validate {name}"]))

    def _choose(self, results: Results) -> Selection:
        contents = {name: results[f"validate {name}"] for name in self._contenders.kinds}
        validated = Validated(
            fitted={name: Fitted.from_bytes(data) for name, data in contents.items() if data},
            kinds=self._contenders.kinds,
            usual=self._contenders.usual,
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
        with deadline.ending_in(deadline.seconds_left() - exports * _EXPORT_SECONDS):
            try:
                if choice.refit and not deadline.has_passed():
                    predictor = self._refitted(segment, choice.models[name])
            except Diverged:
                not_refitted = "diverged"
            if choice.refit and deadline.has_passed():  # a fit that was cut short is of no use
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
            networks=self._contenders.networks(),
        )
        explanation = Explanation.model_validate_json(results["explain"])
        # Samplers are compared on fresh seeds only if there was time for all of them.
        rescored = [results[f"rescore {place}"] for place in range(len(self._winners))]
        winners = list(map(FreshScore.model_validate_json, rescored)) if all(rescored) else []
        return deliverables.packed(), deliverables.evaluation(explanation, winners)
