"""Reads stamps that name a month, a quarter or a year, as the first day of it."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from windtune.arrays import Array
from windtune.io.dates import Stamps, month_number

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_FORMS = (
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
_MAX_DISTINCT = 5000  # four centuries of months


def first_days(year: Array, month: Array) -> Stamps:
    valid = (year >= 1800) & (year <= 2200) & (month >= 1) & (month <= 12)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("int64").astype("M8[M]")
    return Stamps(np.where(valid, months.astype("M8[s]").astype("int64"), np.nan), coarse=True)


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
    if len(encoded.dictionary) > _MAX_DISTINCT:
        return None
    texts = [text.strip().casefold() for text in encoded.dictionary.to_pylist()]
    for form in (*_FORMS, *(_BARE_FORMS if named else ())):
        if not named and any(re.fullmatch(r"\d+\.\d+", text) for text in texts):
            return None  # 2020.1 is as likely a reading
        parts = np.array([_year_and_month(re.fullmatch(form, text)) for text in texts])
        stamps = first_days(*parts[encoded.indices.to_numpy()].T)
        if np.isfinite(stamps.seconds).mean() > 0.7:
            return stamps
    return None


def _year_and_month(match: re.Match[str] | None) -> tuple[float, float]:
    if match is None:
        return np.nan, np.nan
    parts = match.groupdict()
    if "name" in parts:
        return float(parts["year"]), month_number(parts["name"]) or np.nan
    month = 3 * int(parts["quarter"]) - 2 if "quarter" in parts else int(parts.get("month", 1))
    return float(parts["year"]), month
