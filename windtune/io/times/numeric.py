"""Reads stamps that are written as numbers, or that name only a month, a quarter or a year."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from windtune.arrays import Array
from windtune.io.durations import DAY
from windtune.io.times.stamps import Stamps, day_numbers
from windtune.io.times.text import month_number

PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_SERIAL_OF_1970 = 25569  # a spreadsheet counts the days since 1900
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_COARSE_FORMS = (
    rf"{_YEAR}(?:[-/.年 ]|-?m)(?P<month>\d\d?)月?",
    rf"(?P<month>\d\d?)[-/. ]{_YEAR}",
    rf"{_YEAR}[- ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
    rf"(?P<name>[^\W\d_]{{3,}})[-/., ]*{_YEAR}",
    rf"{_YEAR}[-/. ]*(?P<name>[^\W\d_]{{3,}})",
)
_BARE_FORMS = (rf"{_YEAR}(?P<month>\d\d)", rf"{_YEAR}(?:\.0)?年?")
_ROMAN = "i ii iii iv v vi vii viii ix x xi xii"
# Of the months in English and its kin, Polish, Czech, Finnish, Turkish, Russian and Greek.
_INITIALS = {"jfmamjjasond", "slmkmclswplg", "lúbdkččszřlp", "thmhtkheslmj", "oşmnmhtaeeka"}
_INITIALS |= {"яфмамииасонд", "ιφμαμιιασονδ"}
_MAX_MONTHS = 5000  # four centuries


def from_number(values: Array, *, named: bool) -> Stamps | None:
    """Compact digits, seconds since 1970 or their fractions, or a spreadsheet's serial.

    Unless the column is ``named`` like a time, the last two must come in regular steps.
    """
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    seconds = _compact(values)
    if np.isfinite(seconds).sum() >= 0.9 * len(known):
        return Stamps(seconds)
    if len(known) >= 10 and known.min() > 1e9 and np.isfinite(_compact(known + 2e11)).all():
        return Stamps(_compact(values + 2e11))  # YYMMDDHHMM
    middle = np.median(known)
    gaps = np.diff(np.unique(known))
    regular = len(gaps) > 2 and np.mean(np.isclose(gaps, np.median(gaps), rtol=0.05)) > 0.6
    for scale in PER_SECOND.values():
        from_1980_to_2096 = 3e8 < middle / scale < 4e9
        if from_1980_to_2096 and (named or (regular and np.median(gaps) > 1)):
            return Stamps(values / scale, offset=np.zeros(len(values)))
    from_1955_to_2091 = 20_000 < middle < 70_000
    if from_1955_to_2091 and (named or (regular and np.median(gaps) < 1)):
        seconds = (values - _SERIAL_OF_1970) * DAY
        minutes = np.round(seconds / 60) * 60  # five decimals of a day are nearly a second
        return Stamps(minutes if np.nanmax(np.abs(seconds - minutes)) < 5 else seconds)
    return None


def _compact(values: Array) -> Array:
    """YYYYMMDD, with the hour, the minute and the second if there are digits for them."""
    digits = len(f"{np.nanmedian(values):.0f}")
    if digits not in (8, 10, 12, 14):
        return np.full(len(values), np.nan)
    whole = values * 10.0 ** (14 - digits)
    month, day, hour, minute, second = (whole // 10.0**power % 100 for power in (8, 6, 4, 2, 0))
    seconds = day_numbers(whole // 1e10, month, day) * DAY + hour * 3600 + minute * 60 + second
    return np.where((hour <= 24) & (minute < 60) & (second < 60), seconds, np.nan)


def first_days(year: Array, month: Array) -> Stamps:
    """The first of each month. Monthly records reach back further than others."""
    return Stamps(day_numbers(year, month, 1, earliest=1800) * DAY, coarse=True)


def months_in(column: Any) -> Array:
    """The months of a column that has their numbers or their names."""
    texts = [text.strip() for text in column.cast(pa.string()).fill_null("").to_pylist()]
    found = {t: int(t) if re.fullmatch(r"\d\d?", t) else month_number(t) for t in set(texts)}
    return np.array([found[text] or np.nan for text in texts], float)


def month_columns(names: list[str]) -> list[str] | None:
    """The twelve columns that are named after the months, in the months' order."""
    months = {n: month_number(n) for n in names if re.fullmatch(r"[^\W\d_]+\.?", n)}
    by_month = {month: name for name, month in reversed(months.items()) if month}
    if len(by_month) == 12:
        return [by_month[month] for month in range(1, 13)]
    plain = [re.sub(r" #\d+$|\.$", "", name).casefold() for name in names]
    for start in range(len(names) - 11):
        row = plain[start : start + 12]
        if " ".join(row) == _ROMAN or "".join(name[:1] for name in row) in _INITIALS:
            return names[start : start + 12]
    return None


def coarse_stamps(column: Any, *, named: bool) -> Stamps | None:
    """Stamps such as ``2020-01``, ``Jan 2020`` or ``2020Q1``; if ``named``, also 202001 or 2020."""
    if not named and not pa.types.is_string(column.type):
        return None
    encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
    if len(encoded.dictionary) > _MAX_MONTHS:
        return None
    texts = [text.strip().casefold() for text in encoded.dictionary.to_pylist()]
    if not named and any(re.fullmatch(r"\d+\.\d+", text) for text in texts):
        return None  # 2020.1 is as likely a reading
    for form in (*_COARSE_FORMS, *_BARE_FORMS) if named else _COARSE_FORMS:
        parts = np.array([_year_and_month(re.fullmatch(form, text)) for text in texts])
        year, month = parts[encoded.indices.to_numpy()].T
        stamps = first_days(year, month)
        if np.isfinite(stamps.seconds).mean() > 0.7:
            return stamps
    return None


def _year_and_month(match: re.Match[str] | None) -> tuple[float, float]:
    if match is None:
        return np.nan, np.nan
    parts = match.groupdict()
    year = float(parts["year"])
    if "name" in parts:
        return year, month_number(parts["name"]) or np.nan
    if "quarter" in parts:
        return year, 3 * int(parts["quarter"]) - 2
    return year, int(parts.get("month", 1))
