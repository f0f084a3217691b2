"""How a series' known-ahead inputs go with each other and with its target, as a linear model.

Weather models mostly agree, so regression on those that are there restores one that is missing. The
variance of the target that is then left unexplained says how much wider the intervals must be.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.clock import DAY
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.models.plain import Floats, Numbers, PlainData
from windtune.models.quantiles import ANCHORS

_MAX_SAMPLES = 5000  # plenty for a few dozen coefficients
_RIDGE = 1e-3  # of each variance, since some inputs all but repeat each other
_LAG = 3  # a wind's memory fades more slowly than its correlation over one step suggests


def regressors(plan: PanelPlan, ahead: Floats) -> Floats:
    """(rows, regressors) from the known-ahead columns.

    They are those columns with a sine for each direction, then the cosines, then the speed of each
    pair of components.
    """
    columns = [plan.columns[place] for place in plan.places("ahead")]
    names, angles = [column.name for column in columns], _directions(plan)
    radians, own = np.radians(ahead[:, angles]), ahead.astype(float)
    own[:, angles] = np.sin(radians)
    pairs = [(names.index(u), names.index(v)) for u, v in plan.components if u in names]
    speeds = [np.hypot(ahead[:, u], ahead[:, v]) for u, v in pairs]
    return np.column_stack([own, np.cos(radians), *speeds])


def _directions(plan: PanelPlan) -> list[int]:
    kinds = (plan.columns[place].kind for place in plan.places("ahead"))
    return [place for place, kind in enumerate(kinds) if kind == "direction"]


class Relations(PlainData):
    """One series' statistics in training.

    Attributes:
        mean, covariance: Of the `regressors`, and last the target.
        climate: The target's quantiles at `windtune.models.quantiles.ANCHORS`.
        memory: The target's autocorrelation for one step.
        error_memory: That of what the regressors leave of it.
        ageing: By what share the variance that they leave grows for each step of a run's age.
    """

    mean: Numbers
    covariance: Numbers
    climate: Numbers
    memory: float
    error_memory: float = 0.0
    ageing: float = 0.0

    @classmethod
    def fit(cls, panel: Panel, cases: Cases, series: int, rows: int) -> Self | None:
        """From ``cases``, which lie in the first ``rows`` rows; None if the series has too few."""
        plan, target = panel.plan, panel.target[series, :rows]
        own = cases[cases.series == series].thinned(_MAX_SAMPLES)
        case, place = np.nonzero(own.mask)
        chosen = np.random.default_rng(0).permutation(len(case))[:_MAX_SAMPLES]
        origins, leads = own.origins[case[chosen]], own.leads[place[chosen]]
        if len(origins) < 2 * _LAG:
            return None
        x, y = regressors(plan, panel.known_ahead(series, origins, leads)), target[origins + leads]
        relations = cls(
            mean=np.append(x.mean(axis=0), y.mean()),
            covariance=np.atleast_2d(np.cov(np.column_stack([x, y]).T)),
            climate=np.quantile(y, ANCHORS),
            memory=_memory(target),
        )
        ahead = panel.values[series, :rows][:, plan.places("ahead")]
        update = {"error_memory": _memory(target - relations.expected(regressors(plan, ahead))[0])}
        back = max(DAY // 2 // plan.step, 1)
        older = regressors(plan, panel.known_ahead(series, origins - back, leads + back))
        if panel.runs and (reached := np.isfinite(older).all(axis=1)).sum() > len(y) / 4:
            new, old = (np.var((y - relations.expected(z)[0])[reached]) for z in (x, older))
            update["ageing"] = float(max(old / new - 1, 0)) / back if new > 0 else 0.0
        return relations.model_copy(update=update)

    def _regressions(self, x: Floats) -> Iterator[tuple[Array, Array, Floats]]:
        """For each pattern of gaps in ``x``: its rows, its known columns, and the coefficients."""
        known = np.isfinite(x)
        if not known.size:
            yield np.ones(len(x), bool), np.empty(0, int), np.empty((0, len(self.mean)))
            return
        patterns, which = np.unique(known, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            given = np.flatnonzero(pattern)
            among = self.covariance[np.ix_(given, given)]
            among = among + np.diag(_RIDGE * np.diag(among) + 1e-12)
            yield which.ravel() == number, given, np.linalg.solve(among, self.covariance[given])

    def expected(self, x: Floats) -> tuple[Floats, Floats]:
        """(rows,) each: the target by the regressors that ``x`` has, and the variance left."""
        mean, variance = np.empty(len(x)), np.empty(len(x))
        for rows, given, coefficients in self._regressions(x):
            mean[rows] = (
                self.mean[-1] + (x[rows][:, given] - self.mean[given]) @ coefficients[:, -1]
            )
            variance[rows] = self.variance - self.covariance[-1, given] @ coefficients[:, -1]
        return mean, np.maximum(variance, 1e-6 * self.variance)

    @property
    def variance(self) -> float:
        """The target's."""
        return max(float(self.covariance[-1, -1]), 1e-30)

    @property
    def least_variance(self) -> float:
        """What all the regressors together leave of `variance`."""
        return float(self.expected(self.mean[None, :-1])[1][0])

    def completed(self, plan: PanelPlan, ahead: Floats) -> Floats:
        """The known-ahead columns with their gaps restored, in the rows that have any value."""
        x, count, angles = regressors(plan, ahead), ahead.shape[1], _directions(plan)
        guess = np.full((len(x), len(self.mean)), np.nan)
        for rows, given, coefficients in self._regressions(x):
            if len(given):
                guess[rows] = self.mean + (x[rows][:, given] - self.mean[given]) @ coefficients
        cosines = guess[:, count : count + len(angles)]
        guess[:, angles] = np.degrees(np.arctan2(guess[:, angles], cosines)) % 360
        return np.where(np.isnan(ahead), guess[:, :count], ahead)


def _memory(values: Floats) -> float:
    earlier, later = values[:-_LAG], values[_LAG:]
    both = np.isfinite(earlier + later)
    if both.sum() < 2 * _LAG or not np.ptp(earlier[both]) or not np.ptp(later[both]):
        return 0.0
    return float(np.clip(np.corrcoef(earlier[both], later[both])[0, 1], 0, 0.9999) ** (1 / _LAG))
