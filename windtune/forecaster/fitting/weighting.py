"""The members of a blend and their weights, from forecasts of cases that none was fitted to."""

import dataclasses
import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from windtune.data.cases import Cases
from windtune.data.checks.curtailment import suspect_rows
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.forecaster.serving.blend import weighted_mean
from windtune.forecaster.serving.drift import drift_factor
from windtune.forecaster.serving.recent import recent_steps
from windtune.models.quantiles import Forecast
from windtune.objectives.scoring import Scorer
from windtune.objectives.task import ForecastTask

Weights = dict[str, float]

NETWORK = "network"
"""The kind of all networks. The kind of any other model is its learner's name."""
RIVALS = "rivals"
"""The name of the model that is made of other people's forecasts."""
# Of the weight, for the rivals and for our models. Half did better where the plant ran freely, and
# none where curtailment went on, each by about 1%.
_LEAST_SHARE = 1 / 3
_SURE = 2.13  # standard errors: Student's t at 5%, for the 16 stretches
_MAX_OF_A_KIND = 2  # of trees or ridge; each costs a full fit and a refit
# Weights are chosen on each of so many stretches of time, which lowered the test RMSE by 0.4%
# against one choice on all of it. From 8 to 32 did about equally well.
_STRETCHES = 16
_ROUNDS = 20  # so a weight can be as small as 5%
_ROUNDS_IN_A_STRETCH = 5  # and as 20% of a stretch's vote
_MIN_WEIGHT = 0.04  # a member with less changes next to nothing, and costs a full fit
# A model whose RMSE is further above the best would still win a calm stretch, as persistence does.
_NEAR_THE_BEST = 1.1
# A blend is scored some hundred times. Quantiles cost far more to score than points.
_MAX_VALUES = {"points": 60_000, "quantiles": 15_000}
_MAX_LEVELS = 11
_DAYS_IN_A_MONTH = 30


def greedy_weights(
    forecasts: Mapping[str, Forecast],
    cost: Callable[[Forecast], float],
    has_room: Callable[[Sequence[str], str], bool] = lambda members, name: True,
    rounds: int = _ROUNDS,
) -> Weights:
    """Ensemble selection (Caruana et al. 2004), which suits any metric. The largest comes first.

    In each round, the forecast that most improves the running mean joins it, perhaps again. The
    best mean on the way wins, so the result is never worse than the best single forecast.

    Args:
        has_room: Whether a new member may join those that there are.
    """
    picks: list[str] = []
    costs: list[float] = []
    mean = next(iter(forecasts.values()))  # which has no weight in the first round

    def with_one_more(name: str) -> Forecast:
        share = 1 / (len(picks) + 1)
        return weighted_mean(
            {"old": mean, "new": forecasts[name]}, {"old": 1 - share, "new": share}
        )

    for _ in range(rounds if len(forecasts) > 1 else 1):
        members = list(dict.fromkeys(picks))
        allowed = [name for name in forecasts if name in members or has_room(members, name)]
        tried = {name: cost(with_one_more(name)) for name in allowed}
        pick = min(tried, key=tried.__getitem__)
        mean = with_one_more(pick)
        picks.append(pick)
        costs.append(tried[pick])
    best = picks[: int(np.argmin(costs)) + 1]
    return {name: count / len(best) for name, count in Counter(best).most_common()}


def on_normal_rows(cases: Cases, panel: Panel, rows: int | None = None) -> Cases:
    """The cases without standstills and curtailed targets, as the first ``rows`` show them."""
    suspect = suspect_rows(panel, rows).any
    return cases.masked(~suspect[cases.series[:, None], cases.rows])


def _without_drift(
    forecasts: Mapping[str, Forecast], panel: Panel, cases: Cases, *, median: bool
) -> dict[str, Forecast]:
    """The forecasts, scaled to each series' level month by month.

    In use, the blend is corrected for drift. So a model should get no weight merely for having the
    level that the validation data happened to have.
    """
    month = recent_steps(panel.plan.step)
    age = cases.origins - cases.origins[0]
    truth = panel.truth(cases)
    keys = age // month * len(panel.names) + cases.series
    factors = {name: np.ones((len(cases), 1)) for name in forecasts}
    for key in np.unique(keys):
        own = np.flatnonzero(keys == key)
        case, lead = np.nonzero(cases.mask[own])
        places = (own[case], lead)
        days = age[own[case]] % month * _DAYS_IN_A_MONTH // month
        for name, forecast in forecasts.items():
            point = forecast.point[places]
            factors[name][own] = drift_factor(point, truth[places], days, median=median)
    return {name: forecast.times(factors[name]) for name, forecast in forecasts.items()}


class Chooser:
    """Weighs models by their ``forecasts`` of ``cases``, under the task's metric.

    Args:
        kinds: Each model's kind.
        most_networks: How many a blend may hold. Of any other kind it may hold two.
    """

    def __init__(
        self,
        dataset: Dataset,
        task: ForecastTask,
        cases: Cases,
        forecasts: Mapping[str, Forecast],
        kinds: Mapping[str, str],
        most_networks: int,
    ) -> None:
        self._kinds = kinds
        self._most_networks = most_networks
        scores_quantiles = task.metric == "pinball" and all(
            forecast.quantiles is not None for forecast in forecasts.values()
        )
        most = _MAX_VALUES["quantiles" if scores_quantiles else "points"]
        # A curtailed month would favour whatever forecasts too little.
        normal = on_normal_rows(cases, dataset.panel, dataset.starts[1])
        sample = normal[normal.mask.sum(axis=1) > 0] if normal.mask.any() else cases
        sample = sample.thinned(most // len(cases.leads) + 1)
        places = sample.places_in(cases)
        self._forecasts = {
            name: (forecast if scores_quantiles else Forecast(forecast.point))[places]
            for name, forecast in forecasts.items()
        }
        if task.follows_drift and dataset.panel.plan.config.past_target:
            self._forecasts = _without_drift(
                self._forecasts, dataset.panel, sample, median=task.forecast_goal.median
            )
        levels = task.forecaster.levels
        step = max(math.ceil(len(levels) / _MAX_LEVELS), 1)
        scorer = Scorer.of(dataset, sample, task)
        self._scorer = dataclasses.replace(scorer, levels=levels[step // 2 :: step])
        self._stretch = np.arange(len(sample)) * _STRETCHES // len(sample)
        self._votes = functools.cache(self._best_in_stretch)

    def _has_room(self, members: Sequence[str], name: str) -> bool:
        kind = self._kinds[name]
        most = self._most_networks if kind == NETWORK else _MAX_OF_A_KIND
        return sum(self._kinds[member] == kind for member in members) < most

    def _best_in_stretch(self, pool: tuple[str, ...], stretch: int) -> Weights:
        """The best weights there, times their squared error, since more is at stake in a storm.

        There are none if the metric is undefined, as the MAPE is in a long calm.
        """
        which = self._stretch == stretch
        scorer = self._scorer[which]
        forecasts = {name: self._forecasts[name][which] for name in pool}
        weights = greedy_weights(forecasts, scorer.cost, rounds=_ROUNDS_IN_A_STRETCH)
        blended = weighted_mean(forecasts, weights)
        at_stake = scorer.score(blended, "mse")
        if at_stake > 0 and np.isfinite(scorer.cost(blended)):
            return {name: at_stake * weight for name, weight in weights.items()}
        return {}

    def _bagged(self, pool: Sequence[str]) -> Weights:
        """The mean of the stretches' best weights, for the heaviest models that have room."""
        votes: Weights = defaultdict(float)
        for stretch in np.unique(self._stretch).tolist():
            for name, vote in self._votes(tuple(pool), stretch).items():
                votes[name] += vote
        least = _MIN_WEIGHT * sum(votes.values())
        kept: Weights = {}
        for name in sorted(votes, key=votes.__getitem__, reverse=True):
            if not kept or (votes[name] >= least and self._has_room(list(kept), name)):
                kept[name] = votes[name]
        return {name: vote / sum(kept.values()) for name, vote in kept.items()}

    def weights(self, pool: Sequence[str]) -> Weights:
        """A blend of these models, the heaviest first.

        The weights that are best on all the validation data follow its chance. So they are
        *bagged*: chosen on each stretch of time alone, and averaged. The members of that best blend
        take part, and so does every model that is nearly as good as the best one.
        """
        if not pool:
            return {}
        forecasts = {name: self._forecasts[name] for name in pool}
        best = greedy_weights(forecasts, self._scorer.cost, self._has_room)
        errors = {name: self._scorer.score(own, "rmse") for name, own in forecasts.items()}
        limit = _NEAR_THE_BEST * min(errors.values())
        members = self._bagged([name for name in pool if name in best or errors[name] <= limit])
        # Similar models split their votes, so the members are weighed again among themselves.
        bagged = self._bagged([name for name in pool if name in best or name in members])
        # A lone member should be the best overall.
        return self._with_rivals(bagged if len(bagged) > 1 else best, pool)

    def _with_rivals(self, weights: Weights, pool: Sequence[str]) -> Weights:
        """The blend with enough of both our models and the rivals, unless one is surely better.

        Their errors differ in kind, so a few months often misjudge which will be ahead next.
        """
        others = [name for name in pool if name != RIVALS]
        share = weights.get(RIVALS, 0.0)
        wanted = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
        if RIVALS not in pool or not others or wanted == share:
            return weights
        ours = self.weights(others)
        if self._can_tell(weighted_mean(self._forecasts, ours), self._forecasts[RIVALS]):
            return weights
        shares = {name: (1 - wanted) * weight for name, weight in ours.items()} | {RIVALS: wanted}
        return dict(sorted(shares.items(), key=lambda item: -item[1]))

    def _can_tell(self, one: Forecast, other: Forecast) -> bool:
        """Whether the costs of two forecasts differ by more than chance, over the stretches."""
        parts = [self._stretch == stretch for stretch in np.unique(self._stretch)]
        gaps = np.array(
            [self._scorer[p].cost(one[p]) - self._scorer[p].cost(other[p]) for p in parts]
        )
        gaps = gaps[np.isfinite(gaps)]
        return len(gaps) > 1 and abs(gaps.mean()) > _SURE * gaps.std(ddof=1) / math.sqrt(len(gaps))
