"""The members of a blend and their weights, from forecasts of cases that none was fitted to."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from windtune.data.cases import Cases
from windtune.data.columns import Array
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.forecaster.serving.blend import weighted_mean
from windtune.forecaster.serving.drift import drift_factor
from windtune.forecaster.serving.intervals import recent_steps
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast
from windtune.objectives.scoring import HeldOut
from windtune.objectives.task import ForecastTask

Weights = dict[str, float]

NETWORK = "network"
"""The kind of all networks. The kind of any other model is its learner's name."""
_MAX_OF_A_KIND = 2  # of trees or ridge; each costs a full fit and a refit
_ROUNDS = 20  # so a weight can be as small as 5%
_PARTS = 4  # for cross-validating the weights, each a stretch of time
# A blend is scored some hundred times. Quantiles cost far more to score than points.
_MAX_VALUES = {"points": 60_000, "quantiles": 15_000}
_MAX_LEVELS = 11
_DAYS_IN_A_MONTH = 30


def greedy_weights(
    forecasts: Mapping[str, Forecast],
    cost: Callable[[Forecast], float],
    has_room: Callable[[Sequence[str], str], bool] = lambda members, name: True,
) -> Weights:
    """Ensemble selection (Caruana et al. 2004), which suits any metric. The largest comes first.

    Twenty times, the forecast that most improves the running mean joins it, perhaps again. The best
    mean on the way wins, so the result is never worse than the best single forecast.

    Args:
        has_room: Whether a new member may join those that there are.
    """
    picks, costs, mean = list[str](), list[float](), next(iter(forecasts.values()))

    def with_one_more(name: str) -> Forecast:
        share = 1 / (len(picks) + 1)
        return weighted_mean(
            {"old": mean, "new": forecasts[name]}, {"old": 1 - share, "new": share}
        )

    for _ in range(_ROUNDS if len(forecasts) > 1 else 1):
        members = list(dict.fromkeys(picks))
        allowed = [name for name in forecasts if name in members or has_room(members, name)]
        tried = {name: cost(with_one_more(name)) for name in allowed}
        pick = min(tried, key=tried.__getitem__)
        mean = with_one_more(pick)
        picks.append(pick)
        costs.append(tried[pick])
    best = picks[: int(np.argmin(costs)) + 1]
    return {name: count / len(best) for name, count in Counter(best).most_common()}


def _without_drift(
    forecasts: Mapping[str, Forecast], panel: Panel, cases: Cases, *, median: bool
) -> dict[str, Forecast]:
    """The forecasts, scaled to each series' level month by month.

    In use, the blend is corrected for drift. So a model should get no weight merely for having the
    level that the validation data happened to have.
    """
    month = recent_steps(panel.preparation.step)
    age, truth = cases.origins - cases.origins[0], panel.truth(cases)
    keys = age // month * len(panel.names) + cases.series
    factors = {name: np.ones((len(cases), 1)) for name in forecasts}
    for key in np.unique(keys):
        own = np.flatnonzero(keys == key)
        case, lead = np.nonzero(cases.mask[own])
        places, days = (own[case], lead), age[own[case]] % month * _DAYS_IN_A_MONTH // month
        for name, forecast in forecasts.items():
            point = forecast.point[places]
            factors[name][own] = drift_factor(point, truth[places], days, median=median)
    return {name: forecast.times(factors[name]) for name, forecast in forecasts.items()}


class Chooser:
    """Weighs models by their ``forecasts`` of ``cases``, under the task's metric.

    Args:
        kinds: Each model's kind. A blend holds up to ``forecaster.members`` networks, and two
            models of any other kind.
    """

    def __init__(
        self,
        dataset: Dataset,
        task: ForecastTask,
        cases: Cases,
        forecasts: Mapping[str, Forecast],
        kinds: Mapping[str, str],
    ) -> None:
        options, self._dataset, self._kinds = task.forecaster, dataset, kinds
        scores_quantiles = task.metric == "pinball" and all(
            forecast.quantiles is not None for forecast in forecasts.values()
        )
        most = _MAX_VALUES["quantiles" if scores_quantiles else "points"]
        self._cases = cases.thinned(most // len(cases.leads) + 1)
        places = self._cases.places_in(cases)
        self._forecasts = {
            name: (forecast if scores_quantiles else Forecast(forecast.point))[places]
            for name, forecast in forecasts.items()
        }
        if task.follows_drift and dataset.panel.preparation.config.past_target:
            self._forecasts = _without_drift(
                self._forecasts, dataset.panel, self._cases, median=task.forecast_goal.median
            )
        step = -(-len(options.levels) // _MAX_LEVELS) or 1
        fewer = options.model_copy(update={"quantiles": options.levels[step // 2 :: step]})
        self._task = task.model_copy(update={"forecaster": fewer})

    def _has_room(self, members: Sequence[str], name: str) -> bool:
        kind = self._kinds[name]
        most = self._task.forecaster.members if kind == NETWORK else _MAX_OF_A_KIND
        return sum(self._kinds[member] == kind for member in members) < most

    def weights(self, pool: Sequence[str], which: Array | slice = slice(None)) -> Weights:
        """The best blend of these models, on all the cases or on those ``which``."""
        if not pool:
            return {}
        cost = HeldOut(self._dataset, self._cases[which], self._task).cost
        forecasts = {name: self._forecasts[name][which] for name in pool}
        return greedy_weights(forecasts, cost, self._has_room)

    def unseen_costs(self, pool: Sequence[str]) -> Floats:
        """The cost of a blend of these models in each stretch of time, weighed on the others."""
        parts, costs = np.arange(len(self._cases)) * _PARTS // len(self._cases), []
        for part in range(_PARTS):
            blended = weighted_mean(self._forecasts, self.weights(pool, parts != part))
            held_out = HeldOut(self._dataset, self._cases[parts == part], self._task)
            costs.append(held_out.cost(blended[parts == part]))
        return np.array(costs)
