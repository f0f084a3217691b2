"""Stamps as a file writes them, and the calendar that completes partial ones."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.durations import DAY

CLOCK_CHANGE = 3600  # a clock that falls by no more than that has not begun another day


class DateMissing(InputError):
    """The stamps lack a year or a whole date, which ``start_date`` would give."""


@dataclass(frozen=True)
class Stamps:
    """The time of each row, before it is placed in UTC."""

    seconds: Array
    """Since 1970 on the clock as written; NaN where the stamp is broken."""
    offset: Array | None = None
    """Seconds ahead of UTC; NaN where the stamp does not say."""
    zone_names: Array | None = None
    """The letters after the clock, such as ``EST``; empty where there are none."""
    order: str | None = None
    """Of day, month and year, if that mattered."""
    remark: str | None = None
    """What to tell the user, if that order was only assumed."""
    coarse: bool = False
    """Whether they name months or years, and no days."""
    starts: bool = False
    """Whether each is the start of an interval, such as ``10:00 - 10:15``."""

    @property
    def has_clock(self) -> bool:
        """Whether any stamp is not at midnight. The first few nearly always tell."""
        return any(np.nansum(some % DAY) for some in (self.seconds[:100], self.seconds))

    @property
    def known(self) -> Array:
        """Which are within three centuries of 1970, as far as pandas' zones reach."""
        return np.abs(self.seconds) < 9e9

    def take(self, rows: Array) -> Self:
        return replace(
            self,
            seconds=self.seconds[rows],
            offset=None if self.offset is None else self.offset[rows],
            zone_names=None if self.zone_names is None else self.zone_names[rows],
        )


def day_numbers(year: Array, month: Array, day: Array | int, *, earliest: int = 1900) -> Array:
    """Days since 1970, or NaN where there is no such date."""
    valid = (year >= earliest) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("int64").astype("M8[M]")
    first = months.astype("M8[D]").astype("int64")
    first_of_next = (months + 1).astype("M8[D]").astype("int64")
    return np.where(valid & (first + day <= first_of_next), first + day - 1, np.nan)


def first_day(start_date: str | None, lacking: str) -> pd.Timestamp:
    """The day of ``start_date``, which stamps that are ``lacking`` a year or a date need."""
    if start_date is None:
        raise DateMissing(
            f"The timestamps have no {lacking}. Add --start-date with the first row's date, like "
            "2023-01-01."
        )
    return pd.Timestamp(pd.Timestamp(start_date).date())


def rounds(values: Array, slack: float) -> Array:
    """How often a cycle, such as the clock or the months, has begun again since the first row.

    It has whenever the values fall by more than ``slack``. Rows that have the newest first count
    backwards.
    """
    steps = pd.Series(values).ffill().diff().to_numpy()
    if np.sum(steps < 0) > 2 * np.sum(steps > 0) + 1:
        return -np.cumsum(steps > slack)
    return np.cumsum(steps < -slack)


def with_years(days: Array, start_date: str | None) -> Array:
    """Move dates to the year of ``start_date``, and to the next after each December."""
    dates = pd.DatetimeIndex(days.astype("M8[D]"))
    month = dates.month.to_numpy(float)
    year = first_day(start_date, "year").year + rounds(month, slack=9)
    return day_numbers(year, month, dates.day.to_numpy(float))


def from_days_of_year(day: Array, start_date: str | None) -> Array:
    """Put days from 1 to 366 in the year of ``start_date``, and in the next after each last."""
    year = first_day(start_date, "year").year + rounds(day, slack=300)
    return day_numbers(year, np.ones(len(day)), 1) + day - 1


def parse_format(texts: pd.Series, form: str, start_date: str | None) -> Stamps:
    """Read stamps in a format of ``strptime``. ``start_date`` gives what that lacks."""
    directives = set(re.findall("%(.)", form))
    offset = np.zeros(len(texts)) if directives & set("zZ") else None
    if directives & set("YyGcx"):
        return Stamps(_parsed(texts, form), offset)
    leap_year = pd.Timestamp("2000-01-01")
    seconds = _parsed(f"{leap_year.year} " + texts, "%Y " + form)
    if "j" in directives:
        day = (seconds - leap_year.timestamp()) // DAY + 1
        return Stamps(from_days_of_year(day, start_date) * DAY + seconds % DAY, offset)
    if directives & set("mbBUW"):
        return Stamps(with_years(seconds // DAY, start_date) * DAY + seconds % DAY, offset)
    start = first_day(start_date, "date")
    seconds = seconds - leap_year.timestamp()
    if "d" in directives:
        day = seconds // DAY + 1
        months = start.month - 1 + rounds(day, slack=20)
        days = day_numbers(start.year + months // 12, months % 12 + 1, day)
        return Stamps(days * DAY + seconds % DAY, offset)
    return Stamps(start.timestamp() + rounds(seconds, CLOCK_CHANGE) * DAY + seconds, offset)


def _parsed(texts: pd.Series, form: str) -> Array:
    try:
        moments = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"--time-format {form!r} is not valid: {error}") from None
    return ((moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta("1s")).to_numpy(float)
