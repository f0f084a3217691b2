"""Tells codes for a missing value, such as 99 or -999.9, from readings that happen to equal one."""

import re
from collections.abc import Iterable
from typing import Literal

import numpy as np

from windtune.arrays import Array
from windtune.io.columns import kind_of, words
from windtune.io.hints import Hints

_VERSION_1_CODES = np.array(
    [
        *(99, 99.9, 999, 999.25, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999),
        *(6999, 7999, 32767, 32768, 65535),  # loggers' and integers' limits
    ]
)
_SIZES = np.array(
    [
        *_VERSION_1_CODES,
        *(99.99, 99.999, 999.999, 9999.999, 99999.9, 99999.99, 999999.9, 9999999, 99999999),
        *(8888, 9998, 2**31 - 1, 2**31, 2**32 - 1, 1e20, 1e30),
    ]
)
_SMALL_CODES = (-9.9, -9.99, -9.999)  # as likely a frost, so only where nothing else is negative
_CODES = (*_SIZES, *-_SIZES, -888, -7777, *_SMALL_CODES)
_FILL_VALUES = 1e36  # NetCDF's default and the largest 32-bit number lie above it
_PERCENT = re.compile(r"%|\b(percent|pct|avail\w*|humid\w*|rh)\b")  # these do reach 99
_MIN_OTHERS = 20  # fewer say little about a column's range
_BLOCK = 65_536  # rows that are searched at a time, so that a long column can be left early
_STRAYS = 0.01  # the share of a column's readings that may be spikes

Verdict = Literal["code", "unsure", "reading"]


class Codes:
    """Blanks the codes in one table's columns, and keeps what it found for `Table.how`.

    Args:
        given: The user's own codes, which turn the guessing off; or None.
        hints: An earlier file's codes are codes here too, and its readings are readings.
        warnings: Each blanked code, and each doubt, is added to it.
    """

    def __init__(self, given: Iterable[float] | None, hints: Hints, warnings: list[str]) -> None:
        self._given = None if given is None else list(given)
        self._hints, self._warnings = hints, warnings
        self._found: dict[str, list[float]] = {}
        self._real_up_to: dict[str, float] = {}

    @property
    def how(self) -> dict[str, object]:
        return {"missing_codes": self._found or None, "real_up_to": self._real_up_to or None}

    def blank(self, name: str, unit: str, values: Array, *, single_precision: bool = False) -> None:
        """Put NaN in place of each code in ``values``."""
        if single_precision and not self._hints.version_1:
            for code in {*_CODES, *(self._given or ())}:
                values[values == float(np.float32(code))] = code
        guessed = [] if self._given is not None else self._guess(name, unit, values)
        if guessed:
            self._found[name] = guessed
        earlier = self._hints.missing_codes.get(name, ())
        for code in dict.fromkeys([*(self._given or ()), *guessed, *earlier]):
            if (found := values == code).any():
                self._warnings.append(
                    f"{name}: {code:g} is read as missing ({found.sum():,} cells)."
                )
                values[found] = np.nan
        usual = _first_half(values)
        usual = usual[:: len(usual) // 2000 + 1]
        usual = np.sort(usual[np.isfinite(usual)])
        reach = usual[int(len(usual) * (1 - _STRAYS))] if len(usual) >= _MIN_OTHERS else 0
        if len(reached := _SIZES[1.2 * reach >= _SIZES]):
            self._real_up_to[name] = float(reached.max())

    def _guess(self, name: str, unit: str, values: Array) -> list[float]:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        codes = (*_VERSION_1_CODES, *-_VERSION_1_CODES) if self._hints.version_1 else _CODES
        present = [float(c) for c in codes if low <= c <= high and (values == c).any()]
        if self._hints.version_1:
            return [code for code in present if _is_code_in_version_1(values, code)]
        found = [float(value) for value in {low, high} if abs(value) > _FILL_VALUES]
        is_speed = unit in ("", "m/s") and kind_of(name, unit, values[:0]) == "speed"
        for code in present:
            if self._hints.repeated and 0 < code <= self._hints.real_up_to.get(name, 0):
                continue
            verdict = _judge(values, code, is_speed)
            if verdict == "code" and 0 < code < 100 and _PERCENT.search(f"{words(name)} {unit}"):
                verdict = "unsure"
            elif low == high and any(code in codes for codes in self._found.values()):
                verdict = "code"  # a sensor that is not fitted, marked as in the other columns
            if verdict == "code":
                found.append(code)
            elif verdict == "unsure" and not self._hints.repeated:
                self._warnings.append(
                    f"{name}: {code:g} is kept as a reading ({np.sum(values == code):,} cells), "
                    f"but may be a code for a missing value. If so, add --missing={code:g}."
                )
        return found


def _first_half(values: Array) -> Array:
    """So that the test period has no say in how the training period is read."""
    return values[: max(len(values) // 2, 100)]


def _has_nearby_readings(rows: Array, code: float, strays: float) -> bool:
    """Whether more readings than a few strays lie within a fifth of the code."""
    low, high = sorted((0.8 * code, 1.2 * code))
    found = 0
    for start in range(0, len(rows), _BLOCK):
        block = rows[start : start + _BLOCK]
        found += int(np.sum(~np.isin(np.abs(block[(block > low) & (block < high)]), _SIZES)))
        if found > max(strays, _MIN_OTHERS):
            return True
    return False


def _judge(values: Array, code: float, is_speed: bool) -> Verdict:
    at_code = values == code
    rows = values[: max(len(_first_half(values)), int(np.argmax(at_code)) + 100)]
    at_code = at_code[: len(rows)]
    count = np.count_nonzero(at_code)
    if code in _SMALL_CODES:
        alone = np.count_nonzero((rows < 0) & (rows > -99)) == count and np.any(rows >= 0)
        return "code" if count >= 3 and alone else "reading"
    strays = 1 + _STRAYS * (np.count_nonzero(np.isfinite(rows)) - count)
    if (
        code > -999
        and count < max(10, len(rows) / 100)
        and _has_nearby_readings(rows, code, strays)
    ):
        return "reading"  # the usual case, settled before the dearer tests
    # As a share of the code, so that 1 is the code, whatever its sign.
    others = rows[np.isfinite(rows) & ~at_code & ~np.isin(np.abs(rows), _SIZES)] / code
    near, close = int(np.sum(others > 0.5)), int(np.sum(others > 0.8))
    if code <= -999 and np.sum((others > 0.5) & (others < 1.5)) < 5:
        return "code"
    if len(others) < _MIN_OTHERS and not near:
        if is_speed or code < 0 or (count >= 10 and (code >= 999 or len(others))):
            return "code"
        return "unsure" if count >= 10 or (len(others) and code >= 999) else "reading"
    if not near or (near <= strays and (is_speed or count >= 3 * near)):
        return "code"
    # Readings climb to a plateau such as rated power, while a code begins and ends with a jump.
    edges = np.flatnonzero(np.diff(at_code))
    beside = rows[edges + at_code[edges]] / code
    beside = beside[np.isfinite(beside)]
    jumps = bool(len(beside)) and np.median(np.abs(beside - 1)) > 0.4
    if jumps and close <= strays and count >= 5 * max(close, 1) and len(np.unique(others)) >= 10:
        return "code"
    around = np.unique(others[np.abs(others - 1) < 0.1], return_counts=True)[1]
    stands_out = count >= max(10, len(rows) / 100, 10 * around.max(initial=0))
    inside = np.sum(others > 1) > strays
    return "unsure" if (stands_out and (jumps or inside)) or (jumps and near <= 2) else "reading"


def _is_code_in_version_1(values: Array, code: float) -> bool:
    values = _first_half(values)
    others = values[np.isfinite(values) & ~np.isin(np.abs(values), _VERSION_1_CODES)] / code
    if code <= -999:
        return int(np.sum((others > 0.5) & (others < 1.5))) < 5
    return len(others) >= _MIN_OTHERS and np.abs(others).max() < 0.5
