"""Adds the time of day to a date, from columns of hours, minutes or numbered periods."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import HOUR_WORDS, is_identifier, is_lead, words
from windtune.io.durations import DAY
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.table import Cells, commonest
from windtune.io.times.periods import PERIODS_PER_DAY, period_stamps, runs_as_time
from windtune.io.times.stamps import Stamps
from windtune.io.values.numbers import numbers_in, sample_of, tidy

_TIMELY = re.compile(rf"\b({HOUR_WORDS}|time|period\w*|interval\w*|sp|utc)\b")
_INTERVAL = re.compile(r"\b(interval\w*|period\w*|quarter|quart[oa]?|cuarto|viertelstunde|qh)\b")
_COUNTER = re.compile(
    rf"(?:(?:{HOUR_WORDS}|kl|klo)[. ]*)?(\d{{1,4}})(?:[.h](\d\d)|\.0)?"
    r"(?: ?[-–] ?\d{1,4})? ?[^\W\d_]{0,4}\*?"
)
_MAX_SPELLINGS = 1500  # a day has 1,440 minutes
_COVERED = 0.8  # of a day's slots must be seen, and as large a share of them equally often


class DayParts:
    """The columns of one table that count the parts of a day.

    Args:
        cells: The table. What is found is noted in its plan.
        options: How to read it.
        plan: What an earlier file has settled.
        named: The column of each part that is known by its name, such as ``hour``.
        free: The columns that may still turn out to be one.
        told: The time's columns, if the user or the plan names them. No other is then guessed.
    """

    def __init__(
        self,
        cells: Cells,
        options: Reading,
        plan: ReadingPlan,
        *,
        named: dict[str, str],
        free: list[str],
        told: list[str],
    ) -> None:
        self._cells = cells
        self._options = options
        self._plan = plan
        self._named = named
        self._told = told
        taken = {words(name) for name in (options.series_column, options.lead) if name}
        self._free = [name for name in free if words(name) not in taken]

    def added_to(self, days: Stamps) -> tuple[Stamps, list[str]]:
        """The stamps, and the columns that were added to ``days``."""
        plain = (name for name in self._free if re.fullmatch("time|hhmm|uhrzeit", words(name)))
        if "period" in self._named and "hour" not in self._named:
            name = self._named["period"]
            values = self._values(name)
            form = "period"
        elif name := self._named.get("hour") or next(plain, ""):
            values = self._values(name)
            form = "hhmm" if np.sum(values >= 100) >= np.isfinite(values).sum() / 2 else "hour"
        elif name := self.unnamed(days.seconds) or "":
            values = day_counter(self._cells.columns[name])
            form = _form_of(values)
        else:
            return days, []
        if not np.isfinite(values).any():
            raise InputError(
                f"{name!r} holds no times of day. Name the time's columns with --time."
            )
        if name in self._plan.time and np.nanmax(values) < 100:
            form = self._plan.time_of_day or form  # the first rows of a day fit any form
        self._cells.note(time_of_day=form)
        if self._all_match(name, r"(?i)(utc|gmt|z)$"):
            days = replace(days, offset=np.zeros(len(values)))
        if self._all_match(name, r"\d ?[-–] ?\d"):
            days = replace(days, starts=True)
        if form == "period":
            return self._periods(days, values), [name]
        if form == "hhmm":
            values = values // 100 + values % 100 / 60
        elif np.nanmax(values) <= 1 and np.nansum(values % 1):
            values = values * 24  # a spreadsheet's share of the day
        return self._hours(days, values, name)

    def unnamed(self, days: Array) -> str | None:
        """The column that counts the day, though its name does not say so."""
        if self._told:
            return next((name for name in self._told if name in self._free), None)
        if len(np.unique(days[:2000])) == len(days):
            return None
        names = (name for name in self._free if not is_identifier(name) and not is_lead(name))
        for name in sorted(names, key=lambda name: not _TIMELY.search(words(name))):
            column = self._cells.columns[name]
            may_count = np.mean(day_counter(column[:200]) % 1 == 0) > 0.5
            if not may_count or not _runs_through_the_day(days, day_counter(column)):
                continue
            if _TIMELY.search(words(name)) or not self._numbers_series(name, days):
                return name
        return None

    def _numbers_series(self, name: str, days: Array) -> bool:
        """Whether a column such as 1 to 24 numbers turbines, and not hours."""
        rows = pd.DataFrame({"day": days, "number": day_counter(self._cells.columns[name])})
        if rows.duplicated().mean() >= 0.1:
            return False  # some other column tells series apart
        if self._options.series not in (None, "all"):
            return True
        verdicts = set()
        for other in set(self._free) - {name}:
            rows["value"] = numbers_in(self._cells.columns[other])
            by_day = rows.pivot_table("value", index="day", columns="number")
            verdicts.add(runs_as_time(by_day.to_numpy()))
        if verdicts <= {None} and rows["number"].min() == 1:
            self._cells.remarks.append(
                f"{name!r} is read as the time of day. If it numbers series instead, name it with "
                "--series-column."
            )
        return False in verdicts and True not in verdicts

    def _values(self, name: str) -> Array:
        values = numbers_in(self._cells.columns[name])
        if np.isfinite(values).all():
            return values
        return np.where(np.isnan(values), day_counter(self._cells.columns[name]), values)

    def _all_match(self, name: str, pattern: str) -> bool:
        column = self._cells.columns[name]
        sample = sample_of(column, 20) if pa.types.is_string(column.type) else []
        return bool(sample) and all(re.search(pattern, cell) for cell in sample)

    def _in_periods(
        self, days: Stamps, number: Array, per_day: int, *, ending: bool = False
    ) -> Stamps:
        zone = self._options.timezone
        warnings = self._cells.warnings
        return period_stamps(days, number, per_day, zone=zone, warnings=warnings, ending=ending)

    def _periods(self, days: Stamps, number: Array) -> Stamps:
        usual = np.nanquantile(number, 0.99, method="higher")  # a broken cell has no say
        roomy = [count for count in PERIODS_PER_DAY if usual <= count * 25 / 24]
        per_day = min(roomy, default=PERIODS_PER_DAY[-1])
        per_day = max(per_day, self._plan.periods_per_day or 0)
        self._cells.note(periods_per_day=per_day)
        if np.sum(number == 0) > np.sum(number == per_day):
            number = number + 1  # they are numbered from 0
        return self._in_periods(days, number, per_day)

    def _hours(self, days: Stamps, hours: Array, name: str) -> tuple[Stamps, list[str]]:
        seconds = days.seconds + np.where(hours <= 24, hours, np.nan) * 3600
        if "minute" not in self._named and (interval := self._intervals(seconds, name)):
            number = numbers_in(self._cells.columns[interval])
            return self._hours_in_parts(days, hours, number), [name, interval]
        minute = self._named.get("minute") or self._unnamed_minutes(seconds, name)
        finer = []
        for column, length in ((minute, 60), (self._named.get("second"), 1)):
            if column:
                values = numbers_in(self._cells.columns[column])
                seconds = seconds + np.where(values <= 60, values, np.nan) * length
                finer.append(column)
        if _from_1_to_24(hours) and not np.nansum(hours % 1) and not finer:
            return self._in_periods(days, hours, 24, ending=True), [name]
        return replace(days, seconds=seconds), [name, *finer]

    def _intervals(self, hours: Array, hour_column: str) -> str | None:
        """The column that numbers the parts of each hour from 1, as markets do."""
        for name in (*self._free, *self._named.values()):
            if name == hour_column or not _INTERVAL.search(words(name)):
                continue
            if name in self._plan.time and self._plan.periods_per_day:
                return name
            number = numbers_in(self._cells.columns[name])
            parts = np.fmax.reduce(number)
            if parts in (2, 4, 6, 12) and _runs_through_the_hour(hours, (number - 1) * 60 / parts):
                return name
        return None

    def _hours_in_parts(self, days: Stamps, hours: Array, number: Array) -> Stamps:
        per_day = self._plan.periods_per_day or 24 * int(np.nanmax(number))
        first_hour = self._plan.first_hour
        if first_hour is None:
            first_hour = int(_from_1_to_24(hours))
        self._cells.note(periods_per_day=per_day, first_hour=first_hour)
        return self._in_periods(days, (hours - first_hour) * per_day / 24 + number, per_day)

    def _unnamed_minutes(self, hours: Array, hour_column: str) -> str | None:
        names = [name for name in self._free if name != hour_column and not is_lead(name)]
        if told := [name for name in self._told if name in names]:
            return told[0]
        if np.mean(np.diff(hours, prepend=0) == 0) < 0.4:
            return None  # an hour has only one row
        for name in names:
            column = self._cells.columns[name]
            may_count = np.all(numbers_in(column[:200]) % 5 == 0)
            if may_count and _runs_through_the_hour(hours, numbers_in(column)):
                return name
        return None


def day_counter(column: Any) -> Array:
    """The numbers in cells such as ``7``, ``0700 UTC``, ``HE07`` or ``07-08``; 07.30 is 730."""
    if not pa.types.is_string(column.type):
        return numbers_in(column)
    encoded = column.dictionary_encode()
    if len(encoded.dictionary) > _MAX_SPELLINGS:
        return numbers_in(column)
    found = (_COUNTER.fullmatch(tidy(text).casefold()) for text in encoded.dictionary.to_pylist())
    numbers = [float(match[1] + (match[2] or "")) if match else np.nan for match in found]
    plain = numbers_in(encoded.dictionary)  # such as 7.00e+00
    return np.where(np.isnan(numbers), plain, numbers)[encoded.indices.to_numpy()]


def _from_1_to_24(hours: Array) -> bool:
    return bool(np.nanmin(hours) >= 1 and np.nanmax(hours) >= 24)


def _form_of(values: Array) -> str:
    """How a column that is known to count the day does so: ``hour``, ``hhmm`` or ``period``."""
    known = values[np.isfinite(values)]
    if not len(known) or np.quantile(known, 0.99) <= 25:
        return "hour"
    return "hhmm" if np.all(known % 100 < 60) and np.all(known % 5 == 0) else "period"


def _runs_through_the_day(days: Array, values: Array) -> bool:
    """Whether the values cut each day into equal parts, and take them in turn."""
    known = np.isfinite(days + values)
    if known.mean() < _COVERED or np.any(values[known] % 1) or values[known].max() > 2400:
        return False
    distinct = np.unique(values[known])
    if len(distinct) < 4:
        return False
    form = _form_of(values)
    if form == "period":
        slots = min(PERIODS_PER_DAY, key=lambda count: abs(count - distinct[-1]))
        fits = distinct[0] == 1 and slots <= distinct[-1] <= slots * 25 / 24
    else:
        seconds = distinct * 3600
        if form == "hhmm":
            seconds = distinct // 100 * 3600 + distinct % 100 * 60
        step = commonest(np.diff(seconds))
        if step <= 0:
            return False
        slots = DAY // step
        fits = DAY % step == 0 and seconds[0] <= step and seconds[-1] - seconds[0] >= DAY - step
    return bool(fits) and _in_turn(days[known], values[known], slots)


def _runs_through_the_hour(hours: Array, values: Array) -> bool:
    """Whether the values are minutes, such as 0, 15, 30 and 45."""
    distinct = np.unique(values[np.isfinite(values)])
    even = len(distinct) > 1 and np.array_equal(distinct, np.arange(0, 60, 60 / len(distinct)))
    return even and _in_turn(hours, values, len(distinct))


def _in_turn(groups: Array, values: Array, slots: int) -> bool:
    """Whether some group has most of its ``slots``, and each group has its own equally often."""
    counts = pd.DataFrame({"group": groups, "value": values}).value_counts()
    if counts.empty:
        return False
    fullest = counts.groupby(level="group").size().max()
    usual = counts.groupby(level="group").transform("median")
    return bool(fullest >= _COVERED * slots and np.mean(counts == usual) >= _COVERED)
