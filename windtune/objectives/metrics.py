"""Error measures, in the target's units. docs/reference/models.md defines them in words."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from windtune.arrays import Array
from windtune.errors import InputError, unknown_name
from windtune.models.plain import Floats
from windtune.runtime import user_code

MAPE_FLOOR = 0.05
"""MAPE leaves out true values smaller than this share of the capacity."""

Scores = dict[str, float | None]
"""Metric name to value, in the target's units. ``None`` where a metric is undefined."""


class UndefinedMetric(InputError):
    """The metric of a sound forecast is not a finite number."""


@dataclass(frozen=True, kw_only=True)
class Actuals:
    """What a metric's formula compares forecasts with. Each array has a value for each forecast.

    Attributes:
        truth: What was measured.
        previous: The latest true value before that.
        persistence: The latest true value at the time of issue.
        capacity: That of the forecast's series.
    """

    truth: Floats
    previous: Floats
    persistence: Floats
    capacity: Floats

    @property
    def large_enough(self) -> Array:
        """Which values count for the MAPE."""
        return np.abs(self.truth) >= MAPE_FLOOR * np.abs(self.capacity)


def pinball_loss(quantiles: Floats, truth: Floats, levels: Sequence[float]) -> Floats:
    """Each true value's loss, as a mean over the ``levels``: the last axis of ``quantiles``."""
    errors = truth[..., None] - quantiles
    # The loss is level * error, less the error itself where that is negative.
    return (errors @ np.array(levels) - np.minimum(errors, 0).sum(axis=-1)) / len(levels)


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
    """A way to score forecasts. A new one is an entry in `METRICS`.

    Attributes:
        formula: Of the point forecasts ``f`` and their `Actuals` ``a``; None for the pinball loss.
        signed: Whether zero is best, so that a search minimises its size.
        absolute: Whether it measures absolute errors, for which the median is the best forecast.
    """

    label: str
    unit: Literal["target", "target²", "%", ""]
    direction: Literal["minimize", "maximize"]
    formula: Callable[[Floats, Actuals], Any] | None
    signed: bool = False
    absolute: bool = False

    def cost_of(self, score: float) -> float:
        """The score turned so that lower is better, and undefined is worst."""
        if not np.isfinite(score):
            return np.inf
        return self.value_of(abs(score) if self.signed else score)

    def value_of(self, cost: float) -> float:
        """The value that a search moves in `direction`, from a cost; and the other way round."""
        return cost if self.direction == "minimize" else -cost


METRICS = {
    "rmse": Metric("RMSE", "target", "minimize", _rmse),
    "mse": Metric("MSE", "target²", "minimize", _mse),
    "mae": Metric("MAE", "target", "minimize", _mae, absolute=True),
    "medae": Metric(
        "Median absolute error",
        "target",
        "minimize",
        lambda f, a: np.median(np.abs(f - a.truth)),
        absolute=True,
    ),
    "mape": Metric("MAPE", "%", "minimize", _mape, absolute=True),
    "nmae": Metric(
        "NMAE",
        "%",
        "minimize",
        lambda f, a: 100 * np.mean(np.abs(f - a.truth) / a.capacity),
        absolute=True,
    ),
    "r2": Metric("R²", "", "maximize", _r2),
    "explained_variance": Metric(
        "Explained variance", "", "maximize", lambda f, a: 1 - np.var(f - a.truth) / np.var(a.truth)
    ),
    "nse": Metric("NSE", "", "maximize", _r2),  # Nash and Sutcliffe's name for the same number
    "mbe": Metric(
        "Mean bias", "target", "minimize", lambda f, a: np.mean(f - a.truth), signed=True
    ),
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
    "pinball": Metric("Pinball loss", "target", "minimize", None),
}


def metric_named(name: str) -> Metric:
    """One of `METRICS`, or a user's ``module:function``, which is imported only to score."""
    if user_code.is_reference(name):
        formula = functools.partial(_own_formula, user_code.checked_reference(name))
        return Metric(name, "", "minimize", formula)
    if name not in METRICS:
        raise unknown_name("metric", name, [*METRICS, "module:function"])
    return METRICS[name]


def _own_formula(reference: str, forecast: Floats, actuals: Actuals) -> float:
    function = user_code.load(reference)
    try:
        value = function(actuals.truth.astype(float), forecast.astype(float))  # copies
    except Exception as error:
        cause = user_code.described(error)
        raise InputError(f"The metric {reference} raised an error: {cause}") from error
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiub":
        found = f"an array of {np.shape(value)}" if np.ndim(value) else repr(value)
        raise InputError(
            f"The metric {user_code.defined_at(reference)} must return one number, and not {found}."
        )
    return float(value)
