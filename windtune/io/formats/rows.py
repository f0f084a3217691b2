"""Makes columns of the rows of a text file or a sheet, and says what it had to leave out."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.formats.header import DATED, Layout, Row, find_layout, is_filled, weight
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.table import Cells, distinct_names, lines_in_words
from windtune.io.values.numbers import TENTHS

HEAD_ROWS = 400  # the header is looked for among as many
SHORT_FOOTER = 5  # rows, such as totals; they are named later, as rows without a stamp
_OFFSET_KEY = "utc_offset_seconds"  # Open-Meteo's, in a small table above the header


def cells_of_rows(rows: list[Row], options: Reading, plan: ReadingPlan) -> Cells:
    """The table among the rows of a sheet."""
    layout = find_layout(rows[: HEAD_ROWS + (options.header_line or 0)], options.header_line)
    footer = footer_length(reversed(rows), layout)
    body = rows[layout.first : len(rows) - footer]
    empty = [pa.array([], pa.string())] * len(layout.names)
    return cells_of_body(layout, empty, dict(enumerate(body)), footer, plan)


def footer_length(from_the_end: Iterable[Row], layout: Layout) -> int:
    """How many of the last rows are a list of something else, such as a logger's settings."""
    footer = []
    for row in from_the_end:
        if len(row) > 1 and layout.body.is_data(row):
            break
        footer.append(row)
    else:
        return 0
    filled = list(filter(is_filled, footer))
    if len(filled) <= SHORT_FOOTER:
        return 0
    if sum(weight(row) == DATED for row in filled) > len(filled) / 2:
        return 0  # a second table, which is refused later
    is_set_apart = not is_filled(footer[-1])
    lacks_only_stamps = sum(map(layout.body.holds_readings, filled)) > len(filled) / 2
    return len(footer) if is_set_apart or not lacks_only_stamps else 0


def cells_of_body(
    layout: Layout, columns: list[Any], others: dict[int, Row], footer: int, plan: ReadingPlan
) -> Cells:
    """Put a table together.

    Args:
        layout: Its header, and where its rows begin.
        columns: The cells of the rows that are not among ``others``, as Arrow arrays.
        others: Rows of any length, by their place in the body.
        footer: How many rows were cut off below the body.
        plan: What an earlier file has settled.
    """
    count = len(columns[0]) + len(others)
    cells = Cells(columns={}, lines=np.arange(count) + layout.first + 1)
    cells.note(header_line=0 if layout.header is None else layout.header + 1)
    if others:
        regular = np.delete(np.arange(count), list(others))
        columns, places = _merged(columns, regular, _fitting(others, layout, cells))
        cells.lines = cells.lines[places]
    if layout.skipped:
        skipped = lines_in_words([row + 1 for row in layout.skipped])
        cells.remarks.append(
            f"Left out below the header, for having no valid timestamp: {skipped}."
        )
    if footer:
        start = layout.first + count + 1
        cells.warnings.append(f"Left out below the table: lines {start} to {start + footer - 1}.")
    if layout.header is None:
        cells.warnings.append(
            "There is no header, so the columns are column_1, column_2 and so on."
        )
    names = distinct_names(layout.names, cells.warnings)
    for name, written, column in zip(names, layout.names, columns, strict=True):
        if written.strip() or is_filled(column.unique().to_pylist()):
            cells.columns[name] = column
    cells.units = dict(zip(names, layout.units, strict=False))
    if not plan.keep_tenths:
        cells.units |= _tenths_in_legend(layout.preamble, names)
    if not plan.ignore_zone_names:
        cells.offset = _stated_offset(layout.preamble)
    return _without_empty_rows(cells)


def _fitting(rows: dict[int, Row], layout: Layout, cells: Cells) -> dict[int, Row]:
    """The rows at the header's width. Those whose values cannot be placed are left out."""
    width = len(layout.names)
    long = [place for place, row in rows.items() if is_filled(row[width:])]
    noted = [place for place in long if layout.body.has_note(rows[place], width)]
    broken = sorted(set(long) - set(noted))
    short = [place for place, row in rows.items() if 1 < len(row) < width]

    def lines(places: list[int]) -> str:
        return lines_in_words(cells.lines[places])

    if len(broken) > max(len(cells.lines) / 5, 3):
        raise InputError(
            f"Many rows have more than {width} cells ({lines(broken)}). If a decimal comma is "
            "also the separator, export the file again; otherwise set --separator."
        )
    if noted:
        cells.remarks.append(f"The notes to the right of {lines(noted)} are left out.")
    if broken:
        cells.warnings.append(f"Left out for having too many cells: {lines(broken)}.")
    if short:
        cells.warnings.append(f"Too few cells, so values are missing: {lines(short)}.")
    for place in broken:
        del rows[place]
    cells.dropped = len(broken)
    return {place: (row + [""] * width)[:width] for place, row in rows.items()}


def _merged(columns: list[Any], places: Array, rows: dict[int, Row]) -> tuple[list[Any], Array]:
    """The columns with these rows among their own, and the place of each row."""
    places = np.concatenate([places, list(rows)]).astype(int)
    order = np.argsort(places)
    merged = []
    for number, column in enumerate(columns):
        further = pa.array([row[number] for row in rows.values()], pa.string())
        merged.append(pa.concat_arrays([column, further]).take(order))
    return merged, places[order]


def _without_empty_rows(cells: Cells) -> Cells:
    empty = np.ones(len(cells.lines), bool)
    for column in cells.columns.values():
        empty &= pc.equal(column, "").to_numpy(zero_copy_only=False)
        if not empty.any():
            return cells
    return cells if empty.all() else cells.take(~empty)


def _tenths_in_legend(preamble: list[Row], names: list[str]) -> dict[str, str]:
    """The units of columns that a line such as ``# FH : wind speed (in 0.1 m/s)`` explains."""
    lines = filter(TENTHS.search, map(",".join, preamble))
    explained = (re.match(r"[#\s,]*(\w+)[\s,]*[:=]", line) for line in lines)
    return {match[1]: "0.1 m/s" for match in explained if match and match[1] in names}


def _stated_offset(preamble: list[Row]) -> float | None:
    """The seconds by which the stamps are ahead of UTC, if a table above the header says so."""
    offsets = set()
    column = None
    for row in preamble:
        cells = [cell.strip() for cell in row]
        if _OFFSET_KEY in cells:
            column = cells.index(_OFFSET_KEY)
        elif column is not None and len(cells) > column:
            offsets |= set(map(float, re.findall(r"^-?\d{1,5}$", cells[column])))
    return one_offset(offsets)


def one_offset(offsets: set[float]) -> float | None:
    """The offset from UTC that all of a file's sites share, or None if none states one."""
    if len(offsets) > 1:
        raise InputError("Its sites have different offsets from UTC. Ask the service for UTC.")
    return next(iter(offsets), None)
