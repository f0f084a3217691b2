"""Scalers, which a learner fits to the rows that it is given."""

from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models.plain import Floats, Numbers, PlainData
from windtune.models.quantiles import Forecast

# A turbine spends a few percent of its time within this share of its range from rated power. A
# region's output, which may grow, comes as near its record far less often.
_NEAR_A_LIMIT, _OFTEN, _MIN_AT_A_LIMIT = 0.05, 0.005, 10


class Scaler(PlainData):
    """``(values - offset) / scale``, and then the projection on ``components`` if there are any."""

    mean: list[float]
    offset: list[float]
    scale: list[float]
    components: list[list[float]] | None = None

    @classmethod
    def fit(cls, training: Array, method: str, pca: int | None = None) -> Self:
        """Fit to (rows, channels) by ``data.scaling``'s method, keeping ``pca`` components."""
        columns = [column[np.isfinite(column)].astype(float) for column in training.T]
        columns = [column if len(column) else np.zeros(1) for column in columns]
        mean = np.array([column.mean() for column in columns])
        offset, scale = mean, np.array([column.std() for column in columns])
        reduces = pca is not None and pca < len(columns)
        if method == "minmax" and not reduces:
            offset = np.array([column.min() for column in columns])
            scale = np.array([np.ptp(column) for column in columns])
        elif method == "zscore-max" and not reduces:  # Sun et al. (2022): z over the largest |z|
            scale = np.array([np.abs(column - column.mean()).max() for column in columns])
        scale = np.where(scale > 1e-7 * np.abs(mean), scale, 1.0)
        components = None
        if reduces:
            z = np.nan_to_num((training - mean) / scale)
            variances, axes = np.linalg.eigh(z.T @ z / len(z))
            axes = axes[:, ::-1][:, :pca] / np.sqrt(variances[-1] or 1.0)
            signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
            components = (axes * signs).tolist()
        return cls(
            mean=mean.tolist(), offset=offset.tolist(), scale=scale.tolist(), components=components
        )

    def apply(self, values: Array) -> Array:
        """A missing value becomes the training mean."""
        scaled = np.where(np.isnan(values), self.mean, values)
        scaled -= self.offset
        scaled /= self.scale
        return scaled if self.components is None else scaled @ np.array(self.components)

    def names(self, channels: list[str], group: str) -> list[str]:
        if self.components is None:
            return channels
        return [f"{group} component {n + 1}" for n in range(len(self.components[0]))]


class TargetScale(PlainData):
    """Each series' size, so that one model serves a fleet, and the range that its target can have.

    The scaled target is ``(target - offset) / scale``. All fields have a value for each series.
    """

    mean: Numbers
    offset: Numbers
    scale: Numbers
    low: Numbers
    high: Numbers

    @classmethod
    def fit(cls, panel: Panel, cases: Cases) -> Self:
        """Fit to the rows up to the last that ``cases`` forecast.

        A series that often reached its highest or lowest value has its limit there. Otherwise the
        limits are 0 and none. ``data.capacity`` is always within them.
        """
        plan, target = panel.plan, panel.target[:, : cases.last_row + 1]
        scaler = Scaler.fit(target.T, plan.config.scaling)
        low, high = np.array([_limits(values[np.isfinite(values)]) for values in target]).T
        capacity, seen = plan.given_capacity, np.nan_to_num(target).max(axis=1)
        high = np.where(np.isnan(capacity), high, np.maximum(seen, capacity))
        if plan.target.kind == "speed":
            low, high = np.zeros_like(low), np.full_like(high, np.inf)
        return cls.model_validate(scaler.model_dump() | {"low": low, "high": high})

    def scaled(self, values: Floats, cases: Cases) -> Floats:
        """``values``, whose first axis is the cases', from the target's units to scaled ones."""
        return (values - _each(self.offset, cases, values)) / _each(self.scale, cases, values)

    def unscaled(self, values: Floats, cases: Cases) -> Floats:
        return values * _each(self.scale, cases, values) + _each(self.offset, cases, values)

    def clipped(self, values: Floats, cases: Cases) -> Floats:
        """``values`` in the target's units, held to the possible range."""
        return np.clip(values, _each(self.low, cases, values), _each(self.high, cases, values))

    def held(self, forecast: Forecast, cases: Cases) -> Forecast:
        """The forecast and its quantiles, held to the possible range."""
        quantiles = None if forecast.quantiles is None else self.clipped(forecast.quantiles, cases)
        return Forecast(self.clipped(forecast.point, cases), quantiles)

    def latest(self, panel: Panel, cases: Cases) -> Floats:
        """(cases, leads), the last target that was measured, or the mean before the first."""
        last = panel.last[cases.series, cases.origins]
        last = np.where(np.isnan(last), self.mean[cases.series], last)
        return np.repeat(last[:, None], len(cases.leads), axis=1)


def _limits(values: Floats) -> tuple[float, float]:
    if not len(values):
        return -np.inf, np.inf
    low, high, margin = values.min(), values.max(), _NEAR_A_LIMIT * np.ptp(values)
    often = max(_OFTEN * len(values), _MIN_AT_A_LIMIT)
    if np.sum(values <= low + margin) < often:
        low = 0.0 if low >= 0 else -np.inf
    return low, high if np.sum(values >= high - margin) >= often else np.inf


def _each(by_series: Floats, cases: Cases, values: Floats) -> Floats:
    """Each case's value, shaped to broadcast against ``values``."""
    return by_series[cases.series].reshape(-1, *[1] * (values.ndim - 1))
