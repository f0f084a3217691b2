"""Turns a table whose header holds the dates, and whose rows are hours or series."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from windtune.io.formats.header import classify
from windtune.io.table import Cells, check_width, distinct_names, listed
from windtune.io.times.text import is_date

_MIN_DATES = 4  # fewer may be readings that are named after their day of export


def with_dates_down(cells: Cells) -> Cells | None:
    """A row for each date in the header and a column for each row, or None if it has no dates."""
    names = list(cells.columns)
    dates = [name for name in names[1:] if classify(name) == "date" and is_date(name)]
    if len(dates) < max(_MIN_DATES, len(names) / 2):
        return None

    def texts(name: str) -> list[str]:
        return cells.columns[name].cast(pa.string()).fill_null("").to_pylist()

    if any(classify(cell) == "date" and is_date(cell) for cell in texts(names[0])[:20]):
        return None
    check_width(len(cells.lines))
    if others := [name for name in names[1:] if name not in dates]:
        cells.warnings.append(f"Left out, as no dates: {listed(others)}.")
    rows = zip(texts(names[0]), zip(*map(texts, dates), strict=True), strict=True)
    filled = [(label, row) for label, row in rows if any(map(str.strip, row))]
    labels = distinct_names(["date", *(label for label, _ in filled)], cells.warnings)
    columns = map(pa.array, [dates, *(row for _, row in filled)])
    return replace(
        cells,
        columns=dict(zip(labels, columns, strict=True)),
        lines=np.full(len(dates), cells.plan.header_line or 1),
        units={},
        plan=cells.plan.updated(transposed=True),
    )
