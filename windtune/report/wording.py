"""Numbers and names as the report writes them, and the templates of its pages."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jinja2

from windtune.data.cleaning import Column
from windtune.objectives.metrics import METRICS
from windtune.runtime.user_code import is_reference

LEAK_MARK = "These scores leak: a real forecast will be worse."
UNTESTED_NOTE = "† Not tested: it had not begun, or others added trials."

_MOST_DECIMALS = 5  # beyond that, an exponent is easier to read
_MODELS = {
    "network": "best single network",
    "arima": "ARIMA",
    "svr": "SVR",
    "knn": "KNN",
    "average": "average of baselines",
    "boosted_ridge": "trees on ridge's errors",
}


def number(value: Any, digits: int = 4) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "–"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    real = float(value)
    return f"{real:,.0f}" if 10**digits <= abs(real) < 1e12 else f"{real:.{digits}g}"


def mean_and_deviation(mean: float, deviation: float) -> str:
    """Both with the same decimals, which give the deviation two digits.

    >>> mean_and_deviation(247.123, 1.5), mean_and_deviation(247.123, math.nan)
    ('247.1 ± 1.5', '247.1')
    """
    if not deviation > 0:
        return f"{mean:#.4g}" if abs(mean) < 1000 else number(mean)  # 210.0, beside 208.7
    decimals = max(1 - math.floor(math.log10(deviation)), 0)
    if decimals > _MOST_DECIMALS:
        return f"{number(mean)} ± {number(deviation, 2)}"
    return f"{mean:,.{decimals}f} ± {deviation:,.{decimals}f}"


def difference(test: Mapping[str, Any]) -> str:
    """A test's estimate, with its interval if there were enough repeats for one."""
    estimate = number(test["difference"], 3)
    low = number(test["difference_low"], 3)
    if low == number(None):
        return estimate
    return f"{estimate} ({low} to {number(test['difference_high'], 3)})"


def setting(value: Any) -> str:
    """A parameter's value. None is a choice like any other, and no missing number."""
    return "None" if value is None else number(value, 3)


def percentages(shares: Sequence[float]) -> list[int]:
    """Whole percentages that add up to 100: the largest remainders are rounded up.

    >>> percentages([1 / 3, 1 / 3, 1 / 3])
    [34, 33, 33]
    """
    exact = [100 * share / sum(shares) for share in shares]
    whole = [math.floor(value) for value in exact]
    by_remainder = sorted(range(len(exact)), key=lambda place: whole[place] - exact[place])
    for place in by_remainder[: 100 - sum(whole)]:
        whole[place] += 1
    return whole


def p_value(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "–"
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


def interval_name(level: float) -> str:
    """It is not rounded, since no interval holds 100%.

    >>> interval_name(0.8), interval_name(0.999)
    ('80% interval', '99.9% interval')
    """
    return f"{100 * level:g}% interval"


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def sampler_name(name: str) -> str:
    """As a sentence has it."""
    return "TPE" if name == "tpe" else name


def model_name(key: str) -> str:
    """A model's name in words. A blend's further models of a kind are numbered, as ``ridge_2``."""
    kind, _, place = key.rpartition("_")
    if place.isdigit() and kind != "network" and kind in _MODELS:
        return f"{_MODELS[kind]} {place}"
    return _MODELS.get(key, key.replace("_seed_", " with seed ").replace("_", " "))


def column_label(column: Column) -> str:
    """``power (kW)``"""
    return f"{column.name} ({column.unit})" if column.unit not in column.name else column.name


def metric_label(name: str, unit: str) -> str:
    """``RMSE (kW)``"""
    if name not in METRICS:
        return name if is_reference(name) else "Objective value"
    metric = METRICS[name]
    if not metric.unit or ("target" in metric.unit and not unit):
        return metric.label
    return f"{metric.label} ({metric.unit.replace('target', unit)})"


def template(name: str, **filters: Callable[..., Any]) -> jinja2.Template:
    """A file of ``templates``, with these further filters. Whatever is put into it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("windtune.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {
        "number": number,
        "p": p_value,
        "difference": difference,
        "model": model_name,
        "sampler": sampler_name,
        **filters,
    }
    return environment.get_template(name)
