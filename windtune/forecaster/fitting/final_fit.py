"""From the best trials to a tested forecaster, as jobs that any worker can take.

1. ``validate MODEL``: fit each network and baseline to the training period, tuning the trees.
2. ``choose``: weigh them and calibrate the intervals. This is the last decision.
3. ``test SEGMENT MODEL``: fit again to all that came before a segment of the test period, and
   forecast it. Beside these, ``explain`` asks the best network what it relies on, and
   ``rescore WINNER`` trains a study's best settings on fresh seeds.

`FinalFit.finish` then scores the forecasts, and packs the last segment's models as the forecaster.
"""

import functools
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.backtest import Segment, segments
from windtune.forecaster.fitting.deliverables import Deliverables, of_baselines
from windtune.forecaster.fitting.evaluation import Evaluation, Explanation, FreshScore
from windtune.forecaster.fitting.explanation import explain
from windtune.forecaster.fitting.job_results import FIRST_TRIAL, Fitted, Model, Selection
from windtune.forecaster.fitting.rescoring import Winner, rescore
from windtune.forecaster.fitting.selection import TREES, Chooser, refit_is_safe
from windtune.forecaster.serving.blend import weighted_mean
from windtune.forecaster.serving.intervals import Intervals
from windtune.models.learner import Hyperparameters, Predictor
from windtune.models.learners import LEARNERS, learner_named
from windtune.models.learners.network import Diverged
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.scaling import TargetScale
from windtune.objectives.scoring import HeldOut, tune
from windtune.objectives.task import ForecastTask

Results = Mapping[str, bytes]

_DIVERGED = b""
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
    ) -> None:
        self._dataset, self._panel, self._task = dataset, dataset.panel, task
        self._options, self._tree_trials = task.forecaster, tree_trials
        self._networks = {f"network_{rank}": c for rank, c in enumerate(candidates, start=1)}
        self._trials = dict(self._networks)
        if first_trial:  # if it is among the best, its model need not be trained again
            same = (c for c in candidates if replace(c, model=None) == first_trial)
            self._trials[FIRST_TRIAL] = next(same, first_trial)
        self._winners = winners
        self._baselines = self._options.all_baselines
        self._held_out = HeldOut(dataset, dataset.split.validation, task)
        self._segments = functools.cache(
            functools.partial(segments, dataset, self._options.refit_every)
        )

    def pending(self, results: Results) -> list[str]:
        """The jobs that can run now, the longest first. None, with none running, means done."""
        if "choose" not in results:
            others = [*TREES[1:] * self._options.blend, *reversed(self._baselines)]
            distinct = dict.fromkeys(n for n in [*others, *self._trials] if n != "average")
            names = sorted(distinct, key=lambda name: (name not in TREES, name not in self._trials))
            return [job for name in names if (job := f"validate {name}") not in results] or [
                "choose"
            ]
        choice = Selection.model_validate_json(results["choose"])
        numbers = range(len(self._segments(choice.refit)))[::-1]
        names = list(dict.fromkeys(map(choice.fitted_as, choice.models)))
        jobs = [f"test {number} {name}" for name in names for number in numbers]
        jobs += [f"rescore {place}" for place in range(len(self._winners))]
        return [job for job in ("explain", *jobs) if job not in results]

    def run(self, job: str, results: Results) -> bytes:
        """One job's result, from those of the jobs before it."""
        kind, *arguments = job.split()
        if kind == "validate":
            return self._validate(*arguments)
        if kind == "rescore":
            winner = self._winners[int(arguments[0])]
            return rescore(winner, self._dataset, self._task).model_dump_json().encode()
        if kind == "choose":
            return self._choose(results).model_dump_json().encode()
        choice = Selection.model_validate_json(results["choose"])
        if kind == "test":
            return self._test(choice, int(arguments[0]), arguments[1]).to_bytes()
        network = self._trained(self._networks[choice.best])
        return explain(network, self._panel, self._held_out.cases).model_dump_json().encode()

    def run_alone(self) -> tuple[bytes, Evaluation]:
        """`finish`, after all the jobs have run in this process."""
        results: dict[str, bytes] = {}
        while jobs := self.pending(results):
            results |= {job: self.run(job, results) for job in jobs}
        return self.finish(results)

    def _trained(self, trial: Candidate) -> NetworkPredictor:
        """A trial's network as it was on validation, with quantiles if the forecaster has them."""
        task, train, goal = self._task, self._dataset.split.train, self._task.forecast_goal
        network: Predictor
        if trial.model is not None and not self._options.epochs:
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
        clock, dataset = time.perf_counter(), self._dataset
        predictor: Predictor
        if name in self._trials:
            try:
                predictor = self._trained(self._trials[name])
            except Diverged:
                return _DIVERGED
        else:
            seed = self._networks["network_1"].seed
            tuned = LEARNERS[name].space and tune(
                name, dataset, self._task, trials=self._tree_trials, seed=seed
            )
            predictor = LEARNERS[name].fit(
                self._panel,
                dataset.split.train,
                tuned,
                goal=self._task.forecast_goal,
                validation=None if tuned else self._held_out.validation(),
            )
        return Fitted(
            model=Model(
                learner=predictor.settings.get("network", name), settings=predictor.settings
            ),
            forecast=predictor.predict(self._panel, self._held_out.cases),
            share_used=predictor.share_used,
            history=predictor.history,
            seconds=time.perf_counter() - clock,
        ).to_bytes()

    def _choose(self, results: Results) -> Selection:
        dataset, options, cases = self._dataset, self._options, self._held_out.cases
        contents = {job.split()[1]: results[job] for job in sorted(results)}
        fitted = {
            name: Fitted.from_bytes(data) for name, data in contents.items() if data != _DIVERGED
        }
        forecasts = {name: result.forecast for name, result in fitted.items()}
        networks = [name for name in self._networks if name in fitted]
        if not networks:
            raise Diverged("None of the best trials could be trained again to a finite loss.")
        best = min(networks, key=lambda name: self._held_out.cost(forecasts[name]))
        chooser = Chooser(dataset, self._task, forecasts)
        weights, without_networks = chooser.weights(networks), chooser.weights([])
        target = TargetScale.fit(self._panel, dataset.split.train)
        blended = target.held(weighted_mean(forecasts, weights), cases)
        refit = options.refit and bool(
            options.refit_every or refit_is_safe(dataset, fitted["ridge"].model.settings)
        )
        needed = {*weights, *without_networks, best, FIRST_TRIAL, *self._baselines}
        slowest_first = sorted(
            needed & fitted.keys(), key=lambda n: (n not in self._trials, n not in TREES, n)
        )
        shown = {"forecaster": blended, "network": forecasts[best]} | of_baselines(
            self._baselines, forecasts
        )
        return Selection(
            models={name: fitted[name].model for name in slowest_first},
            best=best,
            weights=weights,
            without_networks=without_networks,
            refit=refit,
            intervals=Intervals.fit(
                blended, self._panel, cases, target, level=options.interval, levels=options.levels
            ),
            validation={name: self._held_out.score(forecast) for name, forecast in shown.items()},
            lookback=max(fitted[name].history for name in weights),
            seconds=sum(result.seconds for result in fitted.values()),
        )

    def _fitted_for(self, segment: Segment, choice: Selection, name: str) -> Predictor:
        if name in self._trials and not choice.refit:
            return self._trained(self._trials[name])
        model = choice.models[name]
        settings = dict(model.settings)
        if name in self._networks:  # a mean gains from networks that differ
            settings["seed"] += list(self._networks).index(name)
            settings["weight_decay"] *= 1.0 if name == choice.best else _DECAY_IN_A_MEAN
        try:
            return learner_named(model.learner).fit(
                self._panel, segment.train, settings, goal=self._task.forecast_goal
            )
        except Diverged:
            return self._trained(self._trials[name])

    def _test(self, choice: Selection, number: int, name: str) -> Fitted:
        clock, every = time.perf_counter(), self._segments(choice.refit)
        segment = every[number]
        predictor = self._fitted_for(segment, choice, name)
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
            tree_trials=self._tree_trials,
        )
        explanation = Explanation.model_validate_json(results["explain"])
        winners = [
            FreshScore.model_validate_json(results[f"rescore {place}"])
            for place in range(len(self._winners))
        ]
        return deliverables.packed(), deliverables.evaluation(explanation, winners)
