"""Reads stamps that are written as text.

A million stamps hold few distinct dates and few distinct clock times. So each stamp is cut at its
clock, and only the distinct halves are parsed. No one format of ``strptime`` would do: exports have
``24:00``, months in their own language, intervals, and bare dates at midnight.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.durations import DAY
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.times.stamps import Stamps, with_years

_MONTHS = (
    "jan ene gen|feb fev|mar mrz maa|apr avr abr|may mai mei mag|jun juin giu|jul juil lug"
    "|aug ago aou|sep set|oct okt out ott|nov|dec dez dic des"
)
_ORDERS = ("dmy", "mdy", "ymd")
_NO_YEAR = "0004"  # stands in for a missing one: a leap year, and far from any real date
_LONGEST_STAMP = 200  # characters; the patterns below could take minutes over a far longer cell
_EPOCH = datetime.date(1970, 1, 1)
_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)[ T]?")
_CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d?)?(?::(?P<second>\d\d?(?:[.,]\d+)?)?)?\s*"
    r"(?:(?P<half>[ap])\.?m\.?)?\s*\(?(?P<zone>[a-z/_]*)\s*"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?"
    r"(?: \(?[a-z]{3,4}\)?)?",  # the zone of an interval's end
    re.IGNORECASE,
)
_INTERVAL_END = (
    r"(\d:\d\d\S*?( ?[AaPp][Mm])?( \(?[A-Z]{3,4}\)?)?)"  # the start's clock, which is kept
    r"(\s+(-|–|to|bis)\s+|/|–).*\d:\d\d(:\d\d)?( ?[AaPp][Mm])?([-+]\d\d:\d\d|Z)?"
)
_INTERVAL_LENGTH = r"/P[\dDT]+[DHM][\dHM]*$"  # as ISO 8601 writes it after the start
_DIGITS_DATE = r"(\d{8}|\d{1,4}[-/._](?:\d+|[A-Za-z]{3})[-/._]\d+)[Tt_ -]+"
_REWRITES = {  # other ways to write a stamp, and how each becomes a date followed by a clock
    _INTERVAL_END: r"\1",
    _INTERVAL_LENGTH: "",
    r"^(\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?),?\s+(.*\d[-/. ]\w+[-/. ]\d+)$": r"\2 \1",
    r"^(\D+\d\d?) (\d\d?:\d\d:\d\d(?: [A-Z]+)?) (\d{4})$": r"\1 \3 \2",
    r"(?:上午|午前|오전) ?(\d\d?:[\d:]+)": r" \1 am",
    r"(?:下午|午後|오후) ?(\d\d?:[\d:]+)": r" \1 pm",
    r"^(\d{8}|\d{1,4}[-/. ]\d+[-/. ]\d+)[Tt_ :-]+"
    r"(\d\d?)[.h]?(\d\d)?\.?(\d\d)?([Zz]| ?[AaPp][Mm])?$": r"\1 \2:\3:\4\5",
    rf"^{_DIGITS_DATE}(\d\d?)[-_](\d\d)(?:[-_](\d\d))?([Zz]?)$": r"\1 \2:\3:\4\5",
}
_HOUR_INTERVAL = rf"^{_DIGITS_DATE}(\d\d?) ?- ?(\d\d?)$"


class Clock(NamedTuple):
    """A time of day."""

    seconds: float
    """Since midnight; NaN if the text is no time of day."""
    offset: float = np.nan
    """Seconds ahead of UTC, if the text gives them."""
    zone_name: str = ""
    """Otherwise any letters after it."""


def clock(text: str) -> Clock:
    """Read a text such as ``7:30 pm``, ``24:00``, ``06:00+01:00`` or ``06:00 EST``."""
    match = _CLOCK.fullmatch(unicodedata.normalize("NFKC", text).lstrip(" Tt_").rstrip())
    if not match:
        return Clock(np.nan)
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "Pp" else 0)
    minute = int(match["minute"] or 0)
    seconds = hour * 3600 + minute * 60 + float((match["second"] or "0").replace(",", "."))
    if seconds > DAY or minute >= 60:
        return Clock(np.nan)
    if match["sign"]:
        offset = int(match["hours"]) * 3600 + int(match["minutes"] or 0) * 60
        return Clock(seconds, -offset if match["sign"] == "-" else offset)
    if match["zone"].upper() in ("Z", "UTC"):
        return Clock(seconds, 0)
    return Clock(seconds, zone_name=match["zone"])


def with_clocks(days: Stamps, texts: list[str], which: Array) -> Stamps:
    """Add times of day to dates. ``which`` is each row's place in ``texts``."""
    seconds, offsets, names = zip(*map(clock, texts), strict=True)
    return replace(
        days,
        seconds=days.seconds + np.array(seconds)[which],
        offset=None if np.isnan(offsets).all() else np.array(offsets, float)[which],
        zone_names=np.array(names, object)[which] if any(names) else None,
    )


def month_number(word: str) -> int | None:
    """1 for a word such as ``January``, ``janv.`` or ``enero``."""
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode().lower()
    for number, beginnings in enumerate(_MONTHS.split("|"), start=1):
        if plain.startswith(tuple(beginnings.split())):
            return number
    return None


def _date_parts(text: str, order: str) -> dict[str, str] | None:
    """The digits of the year, the month and the day, under ``y``, ``m`` and ``d``."""
    digits = re.findall(r"\d+", text)
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if months := list(filter(None, map(month_number, re.findall(r"[^\W\d_]{3,}", text)))):
        if len(digits) not in (1, 2):
            return None
        order = "dy" if len(digits[0]) < 4 else "yd"
        return {"y": _NO_YEAR, "m": str(months[-1]), "d": "0"} | dict(
            zip(order, digits, strict=False)
        )
    if len(digits) == 3 and not re.search(r"\d\W*[A-Za-z]+\W*\d", text):
        if len(digits[0]) == 4:
            order = "ymd"
        return dict(zip(order, digits, strict=True))
    if order != "ymd" and re.fullmatch(r"\s*\d\d?[-/]\d\d?[\sT]*", text):
        return dict(zip(order, [*digits, _NO_YEAR], strict=True))
    return None


def _day_number(text: str, order: str) -> float:
    """Days since 1970, or NaN. ``order`` applies only where the text leaves it open."""
    parts = _date_parts(text, order)
    if parts is None or len(parts["y"]) not in (2, 4):
        return np.nan
    try:
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 1900 if year >= 70 else 2000
        return (datetime.date(year, int(parts["m"]), int(parts["d"])) - _EPOCH).days
    except (ValueError, OverflowError):
        return np.nan


def is_date(text: str) -> bool:
    """Whether a cell is a date in some order, with or without a clock."""
    if len(text) > _LONGEST_STAMP:
        return False
    text = re.sub(_HOUR_INTERVAL, r"\1", text)
    for pattern, rewrite in _REWRITES.items():
        text = re.sub(pattern, rewrite, text)
    date = re.split(r"\d\d?:", text)[0]
    return any(np.isfinite(_day_number(date, order)) for order in _ORDERS)


def parse_text(
    column: Any, options: Reading, plan: ReadingPlan, *, has_time_beside: Callable[[], bool]
) -> Stamps:
    """Read a column of dates, with or without clocks.

    ``has_time_beside`` says whether another column adds the time of day. It is asked only if the
    order of day and month is in doubt.
    """
    column, are_intervals = _as_date_and_clock(column)
    dates, clocks = _halves(column)
    texts = _distinct_texts(dates)
    which = dates.indices.to_numpy()

    def is_subdaily() -> bool:
        return len(clocks.dictionary) >= 3 or has_time_beside()

    order: str | None = options.date_order
    remark = None
    if order is None:
        order, remark = _settle_order(texts, np.bincount(which), is_subdaily, plan.date_order)
    days = np.array([_day_number(text, order or "dmy") for text in texts], float)[which]
    yearless = days < -700_000  # before the year 54
    if yearless.mean() > 0.5:
        days = with_years(np.where(yearless, days, np.nan), options.start_date)
    else:
        days[yearless] = np.nan
    stamps = Stamps(days * DAY, order=order, remark=remark, starts=are_intervals)
    return with_clocks(stamps, _distinct_texts(clocks), clocks.indices.to_numpy())


def _as_date_and_clock(column: Any) -> tuple[Any, bool]:
    """The stamps rewritten as a date followed by a clock, and whether they were intervals."""
    column = pc.utf8_trim_whitespace(column)
    sample = [text[:_LONGEST_STAMP] for text in column[:: max(len(column) // 20, 1)].to_pylist()]
    # 07-08 is eight minutes past seven, unless every such pair is an hour and the next.
    pairs = [re.match(_HOUR_INTERVAL, text) for text in (*sample, *column[:5].to_pylist())]
    lengths = {(int(pair[3]) - int(pair[2])) % 24 for pair in pairs if pair}
    are_intervals = lengths == {1}
    if are_intervals:
        column = pc.replace_substring_regex(column, _HOUR_INTERVAL, r"\1 \2:00")
    for pattern, rewrite in _REWRITES.items():
        if any(re.search(pattern, text) for text in sample):
            column = pc.replace_substring_regex(column, pattern, rewrite)
            are_intervals |= pattern in (_INTERVAL_END, _INTERVAL_LENGTH)
    return column, are_intervals


def _halves(column: Any) -> tuple[Any, Any]:
    """The dates and the clocks, cut two places before the first colon, as dictionary arrays."""
    colon = pc.find_substring(column, ":").to_numpy()
    raw = column.cast(pa.binary())
    dates = raw
    clocks = pa.repeat(b"00:00", len(column))
    places = np.flatnonzero(np.bincount(np.clip(colon, 0, 80)))
    for place in places[places >= 2]:
        before = pc.binary_slice(raw, 0, place - 2)
        after = pc.binary_slice(raw, place - 2, _LONGEST_STAMP)
        here = pa.array(colon == place)
        dates = pc.if_else(here, before, dates)
        clocks = pc.if_else(here, after, clocks)
    return dates.dictionary_encode(), clocks.dictionary_encode()


def _distinct_texts(encoded: Any) -> list[str]:
    return [
        text[:_LONGEST_STAMP].decode(errors="ignore") for text in encoded.dictionary.to_pylist()
    ]


def _settle_order(
    texts: list[str], counts: Array, is_subdaily: Callable[[], bool], planned: str | None
) -> tuple[str | None, str | None]:
    """The order of day, month and year, or None if it does not matter; and any remark on it.

    ``texts`` are the distinct dates, and ``counts`` how many rows have each.
    """
    if all(map(_ISO_DATE.fullmatch, texts)):
        return None, None
    readings = {order: np.array([_day_number(text, order) for text in texts]) for order in _ORDERS}
    valid = {order: counts[np.isfinite(days)].sum() for order, days in readings.items()}
    best = [order for order in _ORDERS if valid[order] == max(valid.values())]
    for order in ("dmy", "mdy"):
        rescued = np.isnan(readings[best[0]]) & np.isfinite(readings[order])
        if counts[rescued].sum() > max(0.01 * counts.sum(), 2):
            raise InputError(
                f"Some dates have the day first and some the month, such as "
                f"{texts[np.argmax(rescued)].strip()!r}. A spreadsheet may have swapped them: "
                "export the file again, with dates like 2024-01-31."
            )
    if len(best) == 1:
        return best[0], None
    if all(np.array_equal(readings[best[0]], readings[order], equal_nan=True) for order in best):
        return None, None
    if planned in best:
        return planned, None
    # Readings every few minutes run on from one day into the next, not into the next month.
    spans = {order: np.nanmax(readings[order]) - np.nanmin(readings[order]) for order in best}
    shortest, second = sorted(best, key=spans.__getitem__)[:2]
    if spans[second] > 10 * spans[shortest] > 0 and is_subdaily():
        return shortest, None
    example = texts[int(np.argmax(np.isfinite(readings[shortest])))].strip()
    if re.match(r"\d\d?\.\d\d?\.\d{4}", example):  # no country writes the month first with dots
        return "dmy", f"{example!r} is read day first. If the month is, add --date-order mdy."
    flags = " or ".join(f"--date-order {order}" for order in best)
    raise InputError(f"The date {example!r} can be read in more than one way. Add {flags}.")
