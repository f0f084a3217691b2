"""Linear forecasts from the end of the window: the ridge baseline and a network's linear path."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from windtune.models.series import Floats, Origins, Series, chunks, flat_windows, thin

_LOOKBACKS = (1, 2, 3, 6, 12, 24)
_PENALTIES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
_MOST_COLUMNS = 1000
_MOST_ROWS = 200_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Linear:
    """``flattened window @ kernel + bias``, in the target's units."""

    lookback: int
    kernel: Floats
    bias: Floats
    penalty: float = 0.0

    def predict(self, series: Series, origins: Origins) -> Floats:
        parts = [
            flat_windows(series, part, self.lookback) @ self.kernel for part in chunks(origins)
        ]
        return np.concatenate(parts) + self.bias

    def to_json(self) -> dict[str, Any]:
        arrays = {"kernel": self.kernel.tolist(), "bias": self.bias.tolist()}
        return {"lookback": self.lookback, "penalty": self.penalty, **arrays}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        return cls(
            lookback=record["lookback"],
            penalty=record["penalty"],
            kernel=np.array(record["kernel"]),
            bias=np.array(record["bias"]),
        )


class _Moments:
    """Means and cross products of windows and targets: all that least squares needs of a period.

    They are summed in chunks, and a shorter lookback is a corner of the same matrices.
    """

    def __init__(self, series: Series, origins: Origins, lookback: int) -> None:
        origins = thin(origins, _MOST_ROWS)
        total: Any = 0.0
        products: Any = 0.0
        for part in chunks(origins):
            both = np.hstack([flat_windows(series, part, lookback), series.truth(part)])
            total = total + both.sum(axis=0)
            products = products + both.T @ both
        self._series = series
        self._mean = total / len(origins)
        self._covariance = products / len(origins) - np.outer(self._mean, self._mean)

    def _columns(self, lookback: int) -> tuple[slice, slice]:
        series = self._series
        width = (lookback + series.future_steps) * series.rows.shape[1]
        return slice(-width - series.horizon, -series.horizon), slice(-series.horizon, None)

    def solve(self, lookback: int, penalty: float) -> Linear:
        x, y = self._columns(lookback)
        gram = self._covariance[x, x]
        # A penalty relative to the mean variance means the same under every kind of scaling.
        ridge = penalty * max(np.trace(gram) / len(gram), 1e-12) * np.eye(len(gram))
        kernel = np.linalg.solve(gram + ridge, self._covariance[x, y])
        bias = self._mean[y] - self._mean[x] @ kernel
        return Linear(lookback=lookback, kernel=kernel, bias=bias, penalty=penalty)

    def squared_error(self, model: Linear) -> float:
        x, y = self._columns(model.lookback)
        kernel, covariance = model.kernel, self._covariance
        spread = kernel * (covariance[x, x] @ kernel - 2 * covariance[x, y])
        shift = self._mean[x] @ kernel + model.bias - self._mean[y]
        return float(spread.sum() + np.trace(covariance[y, y]) + shift @ shift)


def tune_ridge(series: Series, train: Origins, validation: Origins) -> Linear:
    """Ridge fitted on ``train``, with the lookback and penalty that do best on ``validation``."""
    longest = max(_MOST_COLUMNS // series.rows.shape[1] - series.future_steps, 1)
    lookbacks = [lookback for lookback in _LOOKBACKS if lookback <= longest]
    fitted, held_out = (_Moments(series, part, lookbacks[-1]) for part in (train, validation))
    models = (fitted.solve(lookback, penalty) for lookback in lookbacks for penalty in _PENALTIES)
    return min(models, key=held_out.squared_error)


def refit_ridge(model: Linear, series: Series, origins: Origins) -> Linear:
    """The same lookback and penalty, fitted on other rows."""
    return _Moments(series, origins, model.lookback).solve(model.lookback, model.penalty)


def constant(series: Series, value: float) -> Linear:
    """The forecast that is always ``value``."""
    width = (1 + series.future_steps) * series.rows.shape[1]
    kernel = np.zeros((width, series.horizon))
    return Linear(lookback=1, kernel=kernel, bias=np.full(series.horizon, value))


def last_value(series: Series, train: Origins) -> Linear:
    """Persistence as a function of the window: it undoes the scaling of the target's channel."""
    observed = train[np.isfinite(series.target[train])]
    scaled = series.rows[1 + observed, series.target_channel].astype(float)
    slope, intercept = np.polyfit(scaled, series.target[observed], 1)
    model = constant(series, intercept)
    model.kernel[series.target_channel] = slope
    return model
