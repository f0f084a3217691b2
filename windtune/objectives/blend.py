"""A weighted mean of models, and the choice of its weights."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from windtune.models.series import Floats, Origins, Series
from windtune.objectives.intervals import Intervals

_SHARES = 20


@dataclass(frozen=True, kw_only=True)
class Blend:
    models: Mapping[str, Any]
    weights: Mapping[str, float]
    bounds: tuple[float, float] | None
    """The range that forecasts are held to, if any."""

    def predict(self, series: Series, origins: Origins) -> Floats:
        forecasts = {name: self.models[name].predict(series, origins) for name in self.weights}
        return self.combine(forecasts)

    def with_interval(
        self, intervals: Intervals, series: Series, origins: Origins
    ) -> tuple[Floats, Floats, Floats]:
        forecast = self.predict(series, origins)
        lower, upper = intervals.around(forecast, series, origins)
        return forecast, self.clip(lower), self.clip(upper)

    def combine(self, forecasts: Mapping[str, Floats]) -> Floats:
        parts = [weight * forecasts[name] for name, weight in self.weights.items()]
        return self.clip(np.sum(parts, axis=0))

    def clip(self, values: Floats) -> Floats:
        return values if self.bounds is None else np.clip(values, *self.bounds)


def choose_weights(
    forecasts: Mapping[str, Floats], cost: Callable[[Floats], float]
) -> dict[str, float]:
    """Greedy selection with replacement (Caruana et al. 2004), which suits any metric.

    Twenty times, the forecast that most improves the running mean joins it. The best mean on the
    way wins, so the result is never worse than the best single forecast.
    """
    total: Any = 0.0
    picks: list[str] = []
    costs = []
    for count in range(1, _SHARES + 1):
        trials = {name: cost((total + forecast) / count) for name, forecast in forecasts.items()}
        picks.append(min(trials, key=trials.__getitem__))
        costs.append(trials[picks[-1]])
        total = total + forecasts[picks[-1]]
    best = picks[: int(np.argmin(costs)) + 1]
    return {name: count / len(best) for name, count in Counter(best).items()}
