"""From the best trials to a forecaster: choose on validation, refit, and only then see the test."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from windtune.models.baselines import fit_baselines, subsampling_notes
from windtune.models.linear import Linear, refit_ridge
from windtune.models.series import Floats, Origins
from windtune.models.trees import fit_trees
from windtune.objectives.blend import Blend, choose_weights
from windtune.objectives.evaluation import Attention, Evaluation, Member
from windtune.objectives.forecast import Diverged
from windtune.objectives.forecaster import pack
from windtune.objectives.intervals import Intervals
from windtune.objectives.metrics import METRICS, Actuals, score
from windtune.objectives.task import ForecastTask

if TYPE_CHECKING:
    from windtune.data.dataset import Dataset
    from windtune.models.trained import TrainedNetwork

_BOOSTED = "boosted_ridge"
_BLENDABLE = ("ridge", "gradient_boosting", _BOOSTED)
_NONLINEAR = ("networks", "gradient_boosting", _BOOSTED)
_GOOD_ENOUGH = 1.1
_TOLERATED_HARM = 1.01


@dataclass(frozen=True)
class Candidate:
    """A good trial. Without its ``model`` (a ``.keras`` file) it is trained again."""

    params: dict[str, Any]
    seed: int
    value: float
    model: bytes | None = None


def fit_forecaster(
    dataset: Dataset, task: ForecastTask, candidates: Sequence[Candidate]
) -> tuple[bytes, Evaluation]:
    """The forecaster as a zip of its folder, and the record of how good it is."""
    return _FinalFit(dataset, task).run(candidates[: task.forecaster.members])


class _FinalFit:
    def __init__(self, dataset: Dataset, task: ForecastTask) -> None:
        self.data = dataset
        self.task = task
        self.options = task.forecaster
        self.notes: list[str] = []
        self.seeds: dict[str, int] = {}
        self.held_out = Actuals.at(dataset, dataset.validation, capacity=dataset.capacity)

    def run(self, candidates: Sequence[Candidate]) -> tuple[bytes, Evaluation]:
        clock, data = time.perf_counter(), self.data
        models = self._others(data.train, validation=data.validation)
        networks = self._networks(candidates, models["ridge"])
        models |= networks
        forecasts = {name: model.predict(data, data.validation) for name, model in models.items()}
        ranked = sorted(networks, key=lambda name: self._cost(forecasts[name]))
        best = ranked[0]

        blend = self._choose(models, forecasts, ranked)
        forecasts |= {"forecaster": blend.combine(forecasts), "network": forecasts[best]}
        intervals = Intervals.fit(
            forecasts["forecaster"], data, data.validation, level=self.options.interval
        )
        fitted_on = data.train
        if self.options.refit and self._refit_is_safe(models["ridge"]):
            fitted_on = np.union1d(data.train, data.validation)
            models = self._refit(models, fitted_on, {best, *blend.weights} & networks.keys())
            bounds = blend.bounds and self._range(fitted_on)
            blend = dataclasses.replace(blend, models=models, bounds=bounds)
        baselines = {name: models[name] for name in self.options.baselines}
        self.notes += subsampling_notes(baselines, len(fitted_on))

        # Every choice is made. The test period is read from here on.
        actuals = Actuals.at(data, data.test, capacity=data.capacity)
        forecast, lower, upper = blend.with_interval(intervals, data, data.test)
        tested = {"forecaster": forecast, "network": models[best].predict(data, data.test)}
        tested |= {name: model.predict(data, data.test) for name, model in baselines.items()}
        content = pack(data.preparation, blend, intervals)
        return content, Evaluation(
            validation={name: score(forecasts[name], self.held_out) for name in tested},
            test={name: score(values, actuals) for name, values in tested.items()},
            test_by_lead={
                name: [score(values[:, [k]], actuals.lead(k)) for k in range(data.horizon)]
                for name, values in tested.items()
            },
            members=[
                Member(name=name, weight=weight, params=_settings(networks.get(name)))
                for name, weight in sorted(blend.weights.items(), key=lambda item: -item[1])
            ],
            notes=self.notes,
            level=intervals.level,
            coverage=float(np.mean((lower <= actuals.truth) & (actuals.truth <= upper))),
            loss_curve=networks[best].losses,
            attention=self._attention(networks[best]),
            seconds=time.perf_counter() - clock,
            arrays={"origins": data.test, "truth": actuals.truth, "lower": lower, "upper": upper}
            | tested,
        )

    def _cost(self, forecast: Floats) -> float:
        metric = METRICS[self.task.metric]
        return metric.cost(metric.objective(forecast, self.held_out))

    def _range(self, origins: Origins) -> tuple[float, float]:
        truth = self.data.truth(origins)
        return float(truth.min()), float(truth.max())

    def _others(
        self, train: Origins, *, validation: Origins | None = None, like: Any = None
    ) -> dict[str, Any]:
        """The baselines, and for the blend, trees on what ridge leaves."""
        names = self.options.baselines
        models = fit_baselines(names, self.data, train, validation=validation, like=like)
        if self.options.blend:
            earlier = like[_BOOSTED] if like else None
            models[_BOOSTED] = fit_trees(
                self.data, train, path=models["ridge"], validation=validation, like=earlier
            )
        return models

    def _networks(
        self, candidates: Sequence[Candidate], ridge: Linear
    ) -> dict[str, TrainedNetwork]:
        from windtune.models.trained import TrainedNetwork
        from windtune.objectives.training import Fold, Training

        fold = Fold(self.data, self.task, self.data.train, self.data.validation, ridge=ridge)
        longer = self.options.epochs
        networks = {}
        for rank, candidate in enumerate(candidates, start=1):
            name = f"network_{rank}"
            self.seeds[name] = candidate.seed
            if candidate.model is not None and not longer:
                networks[name] = TrainedNetwork.from_bytes(candidate.model)
                continue
            settings = self.task.search_space.settings(candidate.params)
            epochs = longer or self.task.training.epochs
            training = Training(fold, settings, seed=candidate.seed, epochs=epochs)
            if np.isfinite(list(training)).any():
                networks[name] = training.best()
        if not networks:
            raise Diverged("None of the best trials could be trained again to a finite loss.")
        if longer:
            self.notes.append(f"The best settings were trained again for up to {longer} epochs.")
        return networks

    def _choose(
        self, models: Mapping[str, Any], forecasts: Mapping[str, Floats], ranked: list[str]
    ) -> Blend:
        """How many networks to average, what to blend them with, and whether to clip."""
        means = [
            np.mean([forecasts[name] for name in ranked[:count]], axis=0)
            for count in range(1, len(ranked) + 1)
        ]
        count = 1 + int(np.argmin([self._cost(mean) for mean in means]))
        pool = {"networks": means[count - 1]}
        if self.options.blend:
            pool |= {name: forecasts[name] for name in _BLENDABLE if name in forecasts}
            if self.data.target_channel is not None:
                pool["persistence"] = forecasts["persistence"]
        weights = self._steadied(choose_weights(pool, self._cost), pool)
        if share := weights.pop("networks", 0.0):
            weights |= dict.fromkeys(ranked[:count], share / count)
        if not share:
            self.notes.append("No network improved the blend on validation, so it holds none.")
        elif count > 1:
            self.notes.append(f"The mean of the best {count} networks beat the best one alone.")

        free = Blend(models=models, weights=weights, bounds=None)
        held = dataclasses.replace(free, bounds=self._range(self.data.train))
        if self._cost(held.combine(forecasts)) > self._cost(free.combine(forecasts)):
            return free
        self.notes.append("Forecasts are held within the range that the target had in training.")
        return held

    def _steadied(self, weights: dict[str, float], pool: Mapping[str, Floats]) -> dict[str, float]:
        """Halfway to equal weights for the good nonlinear models.

        Weights fitted to one period follow its noise, and the networks were already chosen on it.
        """
        errors = {name: METRICS["rmse"](forecast, self.held_out) for name, forecast in pool.items()}
        good = [
            n for n in _NONLINEAR if errors.get(n, np.inf) <= _GOOD_ENOUGH * min(errors.values())
        ]
        steadied = {
            name: weights.get(name, 0) / 2 + (name in good) / (2 * len(good) or 1) for name in pool
        }
        cost = self._cost(Blend(models={}, weights=steadied, bounds=None).combine(pool))
        baselines = [self._cost(pool[name]) for name in pool if name not in ("networks", _BOOSTED)]
        if not good or cost > min(baselines, default=np.inf):
            return weights
        return {name: weight for name, weight in steadied.items() if weight}

    def _refit_is_safe(self, ridge: Linear) -> bool:
        """Rehearse with ridge: does the first half of validation help to forecast the second?

        The refit itself leaves nothing to validate on. The rehearsal catches a validation period
        whose data would do harm, such as one with a faulty sensor.
        """
        data = self.data
        first, second = np.array_split(data.validation, 2)
        rehearsed = refit_ridge(ridge, data, np.union1d(data.train, first))
        before, after = (
            np.sqrt(np.mean((model.predict(data, second) - data.truth(second)) ** 2))
            for model in (ridge, rehearsed)
        )
        safe = bool(after <= _TOLERATED_HARM * before)
        self.notes.append(
            "The forecaster and the baselines were then refitted on training plus validation."
            if safe
            else "Nothing was refitted: in a rehearsal, validation data made ridge worse."
        )
        return safe

    def _refit(
        self, models: Mapping[str, Any], both: Origins, networks: set[str]
    ) -> dict[str, Any]:
        from windtune.objectives.training import Fold, Training

        refitted = self._others(both, like=models)
        fold = Fold(self.data, self.task, both, self.data.validation, ridge=refitted["ridge"])
        for name in sorted(networks):
            old = models[name]
            training = Training(fold, _settings(old), seed=self.seeds[name], epochs=old.epochs)
            refitted[name] = training.without_validation() or old
        return refitted

    def _attention(self, network: TrainedNetwork) -> Attention | None:
        weights = network.attention(self.data, self.data.validation)
        if weights is None:
            return None
        inputs = dict(zip(self.data.preparation.feature_names, weights[0].tolist(), strict=True))
        return Attention(inputs=inputs, steps=weights[1].tolist())


def _settings(network: TrainedNetwork | None) -> dict[str, Any]:
    return dict(network.blueprint.settings) if network else {}
