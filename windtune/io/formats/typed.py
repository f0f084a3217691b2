"""Cells from sources whose columns have types: DataFrames, Parquet and JSON."""

import datetime
import io
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from windtune.errors import InputError
from windtune.io.table import HOURS, Cells, NoRows, check_width, distinct_names

_MAX_CELLS = 300_000_000  # 2.4 GB as numbers, however small the Parquet file is


def cell_text(value: Any) -> str:
    """A value of any type, as text from which it is read back unchanged."""
    if isinstance(value, datetime.datetime):  # a spreadsheet's stamps are a hair off the second
        return (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float) and value % 1:
        return f"{value:.17e}"  # the exponent shows that this point is no thousands mark
    return str(value).removesuffix(".0")


def cells_of_parquet(content: bytes) -> Cells:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        if file.metadata.num_rows * file.metadata.num_columns > _MAX_CELLS:
            raise InputError(f"It has over {_MAX_CELLS:,} cells. Export fewer columns or years.")
        table = file.read()
    except pa.ArrowException as error:
        raise InputError(f"The Parquet file cannot be read: {error}") from None
    names = ["time" if name == "__index_level_0__" else name for name in table.column_names]
    return typed_cells(names, [column.combine_chunks() for column in table.columns])


def cells_of_frame(frame: pd.DataFrame) -> Cells:
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        levels = [name or "time" for name in frame.index.names]
        frame = frame.rename_axis(levels).reset_index(allow_duplicates=True)
    arrays = []
    for _, column in frame.items():
        try:
            array = pa.array(column, from_pandas=True)
            arrays.append(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array)
        except (pa.ArrowException, TypeError):
            arrays.append(pa.array([cell_text(value) for value in column]))
    return typed_cells(list(map(str, frame.columns)), arrays)


def typed_cells(names: list[str], arrays: list[Any]) -> Cells:
    """Arrow arrays as stamps, numbers or text."""
    check_width(len(names))
    if not arrays or not len(arrays[0]):
        raise NoRows("It has no rows.")
    cells = Cells(columns={}, lines=np.arange(1, len(arrays[0]) + 1))
    for name, array in zip(distinct_names(names, cells.warnings), arrays, strict=True):
        kind = array.type
        if pa.types.is_dictionary(kind):
            array = array.dictionary_decode()
            kind = array.type
        if pa.types.is_timestamp(kind) or pa.types.is_integer(kind) or pa.types.is_floating(kind):
            cells.columns[name] = array
        elif pa.types.is_boolean(kind) or pa.types.is_decimal(kind):
            cells.columns[name] = array.cast(pa.float64())
        elif pa.types.is_duration(kind):  # in hours, as leads are
            cells.columns[name] = pa.array(array.to_pandas() / pd.Timedelta("1h"))
            cells.units[name] = HOURS
        else:
            try:
                cells.columns[name] = array.cast(pa.string()).fill_null("")
            except pa.ArrowException:  # lists, intervals and the like
                cells.warnings.append(f"Left out, as neither numbers nor text: {name!r}.")
    return cells
