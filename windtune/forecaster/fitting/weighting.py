"""The weights of a blend, from its members' forecasts of the validation period."""

from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from windtune.data.dataset import Dataset
from windtune.forecaster.serving.blend import equal_weights, weighted_mean
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import METRICS
from windtune.objectives.scoring import HeldOut
from windtune.objectives.task import ForecastTask

Weights = dict[str, float]

TREES = ("gradient_boosting", "boosted_ridge")
_NETWORKS = "networks"
_SHARES = 20  # so weights come in steps of 5%
_MOST_VALUES = 60_000  # the weights take a hundred scorings
# A model counts as good if its RMSE is at most this many times the best.
_GOOD_NETWORK, _GOOD_MODEL = 1.05, 1.1


class Chooser:
    """Weighs models by their ``forecasts`` of the dataset's validation cases."""

    def __init__(
        self, dataset: Dataset, task: ForecastTask, forecasts: Mapping[str, Forecast]
    ) -> None:
        cases = dataset.split.validation
        sample = cases.thinned(_MOST_VALUES // len(cases.leads) + 1)
        self._held_out = HeldOut(dataset, sample, task)
        self._forecasts = {name: f[sample.places_in(cases)] for name, f in forecasts.items()}
        names = ["ridge", *TREES] if task.forecaster.blend else []
        if task.forecaster.blend and dataset.panel.preparation.config.past_target:
            names.append("persistence")
        self._others = {n: self._forecasts[n] for n in [*names, "rivals"] if n in forecasts}

    def weights(self, networks: list[str]) -> Weights:
        """The weight of each model in the best blend, which may hold these networks.

        All good networks get one weight. Picking among them would follow the validation period's
        noise, and a mean of several is steadier than any.
        """
        pool = dict(self._others)
        if networks:
            best = min(self._rmse(self._forecasts[name]) for name in networks)
            networks = [
                n for n in networks if self._rmse(self._forecasts[n]) <= _GOOD_NETWORK * best
            ]
            pool = {_NETWORKS: weighted_mean(self._forecasts, equal_weights(networks))} | pool
        if not pool:
            return {}
        weights = self._steadied(greedy_weights(pool, self._held_out.cost), pool)
        if share := weights.pop(_NETWORKS, 0.0):
            weights |= equal_weights(networks, share)
        return dict(sorted(weights.items(), key=lambda item: -item[1]))

    def _rmse(self, forecast: Forecast) -> float:
        return METRICS["rmse"](forecast, self._held_out.actuals)

    def _steadied(self, weights: Weights, pool: Mapping[str, Forecast]) -> Weights:
        """Halfway to equal weights for the good nonlinear models.

        Weights fitted to one period follow its noise, and the models were already tuned on it.
        """
        errors = {name: self._rmse(forecast) for name, forecast in pool.items()}
        limit = _GOOD_MODEL * min(errors.values())
        good = [name for name in (_NETWORKS, *TREES) if errors.get(name, np.inf) <= limit]
        if not good:
            return weights
        halves = {name: weight / 2 for name, weight in weights.items()}
        equal = equal_weights(good, 0.5)
        steadied = {name: halves.get(name, 0) + equal.get(name, 0) for name in halves | equal}
        baselines = [pool[name] for name in pool if name not in (_NETWORKS, "boosted_ridge")]
        cost = self._held_out.cost
        worse = cost(weighted_mean(pool, steadied)) > min(map(cost, baselines), default=np.inf)
        return weights if worse else steadied


def greedy_weights(forecasts: Mapping[str, Forecast], cost: Callable[[Forecast], float]) -> Weights:
    """Greedy selection with replacement (Caruana et al. 2004), which suits any metric.

    Twenty times, the forecast that most improves the running mean joins it. The best mean on the
    way wins, so the result is never worse than the best single forecast.
    """

    def shares(picks: list[str]) -> Weights:
        return {name: count / len(picks) for name, count in Counter(picks).items()}

    picks, costs = list[str](), []
    for _ in range(_SHARES if len(forecasts) > 1 else 1):
        tried = {name: cost(weighted_mean(forecasts, shares([*picks, name]))) for name in forecasts}
        picks.append(min(tried, key=tried.__getitem__))
        costs.append(tried[picks[-1]])
    return shares(picks[: int(np.argmin(costs)) + 1])
