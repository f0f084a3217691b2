"""Unfolds a matrix: a row for each day and a column for each hour, or years by months."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import HOUR_WORDS, is_identifier, unit_in, words
from windtune.io.durations import DAY
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.table import Cells, listed
from windtune.io.times.numeric import month_columns
from windtune.io.times.periods import PERIODS_PER_DAY, period_stamps, runs_as_time
from windtune.io.times.stamps import Stamps
from windtune.io.times.text import clock
from windtune.io.values.numbers import blank_cells, numbers_in, sample_of

_CLOCK = re.compile(
    r"(\d\d?)[:.h](\d\d)(?::00)?( ?[ap]m)?(?: ?[-–] ?\d\d?[:.h]\d\d(:00)?( ?[ap]m)?)?"
)
_NUMBER = re.compile(r"(?<![\d.])(\d{1,4})(?: ?[-–] ?\d{1,4})?(?:[ab*]| ?([ap]m))?(?![\da-z])")
_ANY_NUMBER = re.compile(r"(?<!\d)(\d{1,4})(?!\d)()")
_SLOT_WORDS = re.compile(
    rf"\b({HOUR_WORDS}|ending|periodo?|periode|sp|tp|interval|qh|quarter|month|monat|day|月|월|日)\b"
)
_LEAD_WORDS = re.compile(r"\b(lead|forecast|fcst|horizon|step|ahead|lag|member)\b")
_SUMMARY = re.compile(r"tot|sum|mean|av[eg]|ann|year|jahr|gesamt|daily|\b(min|max)|合計|合计|합계")


@dataclass(frozen=True)
class _Group:
    """Columns that differ only in the slot of time that they name."""

    name: str
    columns: list[str]
    slots: Array
    unit: str
    """What the slots count: ``second`` of the day, ``period``, ``day`` or ``month``."""
    per_row: int
    certain: bool
    """Whether the names can only mean time, unlike 1 to 24, which may be turbines."""


def unfolded(
    cells: Cells, stamps: Stamps, spent: list[str], options: Reading, plan: ReadingPlan
) -> tuple[Cells, Stamps] | None:
    """A row for each cell of the matrix and its stamp, or None if the table is no matrix.

    ``stamps`` are those of the rows, and ``spent`` the columns that they were read from.
    """
    layout = options.layout or plan.layout
    names = [name for name in cells.columns if name not in spent]
    if layout == "table" or (len(names) < 4 and not layout):
        return None
    unit = _span_of_rows(stamps)
    groups = _groups(names, unit) if unit else []
    groups = [group for group in groups if _is_numeric(cells, group.columns[0])]
    if options.layout == "matrix" and not groups:
        groups = [_in_file_order(cells, names, unit)]
    if not groups or not (layout or _is_matrix(cells, groups[0])):
        return None
    first = groups[0]
    groups = [group for group in groups if np.array_equal(group.slots, first.slots)]
    if len({group.name for group in groups}) < len(groups):  # such as P1 to P24 and Q1 to Q24
        groups = [replace(g, name=re.sub(r"\d+", "", g.columns[0]).strip(" _:")) for g in groups]
    rows = np.repeat(np.arange(len(cells.lines)), len(first.slots))
    values = {group.name: _row_by_row(cells, group.columns) for group in groups}
    rest = [name for name in names if not any(name in group.columns for group in groups)]
    dates_repeat = len(np.unique(stamps.seconds)) < len(stamps.seconds)
    kept = [name for name in rest if _names_rows(cells, name, options, dates_repeat)]
    if dropped := [name for name in rest if name not in kept]:
        cells.remarks.append(f"Left out of the matrix, as no readings: {listed(dropped)}.")

    filled = np.any([~blank_cells(column) for column in values.values()], axis=0)
    slots = np.tile(first.slots, len(cells.lines))
    stamps = _stamps(stamps.take(rows), slots, first, filled, options, cells.warnings)
    if re.search(r"\d ?[-–] ?\d\d?[:.h]\d", first.columns[0]):
        stamps = replace(stamps, starts=True)
    # An empty cell for a time that does not exist, comes twice, or is yet to come, is no row.
    again = np.tile(_seen_before(first.slots), len(cells.lines))
    latest = np.fmax.reduce(stamps.seconds[filled], initial=-np.inf)
    real = filled | (~again & (stamps.seconds <= latest))
    columns = {name: cells.columns[name].take(rows) for name in kept} | values
    units = {g.name: unit_in(g.columns[0]) or cells.units.get(g.columns[0], "") for g in groups}
    long = replace(
        cells,
        columns=columns,
        lines=cells.lines[rows],
        units=units,
        plan=cells.plan.updated(layout="matrix"),
    )
    return long.take(real), stamps.take(real)


def _span_of_rows(stamps: Stamps) -> str | None:
    """``day``, ``month`` or ``year``, if every row begins one."""
    if np.any(stamps.seconds % DAY):
        return None
    dates = stamps.seconds.astype("int64").astype("M8[s]")
    if stamps.coarse or len(np.unique(dates)) > 1:
        for span, kind in (("year", "M8[Y]"), ("month", "M8[M]")):
            if np.all(dates == dates.astype(kind)):
                return span
    return "day"


def _groups(names: list[str], span: str) -> list[_Group]:
    """The families of columns that divide a row's day, month or year evenly."""
    if span == "year" and (columns := month_columns(names)):
        return [_Group("value", columns, np.arange(1.0, 13), "month", 12, True)]
    families: dict[tuple[str, bool], dict[str, float]] = {}
    for name in names:
        text = re.sub(r" #\d+$", "", name).casefold()
        if match := _CLOCK.search(text):
            is_clock = True
            slot = clock(f"{match[1]}:{match[2]}{match[3] or ''}").seconds
        elif match := _NUMBER.search(text) or _ANY_NUMBER.search(text):
            is_clock = bool(match[2])
            slot = clock(f"{match[1]}:00 {match[2]}").seconds if is_clock else float(match[1])
        else:
            continue
        rest = words(f"{text[: match.start()]} {text[match.end() :]}")
        families.setdefault((rest, is_clock), {})[name] = slot
    found = (_group(rest, is_clock, slots, span) for (rest, is_clock), slots in families.items())
    return [group for group in found if group]


def _group(rest: str, is_clock: bool, columns: dict[str, float], span: str) -> _Group | None:
    """``columns`` has each one's clock or number, and ``rest`` what else their names say."""
    slots = np.array(list(columns.values()))
    if len(slots) < 4 or not np.isfinite(slots).all() or _LEAD_WORDS.search(rest):
        return None
    name = " ".join(_SLOT_WORDS.sub("", rest).split())
    if len(name) <= 1:
        name = "value"
    named = bool(_SLOT_WORDS.search(rest))
    if not is_clock and slots.max() >= 1800 and np.all(slots % 100 < 60):  # 0030 is a clock too
        slots = slots // 100 * 3600 + slots % 100 * 60
        is_clock = True
    if slots[-1] == 0 < slots[0]:  # the midnight that ends the day
        slots[-1] = DAY if is_clock else slots.max() + 1
    distinct = np.unique(slots)
    if len(distinct) < 4 or len(set(np.diff(distinct))) > 1:
        return None
    step = distinct[1] - distinct[0]
    count = len(distinct)
    if is_clock:
        whole_day = span == "day" and count * step == DAY
        return _Group(name, list(columns), slots, "second", count, True) if whole_day else None
    if step != 1 or distinct[0] > 1:
        return None
    # A day may have further columns for the hour that the clock repeats.
    days = {n: size for size in PERIODS_PER_DAY for n in (size, size + size // 24)}
    size = {"day": days, "month": {31: 31}, "year": {12: 12}}[span].get(count)
    if size is None or (size > 24 and re.search(rf"\b(?!hh)({HOUR_WORDS})\b", rest)):
        return None  # 48 hours are the leads of a forecast
    if size == 24 and distinct[0] == 0:
        return _Group(name, list(columns), slots * 3600, "second", size, named)
    unit = {"day": "period", "month": "day", "year": "month"}[span]
    return _Group(name, list(columns), slots - distinct[0] + 1, unit, size, named)


def _in_file_order(cells: Cells, names: list[str], span: str | None) -> _Group:
    """For ``layout = "matrix"`` with names that tell nothing."""
    columns = [
        name
        for name in names
        if not _SUMMARY.search(words(name)) and not is_identifier(name) and _is_numeric(cells, name)
    ]
    count = len(columns)
    if span == "year" and count in (12, 13):  # the thirteenth is the year's own figure
        return _Group("value", columns[:12], np.arange(1.0, 13), "month", 12, True)
    if span == "day" and count > 1 and 1440 % count == 0:
        return _Group("value", columns, np.arange(count) * DAY / count, "second", count, True)
    raise InputError(
        "A matrix needs a row for each day and columns that divide it evenly, or a row for each "
        f"year and 12 columns. This has {count} columns of numbers. Leave out --layout."
    )


def _is_matrix(cells: Cells, group: _Group) -> bool:
    """If the names leave it open, the values decide. If those do too, bare numbers are times."""
    if group.certain:
        return True
    always_there = 28 if group.unit == "day" else group.per_row
    values = [numbers_in(cells.columns[name][:2000]) for name in group.columns[:always_there]]
    verdict = runs_as_time(np.array(values).T)
    if verdict is not None:
        return verdict
    is_bare = not re.search(r"[^\W\d_]", group.columns[0])
    if is_bare:
        cells.remarks.append(
            f"The columns {group.columns[0]} to {group.columns[-1]} are read as times, which make "
            "one series. If each is a series of its own, add --layout table."
        )
    return is_bare


def _is_numeric(cells: Cells, name: str) -> bool:
    column = cells.columns[name]
    if not pa.types.is_string(column.type):
        return True
    sample = sample_of(column, 50)
    return sum(bool(re.fullmatch(r"[-+\d.,eE ]+", cell)) for cell in sample) >= len(sample) / 2


def _names_rows(cells: Cells, name: str, options: Reading, dates_repeat: bool) -> bool:
    """Whether a column beside the matrix may tell series apart."""
    if is_identifier(name) or words(name) == words(options.series_column or "?"):
        return True
    if _SUMMARY.search(words(name)) or not dates_repeat:
        return False
    return len(cells.columns[name].unique()) <= len(cells.lines) / 2


def _row_by_row(cells: Cells, names: list[str]) -> pa.Array:
    """The cells of these columns as one column, the first row's first."""
    columns = [cells.columns[name] for name in names]
    if any(pa.types.is_string(column.type) for column in columns):
        columns = [column.cast(pa.string()).fill_null("") for column in columns]
    else:
        columns = [pa.array(numbers_in(column)) for column in columns]
    order = np.arange(len(names) * len(cells.lines)).reshape(len(names), -1).T.ravel()
    return pa.concat_arrays(columns).take(order)


def _seen_before(slots: Array) -> Array:
    return ~np.isin(np.arange(len(slots)), np.unique(slots, return_index=True)[1])


def _stamps(
    rows: Stamps, slots: Array, group: _Group, filled: Array, options: Reading, warnings: list[str]
) -> Stamps:
    if group.unit == "second":
        return replace(rows, seconds=rows.seconds + slots)
    if group.unit == "period":
        return period_stamps(
            rows,
            slots,
            group.per_row,
            zone=options.timezone,
            warnings=warnings,
            ending=group.per_row == 24,
            filled=filled,
        )
    months = rows.seconds.astype("int64").astype("M8[s]").astype("M8[M]")
    if group.unit == "month":
        seconds = (months + (slots - 1).astype("m8[M]")).astype("M8[s]").astype("int64")
        return replace(rows, seconds=seconds.astype(float))
    seconds = rows.seconds + (slots - 1) * DAY
    exists = seconds < (months + 1).astype("M8[s]").astype("int64")
    return replace(rows, seconds=np.where(exists, seconds, np.nan))
