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
from windtune.io.coarse_dates import coarse_stamps, first_days, month_columns, months_in
from windtune.io.columns import find_all, words
from windtune.io.dates import (
    DAY,
    DateMissing,
    Stamps,
    clock,
    is_date,
    parse_text,
    with_years,
)
from windtune.io.day_parts import DayParts
from windtune.io.hints import Hints
from windtune.io.layout import TIME_WORDS
from windtune.io.numbers import sample_of
from windtune.io.numeric_time import PER_SECOND, day_numbers, from_number, numbers_in
from windtune.io.options import Reading
from windtune.io.table import Cells, commonest

ISSUE_WORDS = re.compile(r"\b(issue\w*|init\w*|run|runtime|ref|reference|publish\w*|analysis)\b")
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


class TimeFinder:
    """Finds the columns that tell the time, and reads them."""

    def __init__(self, cells: Cells, options: Reading, hints: Hints) -> None:
        self._cells, self._options, self._hints = cells, options, hints
        self._names = find_all(options.time, cells.columns) if options.time else list(cells.columns)
        self.dates = [name for name in self._names if self._holds(name, _is_written_date)]
        clocks = [name for name in self._names if self._holds(name, _is_clock)]
        self._clock = clocks[0] if clocks else None
        self._parts: dict[str, str] = {}
        further = {} if self.dates or hints.version_1 else _FURTHER_PARTS
        patterns = [*_PARTS.items(), *further.items()]
        for name in self._names:
            part = (p for p, pattern in patterns if re.fullmatch(pattern, words(name)))
            free = next((p for p in part if p not in self._parts), None)
            if free and name not in (*self.dates, *clocks) and self._counts_time(name):
                self._parts[free] = name
        self.spent = [*self.dates, *clocks, *self._parts.values()]
        """The columns that tell the time, and so are no measurements."""
        self.how: dict[str, object] = {}

    def _counts_time(self, name: str) -> bool:
        """``Min`` may be the minute or a minimum. A part of the time moves in equal steps."""
        doubtful = _OTHER_MEANINGS if self._hints.version_1 else {*_OTHER_MEANINGS, *_LARGEST}
        if self._options.time or words(name) not in doubtful:
            return True
        values = numbers_in(self._cells.columns[name][:5000])
        values = values[np.isfinite(values)]
        if words(name) in _LARGEST:
            as_hhmm = words(name) == "hr" and np.any(values > 1000)
            return bool(as_hhmm or np.sum(values > _LARGEST[words(name)]) <= len(values) / 20)
        changes = np.diff(values)[np.diff(values) != 0]
        steady = not len(changes) or np.mean(changes == commonest(changes)) >= 0.45
        return bool(len(values) and not np.any(values % 1) and steady)

    def _holds(self, name: str, test: Callable[[str], bool]) -> bool:
        column = self._cells.columns[name]
        if not pa.types.is_string(column.type):
            return pa.types.is_timestamp(column.type) and test is _is_written_date
        sample = sample_of(column, 40)
        return sum(map(test, sample)) > len(sample) / 2

    def find(self) -> tuple[Stamps, list[str]]:
        """The stamps, and the columns that they are from."""
        if self._options.time_format:
            return self._formatted(self._options.time_format)
        if self.dates:
            name = (
                self.dates[0] if len(self.dates) == 1 else max(self.dates, key=self._plausibility)
            )
            if not self._hints.version_1:
                name = next((n for n in self._hints.time[:1] if n in self.dates), name)
            return self._with_time_of_day(self.of_column(name), [name])
        if "year" in self._parts and self._parts.keys() & {"day", "day of year"}:
            year, used = self._part("year"), [self._parts["year"]]
            year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
            if {"month", "day"} <= self._parts.keys():
                days = day_numbers(year, self._part("month"), self._part("day"))
                used += [self._parts["month"], self._parts["day"]]
            else:
                part = "day of year" if "day of year" in self._parts else "day"
                days = (
                    day_numbers(year, np.ones(len(year)), np.ones(len(year))) + self._part(part) - 1
                )
                used.append(self._parts[part])
            return self._with_time_of_day(Stamps(days * DAY), used)
        timely = re.compile(f"{TIME_WORDS.pattern}|{ISSUE_WORDS.pattern}")
        named = [n for n in self._names if self._options.time or timely.search(words(n))]
        for name in dict.fromkeys([*named, *self._names[:3]]):
            if stamps := from_number(numbers_in(self._cells.columns[name]), named=name in named):
                alike = (
                    n for n in named if from_number(numbers_in(self._cells.columns[n]), named=False)
                )
                self.dates = [name, *alike]
                self.spent += self.dates
                return self._with_time_of_day(stamps, [name])
        if not self._hints.version_1 and (date := self._date_by_values()):
            self._parts |= date
            self.spent += date.values()
            return self.find()
        return self._coarse(named) or self._without_date()

    def _date_by_values(self) -> dict[str, str] | None:
        """Neighbouring columns of the year, month and day, under any names or none."""
        for names in zip(self._names[:5], self._names[1:], self._names[2:], strict=False):
            year, month, day = (numbers_in(self._cells.columns[n][:20_000]) for n in names)
            steps = np.diff(day_numbers(year, month, day))
            runs_on = (
                len(steps) and np.mean((steps == 0) | (steps == 1)) > 0.9 and np.any(steps == 1)
            )
            if runs_on and np.nanmin(year) > 1800:
                return dict(zip(("year", "month", "day"), names, strict=True))
        return None

    def _coarse(self, named: list[str]) -> tuple[Stamps, list[str]] | None:
        """Months, quarters or years, in a table that has no days."""
        if self._clock or self._parts.keys() - {"year", "month", "period"}:
            return None
        if {"year", "month"} <= self._parts.keys():
            used = [self._parts["year"], self._parts["month"]]
            return first_days(self._part("year"), months_in(self._cells.columns[used[1]])), used
        named = [*named, *self._parts.values()]
        if month_columns(self._names):
            named.append(self._names[0])  # the years beside a column for each month
        for name in dict.fromkeys([*named, *self._names[:3]]):
            if stamps := coarse_stamps(self._cells.columns[name], named=name in named):
                self.spent.append(name)
                return stamps, [name]
        return None

    def _plausibility(self, name: str) -> tuple[bool, int]:
        """Of several dates, the first that is about as finely graded as any."""
        distinct = len(self._cells.columns[name].unique())
        of_the_record = _BOOKKEEPING.search(words(name)) and not self._hints.version_1
        return not (of_the_record or ISSUE_WORDS.search(words(name))), round(np.log2(distinct) / 2)

    def of_column(self, name: str) -> Stamps:
        column = self._cells.columns[name]
        if not self._holds(name, _is_written_date):
            return from_number(numbers_in(column), named=True) or Stamps(
                np.full(len(column), np.nan)
            )
        if pa.types.is_timestamp(column.type):
            seconds = numbers_in(column.cast(pa.int64())) / PER_SECOND[column.type.unit]
            return Stamps(seconds, np.zeros(len(seconds)) if column.type.tz else None)
        return parse_text(
            column,
            order=self._options.date_order,
            hint=self._hints.date_order,
            start_date=self._options.start_date,
            daily=lambda: (
                self._clock is None
                and not self._parts.keys() & {"hour", "period"}
                and not self._fills_days(name)
            ),
        )

    def _fills_days(self, date: str) -> bool:
        """Whether some column of hours, whatever its name, stands beside a column of dates."""
        start = self._cells.columns[date][:200]
        if len(start.unique()) > len(start) / 4:
            return False
        days = self._cells.columns[date].dictionary_encode().indices.to_numpy().astype(float)
        return self._day_parts().unnamed(days) is not None

    def _day_parts(self) -> DayParts:
        free = [name for name in self._names if name not in self.spent]
        return DayParts(self._cells, self._parts, free, self._options, self._hints)

    def _part(self, part: str) -> Array:
        return numbers_in(self._cells.columns[self._parts[part]])

    def _with_time_of_day(self, stamps: Stamps, used: list[str]) -> tuple[Stamps, list[str]]:
        if stamps.has_clock:
            return stamps, used
        if self._clock and "hour" not in self._parts:
            encoded = self._cells.columns[self._clock].dictionary_encode()
            texts = [_first_clock(text) for text in encoded.dictionary.to_pylist()]
            times = np.array(list(map(clock, texts)))[encoded.indices.to_numpy()]
            stamps = replace(stamps, seconds=stamps.seconds + times[:, 0], offset=times[:, 1])
            return stamps, [*used, self._clock]
        parts = self._day_parts()
        stamps, more = parts.added_to(stamps)
        self.spent += more
        self.how |= parts.how
        return stamps, [*used, *more]

    def _without_date(self) -> tuple[Stamps, list[str]]:
        part = next((p for p in ("day", "day of year") if p in self._parts), None)
        if part is None and self._clock is None:
            raise InputError(
                f"No time was found in the columns {', '.join(self._names[:12])}. Name its column "
                "with --time, and its form with --time-format."
            )
        if (start := self._options.start_date) is None:
            raise DateMissing(
                "The timestamps have no date. Add --start-date with the first day's date, "
                "like 2023-01-01."
            )
        first = np.datetime64(start[:10]).astype("int64")
        if part is None:
            stamps, used = self._with_time_of_day(Stamps(np.zeros(len(self._cells.lines))), [])
            passed = np.cumsum(np.diff(stamps.seconds, prepend=0) < 0)
            return replace(stamps, seconds=stamps.seconds + (first + passed) * DAY), used
        day, used = self._part(part), [self._parts[part]]
        new_year = np.diff(day, prepend=0) < -300
        unwrapped = day + np.cumsum(
            np.where(new_year & (part == "day of year"), np.roll(day, 1), 0)
        )
        days = first + unwrapped - np.fmin.reduce(unwrapped)
        if "month" in self._parts:
            month, used = self._part("month"), [self._parts["month"], *used]
            days = day_numbers(
                int(start[:4]) + np.cumsum(np.diff(month, prepend=0) < -9), month, day
            )
        return self._with_time_of_day(Stamps(days * DAY), used)

    def _formatted(self, form: str) -> tuple[Stamps, list[str]]:
        used = self._names if self._options.time else (self.dates or self._names)[:1]
        texts = [pc.utf8_trim_whitespace(self._cells.columns[n].cast(pa.string())) for n in used]
        joined = pc.binary_join_element_wise(*texts, " ").to_pandas()
        if yearless := not re.search("%[YyGcx]", form):
            joined, form = "2000 " + joined, "%Y " + form  # a leap year
        try:
            parsed = pd.to_datetime(joined, format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(f"--time-format {form!r} is not valid: {error}") from None
        seconds = ((parsed - pd.Timestamp(0, tz="UTC")) / pd.Timedelta("1s")).to_numpy(float)
        if yearless:
            seconds = (
                with_years(seconds // DAY, self._options.start_date, 2000) * DAY + seconds % DAY
            )
        self.spent += used
        stamps = Stamps(seconds, np.zeros(len(seconds)) if "%z" in form.lower() else None)
        dates_only = not re.search("%[HIcXTRs]", form) and not self._hints.version_1
        if dates_only and pd.Series(seconds).duplicated().mean() > 0.5:
            return self._with_time_of_day(stamps, used)
        return stamps, used


def _is_written_date(text: str) -> bool:
    """Plain numbers are left to `from_number`, which looks at the whole column."""
    return not re.fullmatch(
        r"[-+]?(\d*|\d{1,3}([ .,]\d{3})+)([.,]\d*)?([eE][-+]?\d+)?", text
    ) and is_date(text)


def _first_clock(text: str) -> str:
    """The start of an interval such as ``00:00 - 00:15``. A minus without spaces is an offset."""
    return re.split(r"\s-\s|–|(?<=^\d\d:\d\d)-(?=\d\d:\d\d$)", text.strip())[0]


def _is_clock(text: str) -> bool:
    return ":" in text and bool(np.isfinite(clock(_first_clock(text))[0]))
