"""The table in a workbook, which may go on over several sheets."""

import contextlib
import dataclasses
import io

import numpy as np
import pyarrow as pa

from windtune.errors import InputError, unknown_name
from windtune.io.columns import is_identifier
from windtune.io.formats.header import classify
from windtune.io.formats.rows import cells_of_rows
from windtune.io.formats.typed import cell_text
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.table import Cells


def cells_of_workbook(content: bytes, options: Reading, plan: ReadingPlan) -> Cells:
    """The longest sheet's table, with those of the sheets that continue it.

    Raises:
        InputError: The workbook is damaged, or another sheet holds a table of its own.
    """
    import python_calamine

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if options.sheet is not None and options.sheet not in book.sheet_names:
            raise unknown_name("sheet", options.sheet, book.sheet_names)
        names = [options.sheet] if options.sheet else book.sheet_names
        sheets = sorted(map(book.get_sheet_by_name, names), key=lambda sheet: -sheet.height)
    except python_calamine.CalamineError as error:
        raise InputError(f"The workbook cannot be read: {error}.") from None

    def cells_of(sheet: python_calamine.CalamineSheet) -> Cells:
        rows = [list(map(cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
        return cells_of_rows(rows, options, plan)

    longest = sheets[0]
    parts = {longest.name: cells_of(longest)}
    for sheet in sheets[1:]:
        is_table = sheet.height > longest.height / 10 + 10
        if sheet.height:
            with contextlib.suppress(InputError):  # such as a sheet of notes
                if _continues(list(parts.values()), cells := cells_of(sheet)):
                    parts[sheet.name] = cells
        if is_table and sheet.name not in parts:
            raise InputError(
                f"Several sheets hold tables: {', '.join(names)}. Choose with --sheet."
            )
    return _joined({name: parts[name] for name in names if name in parts})


def _continues(parts: list[Cells], cells: Cells) -> bool:
    """Whether a sheet has the same header as the others, and rows for other times or series."""
    if list(cells.columns) != list(parts[0].columns) or not len(cells.lines):
        return False
    dates = [
        name for name, column in cells.columns.items() if classify(column[0].as_py()) == "date"
    ]
    keys = [*(dates or list(cells.columns)[:1]), *filter(is_identifier, cells.columns)]

    def rows(part: Cells) -> set[tuple[str, ...]]:
        return set(zip(*(part.columns[name].to_pylist() for name in keys), strict=True))

    own = rows(cells)
    return all(len(own & rows(part)) < len(own) / 2 for part in parts)


def _joined(parts: dict[str, Cells]) -> Cells:
    """As one table, so that any sheet can settle the order of the dates for all."""
    first = next(iter(parts.values()))
    return dataclasses.replace(
        first,
        columns={
            name: pa.concat_arrays([part.columns[name] for part in parts.values()])
            for name in first.columns
        },
        lines=np.concatenate([part.lines for part in parts.values()]),
        plan=first.plan.updated(sheet=" and ".join(parts)),
        warnings=list(dict.fromkeys(text for part in parts.values() for text in part.warnings)),
        remarks=list(dict.fromkeys(text for part in parts.values() for text in part.remarks)),
        dropped=sum(part.dropped for part in parts.values()),
    )
