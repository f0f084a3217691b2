"""From the best trials to a tested forecaster, as jobs that any worker can take.

1. ``validate``: fit a candidate, a learner's default settings or a baseline to the training period.
   ``cross-validate`` adds its forecasts of the earlier validation blocks, if there are any.
2. ``choose``: weigh them, calibrate the intervals, and plan the rest for the time that is left.
   This is the last decision.
3. ``test``: fit a member to all that came before a step of the backtest, and forecast that step.
   For each step after the first, ``calibrate`` makes new intervals as `update` would. Beside these,
   ``validate`` trains the networks that are compared on fresh seeds, and ``explain`` asks the best
   network how it learned.

`FinalFit.finish` then scores the forecasts, and packs the last step's members as the forecaster.

The jobs that matter most come first. Under a time limit, an optional job that the deadline
overtakes gives no result, and a needed member that cannot be refitted stays as it was validated.
"""

import functools
from collections.abc import Mapping, Sequence

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting import backtest, refitting
from windtune.forecaster.fitting.backtest import Backtest, Step
from windtune.forecaster.fitting.candidates import Candidate, StoredForecasts
from windtune.forecaster.fitting.comparisons import Winner, with_comparisons
from windtune.forecaster.fitting.evaluating import evaluate
from windtune.forecaster.fitting.evaluation import Evaluation, Explanation
from windtune.forecaster.fitting.records import (
    Failure,
    Fitted,
    Job,
    OutOfTime,
    Results,
    Selection,
    in_time,
)
from windtune.forecaster.fitting.refitting import Model
from windtune.forecaster.fitting.selection import Selector, Validated
from windtune.forecaster.fitting.validating import QUICK, Validator
from windtune.forecaster.fitting.weighting import NETWORK
from windtune.models.learners import TREES
from windtune.models.learners.network import Diverged
from windtune.objectives.metrics import UndefinedMetric
from windtune.objectives.task import ForecastTask
from windtune.runtime import archive, deadline
from windtune.runtime.deadline import TimeLeft

# The plan under a time limit.
_SHARE_FOR_REFITS = 0.6  # of the time that is kept for the final fit; validation has the rest
_SECONDS_FOR_A_NETWORK = 4  # to refit and export one more
_SECONDS_FOR_A_REFIT = 5  # with less left, the models stay as they were validated
_EXPORT_SECONDS = 1.2  # for each network in the forecaster, which cannot be cut short

_CHOOSE = Job("choose")
_EXPLAIN = Job("explain")


class FinalFit:
    """Every worker builds it from the same arguments.

    Args:
        candidates: The trials that may join the forecaster; within a kind, the best first.
        first_trial: The network that the search began with, to show what the search gained.
        stored: Gives the trials' out-of-fold forecasts. Those that it lacks are made again.
        networks_tried: How many networks the search has trained, if more than the candidates. The
            forecaster holds no more than that, so that a short search has a short final fit.
        winners: Each study's best trial, if samplers are compared.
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
    ) -> None:
        self._dataset = dataset
        self._panel = dataset.panel
        self._task = task
        self._winners = winners
        self._validator = Validator(
            dataset, task, candidates, first_trial=first_trial, stored=stored
        )
        self._kinds = {name: own.kind for name, own in self._validator.candidates.items()}
        networks = max(networks_tried, sum(trial.kind == NETWORK for trial in candidates))
        self._most_networks = min(networks, task.forecaster.members)
        self._steps = functools.cache(
            functools.partial(backtest.steps, dataset, task.forecaster.refit_every)
        )

    def pending(self, results: Mapping[str, bytes]) -> list[str]:
        """The names of the jobs that can run now, in order. None, with none running, means done."""
        done = Results(results)
        return [job.name for job in self._jobs(done) if job not in done]

    def run(
        self, name: str, results: Mapping[str, bytes], time_left: TimeLeft | None = None
    ) -> bytes:
        """The result of the job with this name, from those of the jobs before it."""
        done = Results(results)
        job = next(job for job in self._jobs(done) if job.name == name)
        with deadline.ending_in(self._seconds_for(job, done, time_left or TimeLeft())):
            if not job.is_optional:
                return self._run(job, done)
            try:
                return in_time(lambda: self._run(job, done))
            except OutOfTime:
                return Failure.NO_TIME.value
            except (Diverged, UndefinedMetric):
                return Failure.DIVERGED.value

    def finish(self, results: Mapping[str, bytes]) -> tuple[bytes, Evaluation]:
        """The forecaster as a zip of its folder, and the record of how good it is."""
        done = Results(results)
        tested = Backtest(self._dataset, self._task, self._steps(done.selection.refit), done)
        explanation = Explanation.model_validate_json(done[_EXPLAIN])
        return tested.forecaster.packed(), evaluate(tested, explanation, self._winners)

    def run_alone(self) -> tuple[bytes, Evaluation]:
        """`finish`, after all the jobs have run in this process."""
        results: dict[str, bytes] = {}
        while names := self.pending(results):
            results |= {name: self.run(name, results) for name in names}
        return self.finish(results)

    def _jobs(self, done: Results) -> list[Job]:
        """All the jobs whose inputs are among those that are ``done``, in their order."""
        jobs = self._validation_jobs()
        if all(job in done for job in jobs):
            jobs.append(_CHOOSE)
        if _CHOOSE in done:
            jobs += [*self._backtest_jobs(done.selection), *self._comparison_jobs(done), _EXPLAIN]
        return jobs

    def _validation_jobs(self) -> list[Job]:
        """There is no forecaster or report without the best trial and the quick learners."""
        best_trial = next(name for name, kind in self._kinds.items() if kind == NETWORK)
        needed = (best_trial, *QUICK)
        defaults = self._validator.defaults
        names = sorted(
            self._kinds, key=lambda n: (n not in needed, n not in TREES, n not in defaults)
        )
        jobs = [Job("validate", name, is_optional=name not in needed) for name in names]
        if self._dataset.earlier_folds and self._task.metric != "pinball":
            may_blend = (NETWORK, "rivals", "persistence", *self._task.forecaster.tuned_learners)
            names = [name for name in self._kinds if self._kinds[name] in may_blend]
            jobs += [Job("cross-validate", name, is_optional=True) for name in names]
        return jobs

    def _backtest_jobs(self, selection: Selection) -> list[Job]:
        """The last step comes first, since it gives the forecaster that is saved."""
        steps = list(reversed(range(len(self._steps(selection.refit)))))
        sources = {
            n: own.source for n, own in selection.members.items() if n not in selection.fresh
        }
        quick = [name for name, source in sources.items() if self._kinds[source] in QUICK]
        # A further seed is not needed, and has another name than its source.
        needed = [*quick, *(sources[name] for name in selection.weights), selection.best_network]
        names = dict.fromkeys([*needed, *selection.weights, *sources])
        tests = [Job("test", n, step, is_optional=n not in needed) for n in names for step in steps]
        return tests + [Job("calibrate", step=step, is_optional=True) for step in steps if step]

    def _comparison_jobs(self, done: Results) -> list[Job]:
        steps = range(len(self._steps(done.selection.refit)))
        jobs = []
        for name in done.selection.fresh:
            jobs.append(Job("validate", name, is_optional=True))
            if jobs[-1] in done:
                jobs += [Job("test", name, step, is_optional=True) for step in steps]
        return jobs

    def _seconds_for(self, job: Job, done: Results, time_left: TimeLeft) -> float:
        """By when its training must end, to leave time for what comes after it."""
        if _CHOOSE in done:
            selection = done.selection
            exports = sum(selection.members[name].seed is not None for name in selection.weights)
            return time_left.seconds - exports * _EXPORT_SECONDS
        if job.kind != "choose":
            return time_left.seconds - _SHARE_FOR_REFITS * time_left.reserve
        return time_left.seconds

    def _run(self, job: Job, done: Results) -> bytes:
        match job:
            case Job("validate", str(name)) if name in self._kinds:
                try:
                    return self._validator.validate(name).to_bytes()
                except Diverged:  # of the best trial too, since another network may do
                    return Failure.DIVERGED.value
            case Job("validate", str(name)):
                compared = done.selection.compared
                is_winner = any(own.role == "winner" and name in own.weights for own in compared)
                model = done.selection.fresh[name]
                return self._validator.validate_fresh(model, as_a_trial=is_winner).to_bytes()
            case Job("cross-validate", str(name)):
                return archive.pack({}, {"point": self._validator.cross_validate(name)})
            case Job("choose"):
                return self._choose(done).model_dump_json().encode()
            case Job("test", str(name), int(step)):
                return self._test(name, step, done, is_optional=job.is_optional)
            case Job("calibrate", step=int(step)):
                return self._calibrate(self._steps(done.selection.refit)[step], done)
            case _:
                best = done.selection.best_network
                explanation = self._validator.explain(best, done.fitted(Job("validate", best)))
                return explanation.model_dump_json().encode()

    def _choose(self, done: Results) -> Selection:
        fitted, earlier = {}, {}
        for job in self._validation_jobs():
            if job.model is None or done.failure(job):
                continue
            if job.kind == "validate":
                fitted[job.model] = done.fitted(job)
            else:
                earlier[job.model] = archive.unpack(done[job])[1]["point"]
        validated = Validated(
            fitted={name: fitted[name] for name in self._kinds if name in fitted},
            earlier=earlier,
            kinds=self._kinds,
            defaults=self._validator.defaults,
        )
        if not validated.of_kind(NETWORK):
            raise Diverged("None of the best trials could be trained again to a finite loss.")
        seconds = deadline.seconds_left()
        affordable = min(seconds / _SECONDS_FOR_A_NETWORK, self._most_networks)
        selection = Selector(
            self._dataset,
            self._task,
            validated,
            most_networks=max(int(affordable), 1),
            has_time_to_refit=seconds >= _SECONDS_FOR_A_REFIT,
        ).select()
        return with_comparisons(
            selection, self._dataset, self._task, self._validator, self._winners
        )

    def _model(self, name: str, done: Results) -> Model:
        """A member's learner and settings."""
        member = done.selection.members[name]
        model = done.fitted(Job("validate", member.source)).model
        if member.seed is None:
            return model
        return Model(learner=model.learner, settings=model.settings | {"seed": member.seed})

    def _test(self, name: str, number: int, done: Results, *, is_optional: bool) -> bytes:
        selection = done.selection
        source = selection.members[name].source
        if failure := done.failure(Job("validate", source)):
            return failure.value
        steps = self._steps(selection.refit)
        step = steps[number]
        model = self._model(name, done)
        predictor = None
        if selection.refit:
            try:
                goal = self._task.forecast_goal
                predictor = in_time(lambda: model.fit(self._panel, step.train, goal))
            except OutOfTime:
                failure = Failure.NO_TIME
            except Diverged:
                failure = Failure.DIVERGED
        if failure and is_optional:
            return failure.value
        predictor = predictor or self._validator.predictor(
            source, done.fitted(Job("validate", source))
        )
        is_saved = name in selection.weights and step is steps[-1]
        return Fitted(
            model=model,
            forecast=predictor.predict(self._panel, step.to_forecast(self._panel, selection)),
            share_used=predictor.share_used,
            history=predictor.history,
            files=refitting.exported(predictor, self._panel, step.train) if is_saved else {},
            not_refitted=failure,
        ).to_bytes()

    def _calibrate(self, step: Step, done: Results) -> bytes:
        selection = done.selection
        intervals = selection.intervals
        if fold := refitting.calibration_fold(self._panel, step.train):
            goal = self._task.forecast_goal
            forecasts = {
                name: self._model(name, done).held_out_forecast(self._panel, fold, goal)
                for name in selection.weights
            }
            intervals = refitting.calibrate(
                intervals, self._panel, fold, forecasts, selection.weights
            )
        return intervals.model_dump_json().encode()
