"""A weighted mean of predictors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models.learner import Goal, Predictor
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale


@dataclass(frozen=True)
class Part:
    """One member of a blend. ``learner`` is a name in `windtune.models.learners.LEARNERS`."""

    learner: str
    weight: float
    predictor: Predictor


@dataclass(frozen=True, kw_only=True)
class Blend:
    """Forecasts the weighted mean of its parts' forecasts, quantile by quantile.

    Attributes:
        goal: What its parts were fitted for.
        target: Has the range that forecasts are held to.
    """

    parts: Mapping[str, Part]
    goal: Goal
    target: TargetScale

    @property
    def history(self) -> int:
        """How many steps, up to the time of issue, it reads."""
        return max(part.predictor.history for part in self.parts.values())

    def without(self, learner: str) -> Self:
        """The blend of the other learners' parts, or itself if there are none."""
        others = {name: part for name, part in self.parts.items() if part.learner != learner}
        total = sum(part.weight for part in others.values())
        parts = {name: replace(part, weight=part.weight / total) for name, part in others.items()}
        return replace(self, parts=parts) if parts else self

    def predict(self, panel: Panel, cases: Cases) -> Forecast:
        forecasts = {name: p.predictor.predict(panel, cases) for name, p in self.parts.items()}
        weights = {name: part.weight for name, part in self.parts.items()}
        return self.target.held(weighted_mean(forecasts, weights), cases)


def weighted_mean(forecasts: Mapping[str, Forecast], weights: Mapping[str, float]) -> Forecast:
    """Of the forecasts that have a weight. A mean of quantiles that do not cross, does not."""
    point = sum(weight * forecasts[name].point for name, weight in weights.items())
    weighted_quantiles = [
        weight * quantiles
        for name, weight in weights.items()
        if (quantiles := forecasts[name].quantiles) is not None
    ]
    if not weighted_quantiles:
        return Forecast(np.asarray(point))
    return Forecast(np.asarray(point), np.asarray(sum(weighted_quantiles)))


def equal_weights(names: list[str]) -> dict[str, float]:
    """Weights that are all the same, and add up to 1."""
    return {name: 1 / len(names) for name in names}
