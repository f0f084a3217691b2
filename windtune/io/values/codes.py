"""Tells codes for a missing value, such as 99 or -999.9, from readings that happen to equal one."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from windtune.arrays import Array
from windtune.io.columns import kind_of, words
from windtune.io.plan import ReadingPlan

_SIZES = np.array(
    [
        *(99, 99.9, 99.99, 99.999, 999, 999.25, 999.9, 999.99, 999.999),
        *(8888, 9998, 9999, 9999.9, 9999.99, 9999.999, 99999, 99999.9, 99999.99),
        *(999999, 999999.9, 9999999, 99999999, 1e20, 1e30),
        *(6999, 7999, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1),  # loggers' limits
    ]
)
_SMALL_CODES = (-9.9, -9.99, -9.999)  # as likely a frost, so only where nothing else is negative
_CODES = (*_SIZES, *-_SIZES, -888, -7777, *_SMALL_CODES)
_FILL_VALUES = 1e36  # NetCDF's default and the largest 32-bit number lie above it
_PERCENT = re.compile(r"%|\b(percent|pct|avail\w*|humid\w*|rh)\b")  # these do reach 99
_MIN_OTHERS = 20  # fewer say little about a column's range
_STRAYS = 0.01  # the share of a column's readings that may be spikes


class Codes:
    """Blanks the codes in one table's columns, and keeps what it found for the plan.

    Args:
        given: The user's own codes, which turn the guessing off; or None.
        plan: An earlier file's codes are codes here too, and its readings are readings.
        warnings: Each blanked code is added to it.
    """

    def __init__(
        self, given: Iterable[float] | None, plan: ReadingPlan, warnings: list[str]
    ) -> None:
        self._given = None if given is None else list(given)
        self._plan = plan
        self._warnings = warnings
        self._found: dict[str, list[float]] = {}
        self._real_up_to: dict[str, float] = {}

    @property
    def answers(self) -> dict[str, Any]:
        """The fields of the plan that the columns so far have settled."""
        return {"missing_codes": self._found, "real_up_to": self._real_up_to}

    def blank(self, name: str, unit: str, values: Array, *, single_precision: bool = False) -> None:
        """Put NaN in place of each code in ``values``."""
        if single_precision:
            for code in {*_CODES, *(self._given or ())}:
                values[values == float(np.float32(code))] = code
        codes = self._given
        if codes is None:
            codes = self._guess(name, unit, values)
            if codes:
                self._found[name] = codes
        for code in dict.fromkeys([*codes, *self._plan.missing_codes.get(name, ())]):
            if (found := values == code).any():
                self._warnings.append(
                    f"{name}: {code:g} is read as missing ({found.sum():,} cells)."
                )
                values[found] = np.nan
        reach = 1.2 * _usual_maximum(values)
        reached = _SIZES[reach >= _SIZES]
        if len(reached):
            self._real_up_to[name] = float(reached.max())

    def _guess(self, name: str, unit: str, values: Array) -> list[float]:
        low = np.fmin.reduce(values)
        high = np.fmax.reduce(values)
        found = [float(value) for value in {low, high} if abs(value) > _FILL_VALUES]
        is_speed = unit in ("", "m/s") and kind_of(name, unit, values[:0]) == "speed"
        real_up_to = self._plan.real_up_to.get(name, 0)
        if _PERCENT.search(f"{words(name)} {unit}"):
            real_up_to = max(real_up_to, 100)
        for code in _CODES:
            if not low <= code <= high or 0 < code <= real_up_to or not (values == code).any():
                continue
            # A sensor that is not fitted is marked as in the other columns.
            not_fitted = low == high and any(code in codes for codes in self._found.values())
            if not_fitted or _is_code(values, code, is_speed):
                found.append(float(code))
        if not self._plan.time:  # a later file may be too short to show the readings' range
            found += [float(end) for end in (low, high) if _is_own_code(values, end)]
        return list(dict.fromkeys(found))


def _usual_maximum(values: Array) -> float:
    """How high the readings go, but for spikes; 0 if they are too few to tell."""
    usual = _first_half(values)
    usual = usual[:: len(usual) // 2000 + 1]
    usual = np.sort(usual[np.isfinite(usual)])
    return usual[int(len(usual) * (1 - _STRAYS))] if len(usual) >= _MIN_OTHERS else 0


def _first_half(values: Array) -> Array:
    """So that the test period has no say in how the training period is read."""
    return values[: max(len(values) // 2, 100)]


def _is_own_code(values: Array, end: float) -> bool:
    """Whether a column's lowest or highest value is a round one that no reading comes near.

    Loggers have codes of their own, such as -1000 or 5000. Rated power is round too, but readings
    climb to it.
    """
    if end == 0 or end % 100 != 0:
        return False
    at_end = values == end
    others = values[np.isfinite(values) & ~at_end]
    recurs = 10 <= at_end.sum() < len(others)
    return recurs and bool(np.all(others / end < 0.5)) and len(np.unique(others)) >= 100


def _is_code(values: Array, code: float, is_speed: bool) -> bool:
    """Whether a value stands apart from the column's readings.

    In doubt it is a code: a reading that is lost costs little, and a code that is kept misleads.
    """
    at_code = values == code
    rows = values[: max(len(_first_half(values)), int(np.argmax(at_code)) + 100)]
    at_code = at_code[: len(rows)]
    count = int(at_code.sum())
    if code in _SMALL_CODES:
        alone = np.count_nonzero((rows < 0) & (rows > -99)) == count and np.any(rows >= 0)
        return bool(count >= 3 and alone)
    strays = 1 + _STRAYS * (np.count_nonzero(np.isfinite(rows)) - count)
    # As a share of the code, so that 1 is the code, whatever its sign.
    others = rows[np.isfinite(rows) & ~at_code & ~np.isin(np.abs(rows), _SIZES)] / code
    if code <= -999 and np.sum((others > 0.5) & (others < 1.5)) < 5:
        return True
    near = int(np.sum(others > 0.5))
    if len(others) < _MIN_OTHERS and not near:
        signs = [count >= 10, code >= 999, len(others) > 0]  # in so few rows, it takes two
        return is_speed or code < 0 or sum(signs) >= 2
    if not near or (near <= strays and (is_speed or count >= 3 * near)):
        return True
    # Readings climb to a plateau such as rated power, while a code begins and ends with a jump.
    edges = np.flatnonzero(np.diff(at_code))
    beside = rows[edges + at_code[edges]] / code
    beside = beside[np.isfinite(beside)]
    if not len(beside) or np.median(np.abs(beside - 1)) <= 0.4:
        return False
    close = int(np.sum(others > 0.8))
    is_isolated = close <= strays and count >= 5 * max(close, 1) and len(np.unique(others)) >= 10
    _, neighbours = np.unique(others[np.abs(others - 1) < 0.1], return_counts=True)
    stands_out = count >= max(10, len(rows) / 100, 10 * neighbours.max(initial=0))
    return bool(is_isolated or stands_out or near <= 2)
