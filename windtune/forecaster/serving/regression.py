"""A linear model of how a series' known-ahead inputs go with each other and with its target.

Weather models mostly agree, so regression on those that are there imputes one that is missing. The
variance of the target that is then left unexplained says how much wider the intervals must be.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.clock import DAY
from windtune.data.grid import last_seen
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.models.plain import Floats, Numbers, PlainData
from windtune.models.quantiles import ANCHORS

_MAX_SAMPLES = 5000  # plenty for a few dozen coefficients
_RIDGE = 1e-3  # of each variance, since some inputs all but repeat each other
_ROWS_PER_COEFFICIENT = 10  # the usual rule for a regression that is not mostly noise
_LAG = 3  # a wind's memory fades more slowly than its correlation over one step suggests
# Power is no line in the wind, so each speed's slope may change at these quantiles of it.
_BENDS = (0.25, 0.6, 0.9)


def regressors(plan: PanelPlan, ahead: Floats) -> Floats:
    """(rows, regressors) from the known-ahead columns.

    They are those columns with a sine for each direction, then the cosines, then the speed of each
    pair of components.
    """
    names = [plan.columns[place].name for place in plan.column_indices("ahead")]
    directions = _directions(plan)
    radians = np.radians(ahead[:, directions])
    columns = ahead.astype(float)
    columns[:, directions] = np.sin(radians)
    speeds = [
        np.hypot(ahead[:, names.index(u)], ahead[:, names.index(v)])
        for u, v in plan.components
        if u in names
    ]
    return np.column_stack([columns, np.cos(radians), *speeds])


def _directions(plan: PanelPlan) -> list[int]:
    """Which of the known-ahead columns are directions."""
    kinds = (plan.columns[place].kind for place in plan.column_indices("ahead"))
    return [place for place, kind in enumerate(kinds) if kind == "direction"]


def _speeds(plan: PanelPlan, count: int) -> list[int]:
    """Which of all ``count`` regressors are wind speeds."""
    columns = [plan.columns[place] for place in plan.column_indices("ahead")]
    components = {name for pair in plan.components for name in pair}
    is_speed = [column.kind == "speed" and column.name not in components for column in columns]
    of_components = range(len(columns) + len(_directions(plan)), count)
    return [*np.flatnonzero(is_speed).tolist(), *of_components]


def _with_bends(x: Floats, bends: list[tuple[int, float]]) -> Floats:
    """The regressors, and for each bend by how much its regressor exceeds it."""
    return np.column_stack([x, *(np.maximum(x[:, place] - at, 0) for place, at in bends)])


class Regression(PlainData):
    """One series' statistics in training, from which any regression among them follows.

    Attributes:
        mean, covariance: Of the `regressors`, then of the ``bends``, and last the target.
        bends: Each is a regressor's place, and the value at which its slope may change.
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
    bends: list[tuple[int, float]] = []

    @classmethod
    def fit(cls, panel: Panel, cases: Cases, series: int, rows: int) -> Self | None:
        """From ``cases``, which lie in the first ``rows`` rows; None if the series has too few."""
        plan = panel.plan
        own = cases[cases.series == series].thinned(_MAX_SAMPLES)
        case, place = np.nonzero(own.mask)
        chosen = np.random.default_rng(0).permutation(len(case))[:_MAX_SAMPLES]
        if len(chosen) < 2 * _LAG:
            return None
        origins = own.origins[case[chosen]]
        leads = own.leads[place[chosen]]
        target = panel.target[series, :rows]
        x = regressors(plan, panel.known_ahead(series, origins, leads))
        y = target[origins + leads]
        speeds = _speeds(plan, x.shape[1])
        bends = [(n, float(at)) for n in speeds for at in np.quantile(x[:, n], _BENDS)]
        sample = np.column_stack([_with_bends(x, bends), y])
        regression = cls(
            mean=sample.mean(axis=0),
            covariance=np.atleast_2d(np.cov(sample.T)),
            bends=bends,
            climate=np.quantile(y, ANCHORS),
            memory=_autocorrelation(target),
        )

        ahead = panel.values[series, :rows][:, plan.column_indices("ahead")]
        errors = target - regression.expected(regressors(plan, ahead))[0]
        update = {"error_memory": _autocorrelation(errors)}
        if panel.runs:
            half_a_day = max(DAY // 2 // plan.step, 1)
            earlier = panel.known_ahead(series, origins - half_a_day, leads + half_a_day)
            growth = regression._growth_of_variance(x, regressors(plan, earlier), y)
            update["ageing"] = growth / half_a_day
        return regression.model_copy(update=update)

    def _growth_of_variance(self, newer: Floats, older: Floats, y: Floats) -> float:
        """By what share the variance left of ``y`` is larger with older runs' regressors."""
        reached = np.isfinite(older).all(axis=1)
        if reached.sum() <= len(y) / 4:
            return 0.0
        with_newer = np.var((y - self.expected(newer)[0])[reached])
        with_older = np.var((y - self.expected(older)[0])[reached])
        return float(max(with_older / with_newer - 1, 0)) if with_newer > 0 else 0.0

    def _by_pattern(self, x: Floats) -> Iterator[tuple[Array, Array, Floats]]:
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
        x = _with_bends(x, self.bends)
        mean = np.empty(len(x))
        variance = np.empty(len(x))
        for rows, given, coefficients in self._by_pattern(x):
            deviations = x[rows][:, given] - self.mean[given]
            mean[rows] = self.mean[-1] + deviations @ coefficients[:, -1]
            variance[rows] = self.variance - self.covariance[-1, given] @ coefficients[:, -1]
        return mean, np.maximum(variance, 1e-6 * self.variance)

    @property
    def variance(self) -> float:
        """The target's."""
        return max(float(self.covariance[-1, -1]), 1e-30)

    @property
    def least_variance(self) -> float:
        """What all the regressors together leave of `variance`."""
        regressor_means = self.mean[: -1 - len(self.bends)]
        return float(self.expected(regressor_means[None])[1][0])

    def imputed(self, plan: PanelPlan, ahead: Floats) -> Floats:
        """The known-ahead columns with their gaps filled, in the rows that have any value."""
        x = _with_bends(regressors(plan, ahead), self.bends)
        guess = np.full((len(x), len(self.mean)), np.nan)
        for rows, given, coefficients in self._by_pattern(x):
            if len(given):
                guess[rows] = self.mean + (x[rows][:, given] - self.mean[given]) @ coefficients
        count = ahead.shape[1]
        directions = _directions(plan)
        cosines = guess[:, count : count + len(directions)]
        guess[:, directions] = np.degrees(np.arctan2(guess[:, directions], cosines)) % 360
        return np.where(np.isnan(ahead), guess[:, :count], ahead)

    def imputed_target(self, target: Floats, x: Floats) -> Floats:
        """The target, and in its gaps what the regressors ``x`` give plus the fading last error."""
        expected = self.expected(x)[0]
        seen = last_seen(np.isfinite(target))
        last_error = np.where(seen >= 0, (target - expected)[seen], 0)
        age = np.arange(len(target)) - seen
        guess = expected + last_error * self.error_memory**age
        return np.where(np.isnan(target), np.clip(guess, self.climate[0], self.climate[-1]), target)


def imputed_measurements(measured: Floats, x: Floats, rows: int, memory: float) -> Floats:
    """The ``measured`` columns with their gaps filled, so that they still agree with each other.

    A gap gets the regression on the other columns and on the regressors ``x``, plus the last error
    of that, which fades by ``memory`` in each step. The first ``rows`` rows give the coefficients.
    If they are too few, the gaps stay.
    """
    both = np.column_stack([measured, x])
    is_known = np.isfinite(both)
    is_used = is_known[:rows].any(axis=0)
    is_complete = is_known[:, is_used].all(axis=1)
    sample = both[:rows][is_complete[:rows]][-_MAX_SAMPLES:, is_used]
    if len(sample) < _ROWS_PER_COEFFICIENT * max(is_used.sum(), 1):
        return measured
    regression = Regression(
        mean=sample.mean(axis=0), covariance=np.atleast_2d(np.cov(sample.T)), climate=[], memory=0
    )
    values = both[:, is_used]
    last = last_seen(is_complete)
    for gaps, given, coefficients in regression._by_pattern(values):
        gaps = np.flatnonzero(gaps & (last >= 0) & ~is_complete)
        before = values[last[gaps]]
        expected, expected_before = (
            regression.mean + (known[:, given] - regression.mean[given]) @ coefficients
            for known in (values[gaps], before)
        )
        guess = expected + (before - expected_before) * memory ** (gaps - last[gaps])[:, None]
        guess = np.clip(guess, sample.min(axis=0), sample.max(axis=0))
        values[gaps] = np.where(np.isnan(values[gaps]), guess, values[gaps])
    both[:, is_used] = values
    return both[:, : measured.shape[1]]


def _autocorrelation(values: Floats) -> float:
    """For one step, as an AR(1) process has it that agrees with ``values`` at `_LAG` steps."""
    earlier = values[:-_LAG]
    later = values[_LAG:]
    both = np.isfinite(earlier + later)
    if both.sum() < 2 * _LAG or not np.ptp(earlier[both]) or not np.ptp(later[both]):
        return 0.0
    correlation = np.corrcoef(earlier[both], later[both])[0, 1]
    return float(np.clip(correlation, 0, 0.9999) ** (1 / _LAG))
