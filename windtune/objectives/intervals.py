"""Prediction intervals from held-out residuals.

Wind errors are small at idle and at full power and large between, and large in unsettled weather.
One quantile for all forecasts would miss whenever the season changes that mix. So residuals are
grouped by lead, by the size of the forecast and by how much the target has lately moved, and each
group has its own quantiles.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from windtune.models.series import Floats, Origins, Series

RECENT_STEPS = 6
_PER_GROUP = 120
_MOST_SIZES = 8
_MOST_MOODS = 4


def _unrest(series: Series, origins: Origins) -> Floats:
    """The mean size of the target's latest changes, or 0 where its past is no input."""
    if series.target_channel is None:
        return np.zeros(len(origins))
    index = np.maximum(origins[:, None] + np.arange(1 - RECENT_STEPS, 1), 0)
    return np.nan_to_num(np.abs(np.diff(series.last[index], axis=1))).mean(axis=1)


def _edges(values: Floats, groups: int) -> Floats:
    inner = np.arange(1, groups) / groups
    return np.quantile(values, inner) if len(values) else np.zeros(len(inner))


@dataclass(frozen=True, kw_only=True, eq=False)
class Intervals:
    level: float
    size_edges: Floats
    """(leads, sizes - 1)"""
    unrest_edges: Floats
    """(leads, sizes, moods - 1)"""
    offsets: Floats
    """(leads, sizes, moods, 2): what to add to a forecast for the lower and the upper end."""

    def around(self, forecast: Floats, series: Series, origins: Origins) -> tuple[Floats, Floats]:
        offsets = self.offsets[self._groups(forecast, _unrest(series, origins))]
        return forecast + offsets[..., 0], forecast + offsets[..., 1]

    def _groups(self, forecast: Floats, unrest: Floats) -> tuple[Any, Any, Any]:
        lead = np.broadcast_to(np.arange(forecast.shape[1]), forecast.shape)
        size = (forecast[..., None] > self.size_edges).sum(axis=-1)
        mood = (unrest[:, None, None] > self.unrest_edges[lead, size]).sum(axis=-1)
        return lead, size, mood

    @classmethod
    def fit(cls, forecast: Floats, series: Series, origins: Origins, *, level: float) -> Self:
        """Intervals that hold ``level`` of the targets at ``origins``, which are held out."""
        residuals, unrest = series.truth(origins) - forecast, _unrest(series, origins)
        groups = max(len(origins) // _PER_GROUP, 1)
        moods = int(np.clip(np.sqrt(groups / 2), 1, _MOST_MOODS)) if unrest.any() else 1
        sizes = min(groups // moods, _MOST_SIZES)
        leads = forecast.shape[1]
        intervals = cls(
            level=level,
            size_edges=np.array([_edges(column, sizes) for column in forecast.T]),
            unrest_edges=np.zeros((leads, sizes, moods - 1)),
            offsets=np.zeros((leads, sizes, moods, 2)),
        )
        _, size, _ = intervals._groups(forecast, unrest)
        for lead, group in np.ndindex(leads, sizes):
            intervals.unrest_edges[lead, group] = _edges(unrest[size[:, lead] == group], moods)
        _, _, mood = intervals._groups(forecast, unrest)
        for lead, i, j in np.ndindex(leads, sizes, moods):
            sample = residuals[(size[:, lead] == i) & (mood[:, lead] == j), lead]
            sample = sample if len(sample) >= _PER_GROUP // 4 else residuals[:, lead]
            # Weibull's positions, k / (n + 1), cover a new value and not just the sample itself.
            below, above = np.quantile(sample, [(1 - level) / 2, (1 + level) / 2], method="weibull")
            intervals.offsets[lead, i, j] = min(below, 0.0), max(above, 0.0)
        return intervals

    def to_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        arrays = {name: np.array(value) for name, value in record.items() if name != "level"}
        return cls(level=record["level"], **arrays)
