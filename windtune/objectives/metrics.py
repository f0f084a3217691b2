"""Error measures, in the target's units. docs/models.md gives their definitions in words."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from windtune.models.series import Floats, Origins, Series

MAPE_FLOOR = 0.05
"""MAPE leaves out true values smaller than this share of the capacity."""


@dataclass(frozen=True, kw_only=True)
class Actuals:
    """What forecasts are scored against; the arrays are (forecasts, leads)."""

    truth: Floats
    previous: Floats
    """The true value one step before each target."""
    persistence: Floats
    capacity: float

    @classmethod
    def at(cls, series: Series, origins: Origins, *, capacity: float) -> Self:
        truth, last = series.truth(origins), series.last[origins, None]
        return cls(
            truth=truth,
            previous=np.hstack([last, truth[:, :-1]]),
            persistence=np.broadcast_to(last, truth.shape),
            capacity=capacity,
        )

    def lead(self, index: int) -> "Actuals":
        return Actuals(
            truth=self.truth[:, [index]],
            previous=self.previous[:, [index]],
            persistence=self.persistence[:, [index]],
            capacity=self.capacity,
        )

    @property
    def large_enough(self) -> Any:
        return np.abs(self.truth) >= MAPE_FLOOR * abs(self.capacity)


def _mse(f: Floats, a: Actuals) -> Any:
    return np.mean((f - a.truth) ** 2)


def _rmse(f: Floats, a: Actuals) -> Any:
    return np.sqrt(_mse(f, a))


def _mae(f: Floats, a: Actuals) -> Any:
    return np.mean(np.abs(f - a.truth))


def _mape(f: Floats, a: Actuals) -> Any:
    kept = a.large_enough
    return 100 * np.sum(np.abs((f - a.truth)[kept] / a.truth[kept])) / kept.sum()


def _r2(f: Floats, a: Actuals) -> Any:
    return 1 - _mse(f, a) / np.var(a.truth)


def _pearson(f: Floats, a: Actuals) -> Any:
    if np.ptp(f) == 0:
        return np.nan
    return np.mean((f - f.mean()) * (a.truth - a.truth.mean())) / (f.std() * a.truth.std())


def _willmott(f: Floats, a: Actuals) -> Any:
    mean = a.truth.mean()
    return 1 - _mse(f, a) / np.mean((np.abs(f - mean) + np.abs(a.truth - mean)) ** 2)


def _naive_ratio(f: Floats, a: Actuals) -> Any:
    return _mae(f, a) / np.mean(np.abs(f - a.previous))  # Du (2019), equations 3 and 4


@dataclass(frozen=True)
class Metric:
    label: str
    unit: Literal["target", "target²", "%", ""]
    direction: Literal["minimize", "maximize"]
    formula: Callable[[Floats, Actuals], Any]
    signed: bool = False
    """Whether zero is best, so that a search minimises its size."""

    def __call__(self, forecast: Floats, actuals: Actuals) -> float:
        """The score: infinite or NaN where it is undefined."""
        with np.errstate(all="ignore"):
            return float(self.formula(forecast, actuals))

    def objective(self, forecast: Floats, actuals: Actuals) -> float:
        """The value that a search moves in `direction`."""
        value = self(forecast, actuals)
        return abs(value) if self.signed else value

    def cost(self, value: float) -> float:
        """An objective value turned so that lower is better, and undefined is worst."""
        if not np.isfinite(value):
            return np.inf
        return value if self.direction == "minimize" else -value


METRICS = {
    "rmse": Metric("RMSE", "target", "minimize", _rmse),
    "mse": Metric("MSE", "target²", "minimize", _mse),
    "mae": Metric("MAE", "target", "minimize", _mae),
    "medae": Metric(
        "Median absolute error", "target", "minimize", lambda f, a: np.median(np.abs(f - a.truth))
    ),
    "mape": Metric("MAPE", "%", "minimize", _mape),
    "nmae": Metric("NMAE", "%", "minimize", lambda f, a: 100 * _mae(f, a) / a.capacity),
    "r2": Metric("R²", "", "maximize", _r2),
    "explained_variance": Metric(
        "Explained variance", "", "maximize", lambda f, a: 1 - np.var(f - a.truth) / np.var(a.truth)
    ),
    "nse": Metric("NSE", "", "maximize", _r2),  # Nash and Sutcliffe's name for the same number
    "mbe": Metric("Mean bias", "target", "minimize", lambda f, a: np.mean(f - a.truth), True),
    "pearson": Metric("Pearson r", "", "maximize", _pearson),
    "rrmse": Metric(
        "Relative RMSE", "%", "minimize", lambda f, a: 100 * _rmse(f, a) / abs(a.truth.mean())
    ),
    "willmott": Metric("Willmott's index", "", "maximize", _willmott),
    "naive_ratio": Metric("Naive Ratio", "", "minimize", _naive_ratio),
    "skill": Metric(
        "Skill over persistence",
        "",
        "maximize",
        lambda f, a: 1 - _rmse(f, a) / _rmse(a.persistence, a),
    ),
}


def score(forecast: Floats, actuals: Actuals) -> dict[str, float | None]:
    """Every metric, None where undefined, and the share of points that MAPE left out."""
    values = {name: metric(forecast, actuals) for name, metric in METRICS.items()}
    values["mape_excluded"] = float(1 - actuals.large_enough.mean())
    return {name: value if np.isfinite(value) else None for name, value in values.items()}
