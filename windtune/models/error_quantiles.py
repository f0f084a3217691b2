"""Quantiles of a point forecast's errors, for intervals and for learners that have none.

Wind errors are small at idle and at full power and large between, and large in unsettled weather.
One quantile for all forecasts would miss whenever the season changes that mix. So errors are
grouped by lead, by the size of the forecast and by the target's recent volatility, and each group
has its own quantiles.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.grid import last_seen
from windtune.data.panel import Panel
from windtune.models.plain import Floats, Numbers, PlainData
from windtune.models.scaling import TargetScale

VOLATILITY_STEPS = 6
_ERRORS_PER_GROUP = 120  # then a dozen lie beyond each end of an 80% interval
# A whole distribution changes its shape quickly near zero and near full power; an interval less so.
_MAX_SIZE_BINS = {"interval": 8, "distribution": 24}
_MAX_VOLATILITY_BINS = 4
# If the first lead is further off, as a day ahead, the last steps' volatility is only noise.
_REACH_OF_VOLATILITY = 2 * VOLATILITY_STEPS


def recent_volatility(panel: Panel, cases: Cases) -> Floats:
    """The mean size of the target's latest changes, or 0 where its past is no input."""
    if not panel.plan.config.past_target:
        return np.zeros(len(cases))
    ends = last_seen(np.isfinite(panel.target))[cases.series, cases.origins]  # a gap is no calm
    rows = np.maximum(ends[:, None] + np.arange(1 - VOLATILITY_STEPS, 1), 0)
    changes = np.diff(panel.last[cases.series[:, None], rows], axis=1)
    return np.nan_to_num(np.abs(changes)).mean(axis=1)


def _bin_edges(values: Floats, bins: int) -> Floats:
    inner = np.arange(1, bins) / bins
    return np.quantile(values, inner) if len(values) else np.zeros(len(inner))


def _bins(values: Floats, edges: Floats) -> Array:
    return (values[..., None] > edges).sum(axis=-1)


class ErrorQuantiles(PlainData):
    """What to add to a point forecast for each of some levels, in units of the scaled target.

    Attributes:
        size_edges: (leads, size bins - 1)
        volatility_edges: (leads, size bins, volatility bins - 1)
        offsets: (leads, size bins, volatility bins, levels)
    """

    target: TargetScale
    size_edges: Numbers
    volatility_edges: Numbers
    offsets: Numbers

    def around(self, point: Floats, panel: Panel, cases: Cases) -> Floats:
        """(cases, leads, levels), the quantiles in the target's units, not held to any range."""
        size = self.target.scaled(point, cases)
        volatility = recent_volatility(panel, cases) / self.target.scale[cases.series]
        lead = np.arange(len(cases.leads))
        size_bin = _bins(size, self.size_edges)
        volatility_bin = _bins(volatility[:, None], self.volatility_edges[lead, size_bin])
        offsets = self.offsets[lead, size_bin, volatility_bin]
        return self.target.unscaled(size[..., None] + offsets, cases)

    @classmethod
    def fit(
        cls, point: Floats, panel: Panel, cases: Cases, levels: Sequence[float], target: TargetScale
    ) -> Self:
        """From the errors of the forecasts ``point``, best of cases that it was not fitted to."""
        size = target.scaled(point, cases)
        errors = target.scaled(panel.truth(cases), cases) - size
        volatility = recent_volatility(panel, cases) / target.scale[cases.series]
        leads = len(cases.leads)
        most_size_bins = _MAX_SIZE_BINS["interval" if len(levels) == 2 else "distribution"]
        # A lead with too few errors of its own takes in those of the nearest leads.
        pooled = min(-(-2 * _ERRORS_PER_GROUP * most_size_bins * leads // cases.mask.sum()), leads)
        groups = max(cases.mask.sum() * pooled // (leads * _ERRORS_PER_GROUP), 1)
        volatility_bins = int(np.clip(np.sqrt(groups / 2), 1, _MAX_VOLATILITY_BINS))
        if not volatility.any() or cases.leads[0] > _REACH_OF_VOLATILITY:
            volatility_bins = 1
        size_bins = min(groups // volatility_bins, most_size_bins)

        tables = []
        for lead in range(leads):
            nearest = np.argsort(np.abs(np.arange(leads) - lead), kind="stable")
            chosen = np.isin(
                np.arange(leads), nearest[cases.mask.sum(axis=0)[nearest] > 0][:pooled]
            )
            case, place = np.nonzero(cases.mask & chosen)
            sample = errors[case, place], size[case, place], volatility[case]
            tables.append(_grouped(*sample, (size_bins, volatility_bins), levels))
        size_edges, volatility_edges, offsets = map(np.array, zip(*tables, strict=True))
        return cls(
            target=target, size_edges=size_edges, volatility_edges=volatility_edges, offsets=offsets
        )


def _grouped(
    errors: Floats, size: Floats, volatility: Floats, bins: tuple[int, int], levels: Sequence[float]
) -> tuple[Floats, Floats, Floats]:
    """One lead's size edges, volatility edges and offsets."""
    size_edges = _bin_edges(size, bins[0])
    size_bin = _bins(size, size_edges)
    volatility_edges = np.array(
        [_bin_edges(volatility[size_bin == i], bins[1]) for i in range(bins[0])]
    )
    volatility_bin = _bins(volatility, volatility_edges[size_bin])
    offsets = np.zeros((*bins, len(levels)))
    for i, j in np.ndindex(bins):
        group = errors[(size_bin == i) & (volatility_bin == j)]
        group = group if len(group) >= _ERRORS_PER_GROUP // 4 else errors
        # Weibull's positions, k / (n + 1), cover a new value and not just the sample itself.
        offsets[i, j] = np.quantile(group, levels, method="weibull")
    return size_edges, volatility_edges, offsets
