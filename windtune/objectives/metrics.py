"""Error measures, in the target's units. docs/reference/models.md defines them in words."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.errors import InputError, unknown_name
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast
from windtune.runtime import user_code

MAPE_FLOOR = 0.05
"""MAPE leaves out true values smaller than this share of the capacity."""
_VALUES_AT_ONCE = 20_000  # times 99 levels, this stays in the processor's cache

Scores = dict[str, float | None]
"""Metric name to value, in the target's units. ``None`` where a metric is undefined."""


@dataclass(frozen=True, kw_only=True)
class Actuals:
    """What forecasts are scored against. Each array but ``mask`` has a value for each target.

    Attributes:
        mask: (cases, leads), which of a forecast's values have a target.
        previous: The latest true value before each target.
        levels: Those of the quantiles that are scored.
        metric: The experiment's metric. If it is the user's own, it is scored beside ours.
    """

    mask: Array
    truth: Floats
    previous: Floats
    persistence: Floats
    capacity: Floats | float
    levels: Sequence[float] = ()
    metric: str = "rmse"

    @classmethod
    def at(
        cls,
        panel: Panel,
        cases: Cases,
        *,
        capacity: Floats,
        levels: Sequence[float] = (),
        share: Floats | float = 1.0,
        metric: str = "rmse",
    ) -> Self:
        """The targets of ``cases``, times ``share``. ``capacity`` has a value for each series."""
        case, place = np.nonzero(cases.mask)
        series, origins = cases.series[case], cases.origins[case]
        rows, share = (
            origins + cases.leads[place],
            np.broadcast_to(share, cases.mask.shape)[case, place],
        )
        return cls(
            mask=cases.mask,
            truth=share * panel.target[series, rows],
            previous=share * np.nan_to_num(panel.last[series, rows - 1]),
            persistence=share * np.nan_to_num(panel.last[series, origins]),
            capacity=capacity[series],
            levels=levels,
            metric=metric,
        )

    @property
    def large_enough(self) -> Array:
        return np.abs(self.truth) >= MAPE_FLOOR * np.abs(self.capacity)


def pinball_losses(forecast: Forecast, actuals: Actuals) -> Floats:
    """Each target's pinball loss, as a mean over the levels."""
    assert forecast.quantiles is not None
    counted = Forecast(
        forecast.point[actuals.mask][:, None], forecast.quantiles[actuals.mask][:, None]
    )
    levels, losses = np.array(actuals.levels), np.empty(len(actuals.truth))
    for start in range(0, len(losses), _VALUES_AT_ONCE):
        part = slice(start, start + _VALUES_AT_ONCE)
        errors = actuals.truth[part, None] - counted[part].at(actuals.levels)[:, 0]
        losses[part] = (errors @ levels - np.minimum(errors, 0).sum(axis=1)) / len(levels)
    return losses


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
    """A way to score forecasts.

    Attributes:
        formula: Of the point forecasts that have a target; None for the pinball loss.
        signed: Whether zero is best, so that a search minimises its size.
        absolute: Whether it measures absolute errors, for which the median is the best forecast.
    """

    label: str
    unit: Literal["target", "target²", "%", ""]
    direction: Literal["minimize", "maximize"]
    formula: Callable[[Floats, Actuals], Any] | None
    signed: bool = False
    absolute: bool = False

    def __call__(self, forecast: Forecast, actuals: Actuals) -> float:
        """The score: infinite or NaN where it is undefined."""
        with np.errstate(all="ignore"):
            if self.formula is None:
                return float(pinball_losses(forecast, actuals).mean())
            return float(self.formula(forecast.point[actuals.mask], actuals))

    def cost(self, forecast: Forecast, actuals: Actuals) -> float:
        """The score turned so that lower is better, and undefined is worst."""
        value = self(forecast, actuals)
        return self.value_of(abs(value) if self.signed else value) if np.isfinite(value) else np.inf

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


def score(forecast: Forecast, actuals: Actuals) -> Scores:
    """Every metric that applies, None where undefined, and the share of points MAPE left out."""
    has_quantiles = forecast.quantiles is not None and len(actuals.levels) > 0
    names = [name for name, metric in METRICS.items() if metric.formula or has_quantiles]
    names += [actuals.metric] if actuals.metric not in METRICS else []
    if not len(actuals.truth):
        return dict.fromkeys([*names, "mape_excluded"])
    values = {name: metric_named(name)(forecast, actuals) for name in names}
    values["mape_excluded"] = float(1 - actuals.large_enough.mean())
    return {name: value if np.isfinite(value) else None for name, value in values.items()}
