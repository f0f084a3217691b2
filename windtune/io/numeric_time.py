"""Reads stamps that are written as numbers."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from windtune.arrays import Array
from windtune.io.dates import DAY, Stamps

_SERIAL_OF_1970 = 25569
_LARGEST = 1e20  # above any count of nanoseconds, and far from overflowing
PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def numbers_in(column: Any) -> Array:
    if pa.types.is_string(column.type):
        text = pc.replace_substring(pc.utf8_trim_whitespace(column), ",", ".")
        column = pc.if_else(
            pc.match_substring_regex(text, r"^\d+(\.\d*)?([eE][-+]?\d+)?$"), text, None
        )
    values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def day_numbers(year: Array, month: Array, day: Array) -> Array:
    valid = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("int64").astype("M8[M]")
    first, after = (m.astype("M8[D]").astype("int64") for m in (months, months + 1))
    return np.where(valid & (first + day <= after), first + day - 1, np.nan)


def _compact(values: Array) -> Array:
    """YYYYMMDD, with the hour, the minute and the second if there are digits for them."""
    digits = len(f"{np.nanmedian(values):.0f}")
    if digits not in (8, 10, 12, 14):
        return np.full(len(values), np.nan)
    whole = values * 10.0 ** (14 - digits)
    month, day, hour, minute, second = (whole // 10.0**power % 100 for power in (8, 6, 4, 2, 0))
    seconds = day_numbers(whole // 1e10, month, day) * DAY + hour * 3600 + minute * 60 + second
    return np.where((hour <= 24) & (minute < 60) & (second < 60), seconds, np.nan)


def from_number(values: Array, *, named: bool) -> Stamps | None:
    """Compact digits, seconds since 1970 or their fractions, or a spreadsheet's serial."""
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    if np.isfinite(seconds := _compact(values)).sum() >= 0.9 * len(known):
        return Stamps(seconds)
    if len(known) >= 10 and known.min() > 1e9 and np.isfinite(_compact(known + 2e11)).all():
        return Stamps(_compact(values + 2e11))  # YYMMDDHHMM
    middle, gaps = np.median(known), np.diff(np.unique(known))
    regular = len(gaps) > 2 and np.mean(np.isclose(gaps, np.median(gaps), rtol=0.05)) > 0.6
    for scale in PER_SECOND.values():
        if 3e8 < middle / scale < 4e9 and (named or (regular and np.median(gaps) > 1)):
            return Stamps(values / scale, np.zeros(len(values)))
    if 20_000 < middle < 70_000 and (named or (regular and np.median(gaps) < 1)):
        seconds = (values - _SERIAL_OF_1970) * DAY
        minutes = np.round(seconds / 60) * 60  # five decimals of a day are nearly a second
        return Stamps(minutes if np.nanmax(np.abs(seconds - minutes)) < 5 else seconds)
    return None
