"""Reads stamps that are written as text.

A million stamps hold few distinct dates and few distinct clock times. So each stamp is cut at its
clock, and only the distinct halves are parsed.
"""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from windtune.arrays import Array
from windtune.errors import InputError

DAY = 86400
_MONTHS = (
    "jan ene gen|feb fev|mar mrz maa|apr avr abr|may mai mei mag|jun juin giu|jul juil lug"
    "|aug ago aou|sep set|oct okt out ott|nov|dec dez dic des"
)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3}
_ZONES |= {"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_LONGEST_STAMP = 200  # characters; the patterns below could take minutes over a far longer cell
_EPOCH = datetime.date(1970, 1, 1)
_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)[ T]?")
_CLOCK = re.compile(
    r"(\d\d?):(\d\d?)?(?::(\d\d?(?:[.,]\d+)?)?)?\s*(?:([ap])\.?m\.?)?\s*"
    r"\(?([a-z/]*)\s*(?:([-+])(\d\d?):?(\d\d)?)?\)?"
)
_INTERVAL_END = (
    r"(\d:\d\d\S*?( ?[AaPp][Mm])?)"  # the start's clock, which is kept
    r"(\s+(-|–|to|bis)\s+|/|–).*\d:\d\d(:\d\d)?( ?[AaPp][Mm])?([-+]\d\d:\d\d|Z)?"
)
_DIGITS_DATE = r"(\d{8}|\d{1,4}[-/._](?:\d+|[A-Za-z]{3})[-/._]\d+)[Tt_ -]+"
_REWRITES = {  # other ways to write a stamp, and how each becomes a date followed by a clock
    _INTERVAL_END: r"\1",
    r"/P[\dDT]+[DHM][\dHM]*$": "",  # an interval as its start and its length
    r"^(\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?),?\s+(.*\d[-/. ]\w+[-/. ]\d+)$": r"\2 \1",
    r"^(\D+\d\d?) (\d\d?:\d\d:\d\d(?: [A-Z]+)?) (\d{4})$": r"\1 \3 \2",
    r"(?:上午|午前|오전) ?(\d\d?:[\d:]+)": r" \1 am",
    r"(?:下午|午後|오후) ?(\d\d?:[\d:]+)": r" \1 pm",
    r"^(\d{8}|\d{1,4}[-/. ]\d+[-/. ]\d+)[Tt_ :-]+"
    r"(\d\d?)[.h]?(\d\d)?\.?(\d\d)?([Zz]| ?[AaPp][Mm])?$": r"\1 \2:\3:\4\5",
    rf"^{_DIGITS_DATE}(\d\d?)[-_](\d\d)(?:[-_](\d\d))?([Zz]?)$": r"\1 \2:\3:\4\5",
}
_HOUR_INTERVAL = rf"^{_DIGITS_DATE}(\d\d?) ?- ?(\d\d?)$"


class DateMissing(InputError):
    """The stamps lack a year or a whole date, which ``start_date`` would give."""


@dataclass(frozen=True)
class Stamps:
    seconds: Array
    """Since 1970 on the clock as written; NaN where the stamp is broken."""
    offset: Array | None = None
    """Seconds ahead of UTC; NaN where the stamp does not say."""
    order: str | None = None
    doubt: str | None = None
    """A warning, if the order of day and month was assumed."""
    coarse: bool = False
    """Whether they name months or years, and no days."""

    @property
    def has_clock(self) -> bool:
        """Whether any stamp is not at midnight. The first few nearly always tell."""
        return any(np.nansum(some % DAY) for some in (self.seconds[:100], self.seconds))

    def take(self, rows: Array) -> Self:
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, seconds=self.seconds[rows], offset=offset)


def clock(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the offset from UTC or NaN."""
    match = _CLOCK.fullmatch(unicodedata.normalize("NFKC", text).strip(" Tt_").lower())
    if not match:
        return np.nan, np.nan
    hour, minute, second, half, zone, sign, hours, minutes = match.groups()
    hour = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    seconds = hour * 3600 + int(minute or 0) * 60 + float((second or "0").replace(",", "."))
    offset = _ZONES.get(zone, np.nan) * 3600
    if sign:
        offset = int(f"{sign}1") * (int(hours) * 3600 + int(minutes or 0) * 60)
    return seconds if seconds <= DAY and int(minute or 0) < 60 else np.nan, offset


def month_number(word: str) -> int | None:
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode().lower()
    months = enumerate(_MONTHS.split("|"), start=1)
    return next(
        (number for number, names in months if plain.startswith(tuple(names.split()))), None
    )


def day_number(text: str, order: str) -> float:
    """Days since 1970, or NaN. ``order`` applies only where the text leaves it open.

    A date without a year is put in year 4, a leap year.
    """
    if iso := _ISO_DATE.fullmatch(text):
        with contextlib.suppress(ValueError):
            return (datetime.date.fromisoformat(iso[1]) - _EPOCH).days
    digits = re.findall(r"\d+", text)
    named = [month for word in re.findall(r"[^\W\d_]{3,}", text) if (month := month_number(word))]
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if named and len(digits) in (1, 2):
        day, year = [*digits, "0004"][:2] if len(digits[0]) < 4 else [*digits, "0"][1::-1]
        parts = {"y": year, "m": str(named[-1]), "d": day}
    elif len(digits) == 3 and not named and not re.search(r"\d\W*[A-Za-z]+\W*\d", text):
        if len(digits[0]) == 4 or (order == "ymd" and len(digits[2]) == 4):
            order = "ymd" if len(digits[0]) == 4 else "dym"
        parts = dict(zip(order, digits, strict=True))
    elif len(digits) == 2 and order != "ymd" and re.fullmatch(r"\s*\d\d?[-/]\d\d?[\sT]*", text):
        parts = dict(zip(order, [*digits, "0004"], strict=True))
    else:
        return np.nan
    try:
        number = int(parts["y"])
        number += 0 if len(parts["y"]) == 4 else 1900 if number >= 70 else 2000
        date = datetime.date(number, int(parts["m"]), int(parts["d"]))
    except (ValueError, OverflowError):
        return np.nan
    return (date - _EPOCH).days if len(parts["y"]) in (2, 4) else np.nan


def is_date(text: str) -> bool:
    if len(text) > _LONGEST_STAMP:
        return False
    text = re.sub(_HOUR_INTERVAL, r"\1", text)
    for pattern, rewrite in _REWRITES.items():
        text = re.sub(pattern, rewrite, text)
    head = re.split(r"\d\d?:", text)[0]
    return any(np.isfinite(day_number(head, order)) for order in ("dmy", "mdy", "ymd"))


def _halves(column: Any) -> tuple[Any, Any]:
    column = pc.utf8_trim_whitespace(column)
    sample = [text[:_LONGEST_STAMP] for text in column[:: max(len(column) // 20, 1)].to_pylist()]
    # 07-08 is eight minutes past seven, unless every such pair is an hour and the next.
    pairs = [re.match(_HOUR_INTERVAL, text) for text in (*sample, *column[:5].to_pylist())]
    if any(pairs) and all((int(p[3]) - int(p[2])) % 24 == 1 for p in pairs if p):
        column = pc.replace_substring_regex(column, _HOUR_INTERVAL, r"\1 \2:00")
    for pattern, rewrite in _REWRITES.items():
        if any(re.search(pattern, text) for text in sample):
            column = pc.replace_substring_regex(column, pattern, rewrite)
    colon = pc.find_substring(column, ":").to_numpy()
    dates, clocks = column, pa.repeat("00:00", len(column))
    raw = column.cast(pa.binary())
    for place in np.flatnonzero(np.bincount(np.clip(colon, 0, 80))):
        if place >= 2 and (colon == place).all():  # stamps of one width, which need no merging
            dates, clocks = pc.binary_slice(raw, 0, place - 2), pc.binary_slice(raw, place - 2, 200)
        elif place >= 2:
            here = pa.array(colon == place)
            dates = pc.if_else(here, pc.binary_slice(raw, 0, place - 2), dates)
            clocks = pc.if_else(here, pc.binary_slice(raw, place - 2, 200), clocks)
    return tuple(half.cast(pa.binary()).dictionary_encode() for half in (dates, clocks))


def _texts(encoded: Any) -> list[str]:
    return [
        text[:_LONGEST_STAMP].decode(errors="ignore") for text in encoded.dictionary.to_pylist()
    ]


def _settle_order(
    texts: list[str], weights: Array, daily: Callable[[], bool], hint: str | None
) -> tuple[str, str | None]:
    """The order of day, month and year, or nothing if it does not matter; and any doubt."""
    if all(map(_ISO_DATE.fullmatch, texts)):
        return "", None
    readings = {o: np.array([day_number(t, o) for t in texts]) for o in ("dmy", "mdy", "ymd")}
    valid = {order: weights[np.isfinite(days)].sum() for order, days in readings.items()}
    best = [order for order in readings if valid[order] == max(valid.values())]
    left = np.isnan(readings[best[0]])
    for order in readings:
        rescued = left & np.isfinite(readings[order])
        if order != "ymd" and weights[rescued].sum() > max(0.01 * weights.sum(), 2):
            raise InputError(
                f"Some dates have the day first and some the month, such as "
                f"{texts[np.argmax(rescued)].strip()!r}. A spreadsheet may have swapped them: "
                "export the file again, with dates like 2024-01-31."
            )
    if all(np.array_equal(readings[best[0]], readings[o], equal_nan=True) for o in best):
        return best[0] if len(best) == 1 else "", None
    if hint in best:
        return hint, None
    # Readings every few minutes run on from one day into the next, not into the next month.
    spans = {order: np.nanmax(readings[order]) - np.nanmin(readings[order]) for order in best}
    first, second = sorted(best, key=spans.__getitem__)[:2]
    if spans[second] > 10 * spans[first] > 0 and not daily():
        return first, None
    example = texts[int(np.argmax(np.isfinite(readings[first])))].strip()
    if re.match(r"\d\d?\.\d\d?\.\d{4}", example):
        return "dmy", f"{example!r} is read day first. If the month is, add --date-order mdy."
    flags = " or ".join(f"--date-order {order}" for order in best)
    raise InputError(f"The date {example!r} can be read in more than one way. Add {flags}.")


def with_years(days: Array, start_date: str | None, written_in: int) -> Array:
    """Put year-less dates in the year of ``start_date``, and in the next after each December."""
    if start_date is None:
        raise DateMissing(
            "The timestamps have no year. Add --start-date with the first row's date, like "
            "2023-01-01."
        )
    known = np.isfinite(days)
    dates = days[known].astype("int64").astype("M8[D]")
    months = dates.astype("M8[M]")
    years = (
        int(start_date[:4])
        - written_in
        + np.cumsum(np.diff(days[known], prepend=days[known][0]) < -300)
    )
    moved = months + (12 * years).astype("m8[M]")
    result = moved.astype("M8[D]") + (dates - months)
    days[known] = np.where(result.astype("M8[M]") == moved, result.astype("int64"), np.nan)
    return days


def parse_text(
    column: Any,
    *,
    order: str | None,
    hint: str | None,
    start_date: str | None,
    daily: Callable[[], bool],
) -> Stamps:
    """``daily`` says false if another column adds the time of day. It is asked only in doubt."""
    dates, clocks = _halves(column)
    texts, which = _texts(dates), dates.indices.to_numpy()
    daily = daily if len(clocks.dictionary) < 3 else lambda: False
    order, doubt = (order, None) if order else _settle_order(texts, np.bincount(which), daily, hint)
    days = np.array([day_number(text, order or "dmy") for text in texts], float)[which]
    yearless = days < -700_000
    if yearless.sum() > len(days) / 2:
        days = with_years(np.where(yearless, days, np.nan), start_date, 4)
    else:
        days[yearless] = np.nan
    times, offsets = np.array([clock(text) for text in _texts(clocks)]).T
    which = clocks.indices.to_numpy()
    offset = None if np.isnan(offsets).all() else offsets[which]
    return Stamps(days * DAY + times[which], offset, order or None, doubt)
