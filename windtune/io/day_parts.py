"""Adds the time of day to a date, from columns of hours, minutes or numbered periods."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import words
from windtune.io.dates import DAY, Stamps
from windtune.io.hints import Hints
from windtune.io.long_form import is_identifier, is_lead
from windtune.io.numbers import sample_of
from windtune.io.numeric_time import numbers_in
from windtune.io.options import Reading
from windtune.io.periods import PERIODS_PER_DAY, period_stamps
from windtune.io.table import Cells
from windtune.io.time_of_day import (
    HOUR_WORDS,
    day_counter,
    form_of,
    runs_through_the_day,
    runs_through_the_hour,
)

_TIMELY = re.compile(rf"\b({HOUR_WORDS}|time|period\w*|interval\w*|sp|utc)\b")
_INTERVAL = re.compile(r"\b(interval\w*|period\w*|quarter|quart[oa]?|cuarto|viertelstunde|qh)\b")


class DayParts:
    """The columns of one table that count the parts of a day.

    Args:
        named: The column of each part that is known by its name, such as ``hour``.
        free: The columns that may still turn out to be one.
    """

    def __init__(
        self, cells: Cells, named: dict[str, str], free: list[str], options: Reading, hints: Hints
    ) -> None:
        self._cells, self._named, self._options, self._hints = cells, named, options, hints
        taken = {words(name) for name in (options.series_column, options.lead) if name}
        self._free = [name for name in free if words(name) not in taken]
        self.how: dict[str, object] = {}

    def added_to(self, days: Stamps) -> tuple[Stamps, list[str]]:
        """The stamps, and the columns that were added to ``days``."""
        plain = (n for n in self._free if re.fullmatch("time|hhmm|uhrzeit", words(n)))
        if "period" in self._named and "hour" not in self._named:
            name, form = self._named["period"], "period"
            values = self._values(name)
        elif hour := self._named.get("hour") or next(plain, None):
            name, values = hour, self._values(hour)
            form = "hhmm" if np.nansum(values >= 100) >= np.isfinite(values).sum() / 2 else "hour"
        elif found := self.unnamed(days.seconds):
            name, values = found, day_counter(self._cells.columns[found])
            form = form_of(values)
            self._voice_doubt(name, values, form)
        else:
            return days, []
        if not np.isfinite(values).any():
            raise InputError(
                f"{name!r} holds no times of day. Name the time's columns with --time."
            )
        if name in self._hints.time and self._hints.repeated and np.nanmax(values) < 100:
            form = self._hints.time_of_day or form  # the first rows of a day fit any form
        self.how["time_of_day"] = form
        if self._says_utc(name):
            days = replace(days, offset=np.zeros(len(values)))
        if form == "period":
            return self._periods(days, values), [name]
        return self._hours(days, values, form, name)

    def unnamed(self, days: Array) -> str | None:
        """The column that counts the day, though its name does not say so."""
        if self._hints.version_1:
            return None
        told = self._free if self._options.time else self._hints.time
        if name := next((name for name in told if name in self._free), None):
            return name
        if len(np.unique(days[:2000])) == len(days[:2000]) == len(days):
            return None
        names = (name for name in self._free if not is_identifier(name) and not is_lead(name))
        for name in sorted(names, key=lambda name: not _TIMELY.search(words(name))):
            column = self._cells.columns[name]
            may_count = np.mean(day_counter(column[:200]) % 1 == 0) > 0.5
            if may_count and runs_through_the_day(days, day_counter(column)):
                if self._is_chosen_from(name, days):
                    continue
                return name
        return None

    def _is_chosen_from(self, name: str, days: Array) -> bool:
        """Whether the user asks for a series, and only this column could number them."""
        if self._options.series in (None, "all") or _TIMELY.search(words(name)):
            return False
        rows = pd.DataFrame({"day": days, "number": day_counter(self._cells.columns[name])})
        return bool(rows.duplicated().mean() < 0.1)

    def _values(self, name: str) -> Array:
        values = numbers_in(self._cells.columns[name])
        if self._hints.version_1 or np.isfinite(values).all():
            return values
        return np.where(np.isnan(values), day_counter(self._cells.columns[name]), values)

    def _says_utc(self, name: str) -> bool:
        column = self._cells.columns[name]
        sample = sample_of(column, 20) if pa.types.is_string(column.type) else []
        return bool(sample) and all(re.search(r"(?i)(utc|gmt|z)$", cell) for cell in sample)

    def _voice_doubt(self, name: str, values: Array, form: str) -> None:
        settled = self._options.time or name in self._hints.time or _TIMELY.search(words(name))
        if not settled and form != "hhmm" and np.nanmin(values) == 1:
            self._cells.warnings.append(
                f"{name!r} is read as the {form} of the day. If it numbers series instead, name "
                "it with --series-column."
            )

    def _periods(self, days: Stamps, number: Array) -> Stamps:
        per_day = min(PERIODS_PER_DAY, key=lambda count: abs(count - np.nanmax(number)))
        if self._hints.version_1:
            return replace(days, seconds=days.seconds + (number - 1) * DAY / per_day)
        usual = np.nanquantile(number, 0.99, method="higher")  # a broken cell has no say
        per_day = next((n for n in PERIODS_PER_DAY if usual <= n * 25 / 24), per_day)
        per_day = max(per_day, self._hints.periods_per_day or 0)
        self.how["periods_per_day"] = per_day
        from_zero = np.sum(number == 0) > np.sum(number == per_day)
        zone, warnings = self._options.timezone, self._cells.warnings
        return period_stamps(days, number + from_zero, per_day, zone=zone, warnings=warnings)

    def _hours(self, days: Stamps, hours: Array, form: str, name: str) -> tuple[Stamps, list[str]]:
        if form == "hhmm":
            hours = hours // 100 + hours % 100 / 60
        elif np.nanmax(hours) <= 1 and np.nansum(hours % 1):
            hours = hours * 24  # a spreadsheet's share of the day
        seconds = days.seconds + np.where(hours <= 24, hours, np.nan) * 3600
        if "minute" not in self._named and (interval := self._intervals(seconds, name)):
            number = numbers_in(self._cells.columns[interval])
            return self._hours_in_parts(days, hours, number), [name, interval]
        minute = self._named.get("minute") or self._unnamed_minutes(seconds, name)
        finer = {c: n for c, n in ((minute, 60), (self._named.get("second"), 1)) if c}
        for column, length in finer.items():
            values = numbers_in(self._cells.columns[column])
            seconds = seconds + np.where(values <= 60, values, np.nan) * length
        counted = np.nanmin(hours) >= 1 and not np.nansum(hours % 1) and np.nanmax(hours) >= 24
        if counted and not finer and not self._hints.version_1:
            zone, warnings = self._options.timezone, self._cells.warnings
            return period_stamps(days, hours, 24, zone=zone, warnings=warnings, ending=True), [name]
        return replace(days, seconds=seconds), [name, *finer]

    def _intervals(self, hours: Array, hour_column: str) -> str | None:
        """The column that numbers the parts of each hour from 1, as markets do."""
        names = [n for n in (*self._free, *self._named.values()) if _INTERVAL.search(words(n))]
        for name in (name for name in names if name != hour_column and not self._hints.version_1):
            number = numbers_in(self._cells.columns[name])
            parts = np.fmax.reduce(number)
            if name in self._hints.time and self._hints.periods_per_day:
                return name
            if parts in (2, 4, 6, 12) and runs_through_the_hour(hours, (number - 1) * 60 / parts):
                return name
        return None

    def _hours_in_parts(self, days: Stamps, hours: Array, number: Array) -> Stamps:
        per_day = self._hints.periods_per_day or 24 * int(np.nanmax(number))
        first_hour = self._hints.first_hour
        if first_hour is None:
            first_hour = int(np.nanmin(hours) >= 1 and np.nanmax(hours) >= 24)
        self.how |= {"periods_per_day": per_day, "first_hour": first_hour}
        periods = (hours - first_hour) * per_day / 24 + number
        zone, warnings = self._options.timezone, self._cells.warnings
        return period_stamps(days, periods, per_day, zone=zone, warnings=warnings)

    def _unnamed_minutes(self, hours: Array, hour_column: str) -> str | None:
        names = [n for n in self._free if n != hour_column and not is_lead(n)]
        told = names if self._options.time else self._hints.time
        if self._hints.version_1:
            return None
        if name := next((n for n in told if n in names), None):
            return name
        if np.mean(np.diff(hours, prepend=0) == 0) < 0.4:
            return None
        columns = self._cells.columns
        even = (n for n in names if np.all(numbers_in(columns[n][:200]) % 5 == 0))
        return next((n for n in even if runs_through_the_hour(hours, numbers_in(columns[n]))), None)
