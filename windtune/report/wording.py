"""Numbers and names as the report writes them."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from windtune.data.cleaning import Column
from windtune.objectives.metrics import METRICS
from windtune.runtime.user_code import is_reference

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
    return "–" if value is None else "< 0.001" if value < 0.001 else f"{value:.3f}"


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
    shown = metric.unit.replace("target", unit) if unit or "target" not in metric.unit else ""
    return f"{metric.label} ({shown})" if shown else metric.label
