"""Finds the columns that hold the time, and puts them together."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import ISSUE_WORDS, TIME_WORDS, find_all, words
from windtune.io.durations import DAY
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.table import Cells, commonest
from windtune.io.times.day_parts import DayParts, day_counter
from windtune.io.times.numeric import (
    PER_SECOND,
    coarse_stamps,
    first_days,
    from_number,
    month_columns,
    months_in,
)
from windtune.io.times.stamps import (
    CLOCK_CHANGE,
    Stamps,
    day_numbers,
    first_day,
    from_days_of_year,
    parse_format,
    rounds,
)
from windtune.io.times.text import clock, is_date, parse_text, with_clocks
from windtune.io.values.numbers import numbers_in, sample_of

_BOOKKEEPING = re.compile(
    r"\b(creat|updat|modif|insert|load|ingest|retriev|export)(ed|e|ied|ion)?\b"
)
_OTHER_MEANINGS = {"min", "mn", "mi", "mm", "h", "he", "mo", "sec", "tag", "period"}
# The direction of the wind in synoptic reports, relative humidity in French, and sunshine.
_LARGEST = {"dd": 31, "hr": 25, "ss": 60}
_PARTS = {
    "year": "year|yr|yy|yyyy|jahr|annee|année|ano|año",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "day": "day|dd|dy|date|tag|jour|dia|día|day of month",
    "day of year": "doy|day of year|julian day|jday",
    "hour": "hour|hr|hh|h|hour ending|he|stunde|heure|hora",
    "minute": "minute|min|mn|mi|mm|mm 2",
    "period": "period|settlement period|trading period",
    "second": "second|sec|ss",
}
# These count only in a table that has no column of dates. Beside one, they are inputs.
_FURTHER_PARTS = {
    "year": "anno|jaar|år|rok|vuosi|yıl|год|年|년|연도",
    "month": "mês|mese|maand|månad|måned|miesiąc|месяц|月|월",
    "day": "giorno|dag|dzień|день|日|일",
}

Found = tuple[Stamps, list[str]]
"""The stamps, and the columns that they are from."""


class TimeFinder:
    """Finds the columns that tell the time, and reads them.

    Attributes:
        dates: The columns that hold whole dates. There may be several, as in weather runs.
        spent: All columns that tell some time, and so are no measurements.
    """

    def __init__(self, cells: Cells, options: Reading, plan: ReadingPlan) -> None:
        self._cells = cells
        self._options = options
        self._plan = plan
        self._names = list(cells.columns)
        self._told: list[str] = []  # the time's columns, if the user or the plan names them
        if options.time:
            self._names = self._told = find_all(options.time, cells.columns)
        elif set(plan.time) <= cells.columns.keys():
            self._told = plan.time
        self.dates = [name for name in self._names if self._holds_dates(name)]
        self._clocks = [name for name in self._names if self._holds(name, _is_clock)]
        self.spent = [*self.dates, *self._clocks]
        self._parts = self._named_parts()
        self.spent += self._parts.values()

    def find(self) -> Found:
        """The stamps, from the first of the ways to write them that fits."""
        if self._options.time_format:
            return self._in_format(self._options.time_format)
        if self.dates:
            name = self._best_date()
            return self._with_time_of_day(self.of_column(name), [name])
        return (
            self._from_parts()
            or self._from_numbers()
            or self._from_unnamed_parts()
            or self._from_months()
            or self._from_start_date()
        )

    def of_column(self, name: str) -> Stamps:
        """The stamps in one of `dates`."""
        column = self._cells.columns[name]
        if pa.types.is_timestamp(column.type):
            seconds = numbers_in(column.cast(pa.int64())) / PER_SECOND[column.type.unit]
            return Stamps(seconds, offset=np.zeros(len(seconds)) if column.type.tz else None)
        if not self._holds_dates(name):
            stamps = from_number(numbers_in(column), named=True)
            return stamps or Stamps(np.full(len(column), np.nan))
        return parse_text(
            column, self._options, self._plan, has_time_beside=lambda: self._has_time_beside(name)
        )

    def _holds(self, name: str, test: Callable[[str], bool]) -> bool:
        column = self._cells.columns[name]
        sample = sample_of(column, 40) if pa.types.is_string(column.type) else []
        return sum(map(test, sample)) > len(sample) / 2

    def _holds_dates(self, name: str) -> bool:
        is_typed = pa.types.is_timestamp(self._cells.columns[name].type)
        return is_typed or self._holds(name, _is_written_date)

    def _named_parts(self) -> dict[str, str]:
        """The column of each part of the time, such as the year, that is known by its name."""
        patterns = list(_PARTS.items())
        if not self.dates:
            patterns += _FURTHER_PARTS.items()
        parts: dict[str, str] = {}
        for name in self._names:
            fitting = [part for part, pattern in patterns if re.fullmatch(pattern, words(name))]
            free = [part for part in fitting if part not in parts]
            if free and name not in self.spent and self._counts_time(name):
                parts[free[0]] = name
        return parts

    def _counts_time(self, name: str) -> bool:
        """``Min`` may be the minute or a minimum. A part of the time moves in equal steps."""
        word = words(name)
        if name in self._told or word not in {*_OTHER_MEANINGS, *_LARGEST}:
            return True
        values = numbers_in(self._cells.columns[name][:5000])
        values = values[np.isfinite(values)]
        if word in _LARGEST:
            as_hhmm = word == "hr" and np.any(values > 1000)
            return bool(as_hhmm or np.sum(values > _LARGEST[word]) <= len(values) / 20)
        changes = np.diff(values)[np.diff(values) != 0]
        steady = not len(changes) or np.mean(changes == commonest(changes)) >= 0.45
        return bool(len(values) and not np.any(values % 1) and steady)

    def _part(self, part: str) -> Array:
        return numbers_in(self._cells.columns[self._parts[part]])

    def _best_date(self) -> str:
        """The plan's column of dates, or else the first that is about as finely graded as any."""
        if len(self.dates) == 1:
            return self.dates[0]
        if self._plan.time and self._plan.time[0] in self.dates:
            return self._plan.time[0]

        def plausibility(name: str) -> tuple[bool, int]:
            is_other = _BOOKKEEPING.search(words(name)) or ISSUE_WORDS.search(words(name))
            distinct = len(self._cells.columns[name].unique())
            return not is_other, round(np.log2(distinct) / 2)

        return max(self.dates, key=plausibility)

    def _from_parts(self) -> Found | None:
        """From a year, with a month and a day or with the day of the year."""
        if "year" not in self._parts or not self._parts.keys() & {"day", "day of year"}:
            return None
        year = self._part("year")
        year = np.where(year < 70, year + 2000, year)
        year = np.where(year < 100, year + 1900, year)
        if {"month", "day"} <= self._parts.keys():
            parts = ["year", "month", "day"]
            days = day_numbers(year, self._part("month"), self._part("day"))
        else:
            parts = ["year", "day of year" if "day of year" in self._parts else "day"]
            days = day_numbers(year, np.ones(len(year)), 1) + self._part(parts[1]) - 1
        return self._with_time_of_day(Stamps(days * DAY), [self._parts[part] for part in parts])

    def _named_like_times(self) -> list[str]:
        return [
            name
            for name in dict.fromkeys([*self._told[:1], *self._names])
            if self._options.time
            or name in self._told[:1]
            or TIME_WORDS.search(words(name))
            or ISSUE_WORDS.search(words(name))
        ]

    def _from_numbers(self) -> Found | None:
        """From one column of numbers, such as 2024013106 or the seconds since 1970."""
        columns = self._cells.columns
        named = self._named_like_times()
        for name in dict.fromkeys([*named, *self._names[:3]]):
            if stamps := from_number(numbers_in(columns[name]), named=name in named):
                planned = [n for n in self._plan.issue_and_valid if n in self._names]
                alike = [n for n in named if from_number(numbers_in(columns[n]), named=False)]
                self.dates = [name, *planned, *alike]
                self.spent += self.dates
                return self._with_time_of_day(stamps, [name])
        return None

    def _from_unnamed_parts(self) -> Found | None:
        """From neighbouring columns of the year, month and day, under any names or none."""
        for start in range(min(len(self._names) - 2, 5)):
            names = self._names[start : start + 3]
            days = day_numbers(*(numbers_in(self._cells.columns[n][:20_000]) for n in names))
            steps = np.diff(days)
            runs_on = np.any(steps == 1) and np.mean((steps == 0) | (steps == 1)) > 0.9
            as_planned = names == self._plan.time[:3] and np.isfinite(days).any()
            if runs_on or as_planned:
                self._parts |= dict(zip(("year", "month", "day"), names, strict=True))
                self.spent += names
                return self._from_parts()
        return None

    def _from_months(self) -> Found | None:
        """From months, quarters or years, in a table that has no days."""
        if self._clocks or self._parts.keys() - {"year", "month", "period"}:
            return None
        if {"year", "month"} <= self._parts.keys():
            months = months_in(self._cells.columns[self._parts["month"]])
            used = [self._parts["year"], self._parts["month"]]
            return first_days(self._part("year"), months), used
        named = [*self._named_like_times(), *self._parts.values()]
        if month_columns(self._names):
            named.append(self._names[0])  # the years beside a column for each month
        for name in dict.fromkeys([*named, *self._names[:3]]):
            if stamps := coarse_stamps(self._cells.columns[name], named=name in named):
                self.spent.append(name)
                return stamps, [name]
        return None

    def _from_start_date(self) -> Found:
        """From numbered days or mere times of day, which count from ``start_date``."""
        if not self._clocks and not self._parts.keys() & {"day", "day of year", "hour", "period"}:
            raise InputError(
                f"No time was found in the columns {', '.join(self._names[:12])}. Name its column "
                "with --time, and its form with --time-format."
            )
        start = first_day(self._options.start_date, "date")
        first = start.timestamp() // DAY
        used = []
        if {"month", "day"} <= self._parts.keys():
            used = [self._parts["month"], self._parts["day"]]
            month = self._part("month")
            days = day_numbers(start.year + rounds(month, slack=9), month, self._part("day"))
        elif "day" in self._parts:
            used = [self._parts["day"]]
            days = first + self._part("day") - np.fmin.reduce(self._part("day"))
        elif "day of year" in self._parts:
            used = [self._parts["day of year"]]
            days = from_days_of_year(self._part("day of year"), self._options.start_date)
            days += first - np.fmin.reduce(days)
        elif counter := self._parts.get("hour") or self._parts.get("period"):
            count = day_counter(self._cells.columns[counter])
            days = first + rounds(count, slack=0)
            runs_past_midnight = np.sum(np.diff(count) == 1) > 24 and np.all(days == first)
            if "hour" in self._parts and runs_past_midnight:  # as the 8,760 of a typical year
                return Stamps(first * DAY + count * 3600), [counter]
        else:
            stamps, used = self._with_time_of_day(Stamps(np.zeros(len(self._cells.lines))), [])
            days = first + rounds(stamps.seconds, slack=CLOCK_CHANGE)
            return replace(stamps, seconds=days * DAY + stamps.seconds), used
        return self._with_time_of_day(Stamps(days * DAY), used)

    def _in_format(self, form: str) -> Found:
        """From text in the user's format."""
        used = self._names
        if not self._options.time:
            used = (self._told or self.dates or self._clocks or self._names)[:1]
        self.spent += used
        texts = [pc.utf8_trim_whitespace(self._cells.columns[n].cast(pa.string())) for n in used]
        joined = pc.binary_join_element_wise(*texts, " ").to_pandas()

        stamps = parse_format(joined, form, self._options.start_date)
        only_dates = not re.search("%[HIcXTRs]", form)
        if only_dates and pd.Series(stamps.seconds).duplicated().mean() > 0.5:
            return self._with_time_of_day(stamps, used)
        return stamps, used

    def _day_parts(self) -> DayParts:
        free = [name for name in self._names if name not in self.spent]
        return DayParts(
            self._cells, self._options, self._plan, named=self._parts, free=free, told=self._told
        )

    def _has_time_beside(self, date: str) -> bool:
        """Whether some column of hours, whatever its name, stands beside a column of dates."""
        if self._clocks or self._parts.keys() & {"hour", "period"}:
            return True
        column = self._cells.columns[date]
        if len(column[:200].unique()) > len(column[:200]) / 4:
            return False
        days = column.dictionary_encode().indices.to_numpy().astype(float)
        return self._day_parts().unnamed(days) is not None

    def _with_time_of_day(self, days: Stamps, used: list[str]) -> Found:
        if days.has_clock:
            return days, used
        if self._clocks and "hour" not in self._parts:
            encoded = self._cells.columns[self._clocks[0]].dictionary_encode()
            ends = [_interval_ends(text) for text in encoded.dictionary.to_pylist()]
            stamps = with_clocks(days, [pair[0] for pair in ends], encoded.indices.to_numpy())
            starts = np.mean([len(pair) > 1 for pair in ends]) > 0.5
            return replace(stamps, starts=bool(starts)), [*used, self._clocks[0]]
        stamps, added = self._day_parts().added_to(days)
        self.spent += added
        return stamps, [*used, *added]


def _is_written_date(text: str) -> bool:
    """Plain numbers are left to `from_number`, which looks at the whole column."""
    is_number = re.fullmatch(r"[-+]?(\d*|\d{1,3}([ .,]\d{3})+)([.,]\d*)?([eE][-+]?\d+)?", text)
    pair = re.fullmatch(r"(\d\d?) ?- ?(\d\d?)", text)
    is_an_hour = pair and int(pair[2]) == int(pair[1]) + 1  # 07-08 is seldom a day in July
    return not is_number and not is_an_hour and is_date(text)


def _interval_ends(text: str) -> list[str]:
    """Both clocks of ``00:00 - 00:15``, or the one of a plain time. ``-05`` is an offset."""
    return re.split(r"\s-\s|–|(?<=^\d\d:\d\d)-(?=\d\d:\d\d$)", text.strip())


def _is_clock(text: str) -> bool:
    return ":" in text and bool(np.isfinite(clock(_interval_ends(text)[0]).seconds))
