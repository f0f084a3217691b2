"""Knows a column of hours, or of other parts of a day, by its values and under any name."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from windtune.arrays import Array
from windtune.io.dates import DAY
from windtune.io.numbers import tidy
from windtune.io.numeric_time import numbers_in
from windtune.io.periods import PERIODS_PER_DAY
from windtune.io.table import commonest

HOUR_WORDS = (
    "hours?|hrs?|hh|h|he|hb|stunde|std|uhr|heures?|horas?|ora|ore|uur|timme|tim|tunti|godzina|godz"
    "|hodina|óra|saat|час|година|ώρα|時|时|時間|时间|時刻|小时|시|시간|거래시간"
)
_CELL = re.compile(
    rf"(?:(?:{HOUR_WORDS}|kl|klo)[. ]*)?(\d{{1,4}})(?:[.h](\d\d)|\.0)?"
    r"(?: ?[-–] ?\d{1,4})? ?[^\W\d_]{0,4}\*?"
)
_MAX_SPELLINGS = 1500  # a day has 1,440 minutes
_COVERED = 0.8  # of a day's slots must be seen, and as large a share of them equally often


def day_counter(column: Any) -> Array:
    """The numbers in cells such as ``7``, ``0700 UTC``, ``HE07`` or ``07-08``; 07.30 is 730."""
    if not pa.types.is_string(column.type):
        return numbers_in(column)
    encoded = column.dictionary_encode()
    if len(encoded.dictionary) > _MAX_SPELLINGS:
        return np.full(len(column), np.nan)
    found = (_CELL.fullmatch(tidy(text).casefold()) for text in encoded.dictionary.to_pylist())
    numbers = [float(match[1] + (match[2] or "")) if match else np.nan for match in found]
    plain = numbers_in(encoded.dictionary)  # such as 7.00e+00
    return np.where(np.isnan(numbers), plain, numbers)[encoded.indices.to_numpy()]


def form_of(values: Array) -> str:
    """How a column that is known to count the day does so: ``hour``, ``hhmm`` or ``period``."""
    known = values[np.isfinite(values)]
    if not len(known) or np.quantile(known, 0.99) <= 25:
        return "hour"
    return "hhmm" if np.all(known % 100 < 60) and np.all(known % 5 == 0) else "period"


def runs_through_the_day(days: Array, values: Array) -> bool:
    """Whether the values cut each day into equal parts, and take them in turn."""
    known = np.isfinite(days + values)
    if known.mean() < _COVERED or np.any(values[known] % 1) or values[known].max() > 2400:
        return False
    distinct, form = np.unique(values[known]), form_of(values)
    if len(distinct) < 4:
        return False
    if form == "period":
        slots = min(PERIODS_PER_DAY, key=lambda count: abs(count - distinct[-1]))
        fits = distinct[0] == 1 and slots <= distinct[-1] <= slots * 25 / 24
    else:
        seconds = (
            distinct * 3600 if form == "hour" else distinct // 100 * 3600 + distinct % 100 * 60
        )
        step = commonest(np.diff(seconds))
        slots = DAY // step
        fits = DAY % step == 0 and seconds[0] <= step and seconds[-1] >= DAY - step
        fits = fits and seconds[-1] - seconds[0] >= DAY - step
    return bool(fits) and _in_turn(days[known], values[known], slots)


def runs_through_the_hour(hours: Array, values: Array) -> bool:
    """Whether the values are minutes, such as 0, 15, 30 and 45."""
    distinct = np.unique(values[np.isfinite(values)])
    even = len(distinct) > 1 and np.array_equal(distinct, np.arange(0, 60, 60 / len(distinct)))
    return even and _in_turn(hours, values, len(distinct))


def _in_turn(groups: Array, values: Array, slots: int) -> bool:
    counts = pd.DataFrame({"group": groups, "value": values}).value_counts()
    if counts.empty:
        return False
    fullest = counts.groupby(level="group").size().max()
    usual = counts.groupby(level="group").transform("median")
    return bool(fullest >= _COVERED * slots and np.mean(counts == usual) >= _COVERED)
