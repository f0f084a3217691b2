"""Finds the columns that hold the time, and puts them together."""

import datetime
import re
import zoneinfo
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from windtune.data.columns import Array, find_all, words
from windtune.data.config import Reading
from windtune.data.reading.dates import DAY, DateMissing, Stamps, clock, is_date, parse_text
from windtune.data.reading.layout import TIME_WORDS
from windtune.data.reading.numbers import sample_of
from windtune.data.reading.table import Cells
from windtune.errors import InputError

ISSUE_WORDS = re.compile(r"\b(issued?|init\w*|run|reference|ref|base|created)\b")
_PARTS = {
    "year": "year|yr|yy|yyyy|jahr|annee|année|ano|año",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "day": "day|dd|dy|date|tag|jour|dia|día|day of month",
    "day of year": "doy|day of year|julian day|jday",
    "hour": "hour|hr|hh|h|hour ending|he|stunde|heure|hora",
    "minute": "minute|min|mn|mi|mm|mm 2",
    "second": "second|sec|ss",
}
_SERIAL_OF_1970 = 25569
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def _numbers(column: Any) -> Array:
    if pa.types.is_string(column.type):
        text = pc.replace_substring(pc.utf8_trim_whitespace(column), ",", ".")
        column = pc.if_else(
            pc.match_substring_regex(text, r"^\d+(\.\d*)?([eE][-+]?\d+)?$"), text, None
        )
    return np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _days(year: Array, month: Array, day: Array) -> Array:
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
    seconds = _days(whole // 1e10, month, day) * DAY + hour * 3600 + minute * 60 + second
    return np.where((hour <= 24) & (minute < 60) & (second < 60), seconds, np.nan)


def _from_number(values: Array, *, named: bool) -> Stamps | None:
    """Compact digits, seconds since 1970 or their fractions, or a spreadsheet's serial."""
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    if np.isfinite(seconds := _compact(values)).sum() >= 0.9 * len(known):
        return Stamps(seconds)
    middle, gaps = np.median(known), np.diff(np.unique(known))
    regular = len(gaps) > 2 and np.mean(np.isclose(gaps, np.median(gaps), rtol=0.05)) > 0.6
    for scale in _PER_SECOND.values():
        if 3e8 < middle / scale < 4e9 and (named or (regular and np.median(gaps) > 1)):
            return Stamps(values / scale, np.zeros(len(values)))
    if 20_000 < middle < 70_000 and (named or (regular and np.median(gaps) < 1)):
        seconds = (values - _SERIAL_OF_1970) * DAY
        minutes = np.round(seconds / 60) * 60  # five decimals of a day are nearly a second
        return Stamps(minutes if np.nanmax(np.abs(seconds - minutes)) < 5 else seconds)
    return None


class TimeFinder:
    def __init__(self, cells: Cells, options: Reading, hint: str | None) -> None:
        self._cells, self._options, self._hint = cells, options, hint
        self._names = find_all(options.time, cells.columns) if options.time else list(cells.columns)
        self.dates = [name for name in self._names if self._holds(name, _is_written_date)]
        clocks = [name for name in self._names if self._holds(name, _is_clock)]
        self._clock = clocks[0] if clocks else None
        self._parts: dict[str, str] = {}
        for name in self._names:
            part = (p for p, pattern in _PARTS.items() if re.fullmatch(pattern, words(name)))
            free = next((p for p in part if p not in self._parts), None)
            if free and name not in (*self.dates, *clocks):
                self._parts[free] = name
        self.spent = [*self.dates, *clocks, *self._parts.values()]
        """The columns that tell the time, and so are no measurements."""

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
            # A forecast's valid time before its time of issue, a start before an end.
            name = min(self.dates, key=lambda n: bool(ISSUE_WORDS.search(words(n))))
            return self._with_time_of_day(self.of_column(name), [name])
        if "year" in self._parts and self._parts.keys() & {"day", "day of year"}:
            year, used = self._part("year"), [self._parts["year"]]
            year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
            if {"month", "day"} <= self._parts.keys():
                days = _days(year, self._part("month"), self._part("day"))
                used += [self._parts["month"], self._parts["day"]]
            else:
                part = "day of year" if "day of year" in self._parts else "day"
                days = _days(year, np.ones(len(year)), np.ones(len(year))) + self._part(part) - 1
                used.append(self._parts[part])
            return self._with_time_of_day(Stamps(days * DAY), used)
        named = [n for n in self._names if self._options.time or TIME_WORDS.search(words(n))]
        for name in dict.fromkeys([*named, *self._names[:3]]):
            if stamps := _from_number(_numbers(self._cells.columns[name]), named=name in named):
                alike = (
                    n for n in named if _from_number(_numbers(self._cells.columns[n]), named=False)
                )
                self.spent += [name, *alike]
                return self._with_time_of_day(stamps, [name])
        return self._without_date()

    def of_column(self, name: str) -> Stamps:
        column = self._cells.columns[name]
        if pa.types.is_timestamp(column.type):
            seconds = _numbers(column.cast(pa.int64())) / _PER_SECOND[column.type.unit]
            return Stamps(seconds, np.zeros(len(seconds)) if column.type.tz else None)
        return parse_text(
            column,
            order=self._options.date_order,
            hint=self._hint,
            start_date=self._options.start_date,
            daily=self._clock is None and "hour" not in self._parts,
        )

    def _part(self, part: str) -> Array:
        return _numbers(self._cells.columns[self._parts[part]])

    def _with_time_of_day(self, stamps: Stamps, used: list[str]) -> tuple[Stamps, list[str]]:
        if np.nansum(stamps.seconds % DAY):
            return stamps, used
        if self._clock:
            encoded = self._cells.columns[self._clock].dictionary_encode()
            texts = [_first_clock(text) for text in encoded.dictionary.to_pylist()]
            times = np.array(list(map(clock, texts)))[encoded.indices.to_numpy()]
            stamps = replace(stamps, seconds=stamps.seconds + times[:, 0], offset=times[:, 1])
            return stamps, [*used, self._clock]
        if "hour" not in self._parts:
            named = (
                n
                for n in self._names
                if n not in used and re.fullmatch("time|hhmm|uhrzeit", words(n))
            )
            if (name := next(named, None)) is None:
                return stamps, used
            self._parts["hour"] = name
            self.spent.append(name)
        seconds = stamps.seconds
        for part, length, most in (("hour", 3600, 24), ("minute", 60, 60), ("second", 1, 60)):
            if part in self._parts:
                values, used = self._part(part), [*used, self._parts[part]]
                if part == "hour" and np.nanmedian(values) >= 100:  # written as HHMM
                    values = values // 100 + values % 100 / 60
                elif part == "hour" and np.nanmax(values) <= 1 and np.nansum(values % 1):
                    values = values * 24  # a spreadsheet's share of the day
                seconds = seconds + np.where(values <= most, values, np.nan) * length
        return replace(stamps, seconds=seconds), used

    def _without_date(self) -> tuple[Stamps, list[str]]:
        part = next((p for p in ("day", "day of year") if p in self._parts), None)
        if part is None and self._clock is None:
            raise InputError(
                f"No time was found in the columns {', '.join(self._names[:12])}. Name its column "
                "with --time, and its form with --time-format."
            )
        if (start := self._options.start_date) is None:
            raise DateMissing(
                "The stamps have no date. Add --start-date with the first day's date, "
                "like 2023-01-01."
            )
        first = np.datetime64(start[:10]).astype("int64")
        if part is None:
            stamps, used = self._with_time_of_day(Stamps(np.zeros(len(self._cells.lines))), [])
            passed = np.cumsum(np.diff(stamps.seconds, prepend=0) < 0)
            return replace(stamps, seconds=stamps.seconds + (first + passed) * DAY), used
        day, used = self._part(part), [self._parts[part]]
        days = first + day - np.nanmin(day)
        if "month" in self._parts:
            month, used = self._part("month"), [self._parts["month"], *used]
            days = _days(int(start[:4]) + np.cumsum(np.diff(month, prepend=0) < -9), month, day)
        return self._with_time_of_day(Stamps(days * DAY), used)

    def _formatted(self, form: str) -> tuple[Stamps, list[str]]:
        used = self._names if self._options.time else (self.dates or self._names)[:1]
        texts = [pc.utf8_trim_whitespace(self._cells.columns[n].cast(pa.string())) for n in used]
        joined = pc.binary_join_element_wise(*texts, " ").to_pandas()
        try:
            parsed = pd.to_datetime(joined, format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(f"--time-format {form!r} is not valid: {error}") from None
        seconds = ((parsed - pd.Timestamp(0, tz="UTC")) / pd.Timedelta("1s")).to_numpy(float)
        self.spent += used
        return Stamps(seconds, np.zeros(len(seconds)) if "%z" in form.lower() else None), used


def _is_written_date(text: str) -> bool:
    """Plain numbers are left to `_from_number`, which looks at the whole column."""
    return not re.fullmatch(r"[-+]?\d*([ .,]\d{3})*[.,]?\d*([eE][-+]?\d+)?", text) and is_date(text)


def _first_clock(text: str) -> str:
    """The start of an interval such as ``00:00 - 00:15``. A minus without spaces is an offset."""
    return re.split(r"\s-\s|–|(?<=^\d\d:\d\d)-(?=\d\d:\d\d$)", text.strip())[0]


def _is_clock(text: str) -> bool:
    return ":" in text and bool(np.isfinite(clock(_first_clock(text))[0]))


def in_utc(stamps: Stamps, zone: str | None, cells: Cells) -> tuple[Array, bool]:
    """Whole seconds, in UTC if the stamps or ``zone`` allow that, and whether they do."""
    seconds = np.round(np.where(np.abs(stamps.seconds) < 1e10, stamps.seconds, np.nan))
    offset = np.full(len(seconds), np.nan) if stamps.offset is None else stamps.offset
    bare = np.isfinite(seconds) & np.isnan(offset)
    if zone is None and np.isnan(offset).all():
        return seconds, False
    if zone is None and bare.sum() > max(0.01 * len(bare), 1):
        raise InputError(
            f"Most stamps give their offset from UTC, but not {cells.where(bare)}. Say which zone "
            "those are in with --timezone."
        )
    seconds_utc = seconds - offset
    if zone is not None:
        local = pd.DatetimeIndex(seconds[bare].astype("int64").astype("M8[s]"))
        # The hour that is repeated in autumn is summer time the first time that it comes.
        first = _is_first_pass(seconds[bare])
        placed = local.tz_localize(_zone(zone), ambiguous=first, nonexistent="NaT")
        seconds_utc[bare] = np.where(placed.isna(), np.nan, placed.asi8)
    return seconds_utc, True


def _is_first_pass(seconds: Array) -> Array:
    """Whether each row is in the earlier half of those with its stamp; a long file has many."""
    groups = pd.Series(seconds).groupby(seconds)
    earlier = (groups.cumcount() < groups.transform("size") / 2).to_numpy()
    newest_first = len(seconds) > 1 and np.median(np.diff(seconds)) < 0
    return ~earlier if newest_first else earlier


def _zone(name: str) -> Any:
    offset = clock(f"0:00 {name}")[1]
    if re.search(r"[-+]\d", name) and "/" not in name and np.isfinite(offset):
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"Unknown time zone {name!r}. Write it like Europe/Berlin, UTC or +01:00."
        ) from None
