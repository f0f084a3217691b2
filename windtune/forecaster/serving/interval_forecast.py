"""A finished forecast, with the ends of its interval."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast


@dataclass(frozen=True, kw_only=True, eq=False)
class IntervalForecast:
    """A forecast with the ends of its interval, each (cases, leads).

    Attributes:
        in_total: (cases,), the factor on each interval's width where it is part of a fleet's
            total, by which the total follows its own recent errors. By default it is 1.
    """

    forecast: Forecast
    lower: Floats
    upper: Floats
    in_total: Floats = field(default_factory=lambda: np.ones(1))

    def __post_init__(self) -> None:
        object.__setattr__(self, "in_total", np.broadcast_to(self.in_total, len(self.lower)))

    def __getitem__(self, which: Array | slice) -> Self:
        """The forecasts of some of the cases."""
        return type(self)(
            forecast=self.forecast[which],
            lower=self.lower[which],
            upper=self.upper[which],
            in_total=self.in_total[which],
        )

    @classmethod
    def around(cls, forecast: Forecast, ends: Floats) -> Self:
        """With the interval ``ends``, which is (cases, leads, 2), widened to hold the point."""
        return cls(
            forecast=forecast,
            lower=np.minimum(ends[..., 0], forecast.point),
            upper=np.maximum(ends[..., 1], forecast.point),
        )

    @classmethod
    def joined(cls, parts: Sequence["IntervalForecast"]) -> Self:
        return cls(
            forecast=Forecast.joined([part.forecast for part in parts]),
            lower=np.concatenate([part.lower for part in parts]),
            upper=np.concatenate([part.upper for part in parts]),
            in_total=np.concatenate([part.in_total for part in parts]),
        )

    def times(self, share: Floats) -> Self:
        """Every value times ``share``, which is (cases, leads)."""
        return type(self)(
            forecast=self.forecast.times(share),
            lower=self.lower * share,
            upper=self.upper * share,
            in_total=self.in_total,
        )

    def coverage(self, truth: Floats) -> float:
        """The share of the measured values in ``truth`` that lie inside the interval."""
        inside = (self.lower <= truth) & (truth <= self.upper)
        return float(inside.sum() / np.isfinite(truth).sum())
