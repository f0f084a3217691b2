"""The levels of quantiles, as users give them and as columns are named after them."""

import re
from typing import Any

import numpy as np

from windtune.errors import InputError
from windtune.models.quantiles import ANCHORS

LOWEST_LEVEL = ANCHORS[0]
HIGHEST_LEVEL = ANCHORS[-1]
WIDEST_INTERVAL = round(HIGHEST_LEVEL - LOWEST_LEVEL, 10)
_MAX_COUNT = round(1 / LOWEST_LEVEL) - 1  # more evenly spaced levels would begin below the lowest
_MAX_LEVELS = 999
_DIGITS = 6
_ROUNDING_ERROR = 4e-8  # of a level that was computed in single precision


def count_or_levels(given: Any) -> int | list[float]:
    """A number of quantiles, or their levels in rising order, from text or from numbers.

    >>> count_or_levels(np.arange(0.1, 0.35, 0.1))
    [0.1, 0.2, 0.3]
    """
    if isinstance(given, np.integer) or (isinstance(given, str) and given.strip().isdecimal()):
        given = int(given)
    if type(given) is int and 1 <= given <= _MAX_COUNT:
        return given
    parts = given.split(",") if isinstance(given, str) else np.ravel(given).tolist()
    try:
        levels = sorted({_as_meant(float(part)) for part in parts})
    except (TypeError, ValueError):
        levels = []
    if not 0 < len(levels) <= _MAX_LEVELS or not all(0 < level < 1 for level in levels):
        raise InputError(
            f"Give a number of quantiles from 1 to {_MAX_COUNT}, or their levels, each between "
            f"0 and 1, such as [0.1, 0.5, 0.9]; not {given!r}."
        )
    if levels[0] < LOWEST_LEVEL or levels[-1] > HIGHEST_LEVEL:
        raise InputError(
            f"The levels of quantiles must be from {LOWEST_LEVEL} to {HIGHEST_LEVEL}, since the "
            "models do not learn what is rarer than that."
        )
    return levels


def _as_meant(level: float) -> float:
    rounded = round(level, _DIGITS)
    return rounded if abs(rounded - level) < _ROUNDING_ERROR and 0 < rounded < 1 else level


def levels_of(quantiles: int | list[float]) -> list[float]:
    """The levels that the result of `count_or_levels` stands for."""
    if isinstance(quantiles, int):
        return [round(k / (quantiles + 1), 10) for k in range(1, quantiles + 1)]
    return quantiles


def column_of(level: float) -> str:
    """Such as ``q0.1``."""
    return f"q{np.format_float_positional(level)}"


def level_in(column: str) -> float | None:
    """The inverse of `column_of`; None for any other column."""
    return float(column[1:]) if re.fullmatch(r"q0\.\d+", column) else None
