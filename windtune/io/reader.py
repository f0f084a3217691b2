"""Puts the steps of reading together, for one file or several."""

import contextlib
import glob
import os
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from windtune.errors import InputError
from windtune.io.formats.files import open_cells
from windtune.io.formats.signatures import GridFile
from windtune.io.formats.typed import cells_of_frame
from windtune.io.grids.assembly import Grids
from windtune.io.interpreting import as_labels, table_of
from windtune.io.joining import joined
from windtune.io.long_form import one_series
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.remarks import with_remarks
from windtune.io.table import Cells, NoRows, Table
from windtune.io.times.finder import TimeFinder
from windtune.io.times.stamps import DateMissing
from windtune.io.times.zones import in_utc
from windtune.io.values.numbers import NumberReader
from windtune.io.weather_runs import with_leads

T = TypeVar("T")


class FileRows(NamedTuple):
    """The rows of one file, which may be a part of a series, or hold several."""

    path: Path | None
    table: Table


def read(
    source: Any, options: Reading, *, target: str | None = None, plan: ReadingPlan | None = None
) -> Table:
    """Read one series.

    Args:
        source: A path, a pattern, several paths, or a DataFrame.
        options: What the user says about it.
        target: A column that ``series = "sum"`` adds up even if it is not known as power.
        plan: The `Table.plan` of the first reading, which this one then follows. Without it, this
            is a first reading, whose warnings also say what was guessed.
    """
    settled = plan or ReadingPlan()

    def attempt(options: Reading) -> Table:
        parts = read_parts(source, options, settled)
        with about(parts[-1].path):
            table = one_series(whole_of(parts, options, settled), options, target, settled)
        return table if plan else with_remarks(table, options)

    return with_every_remedy(attempt, options)


def with_every_remedy(attempt: Callable[[Reading], T], options: Reading) -> T:
    """If the stamps lack a date, look for the next fault too, so that one message names both."""
    try:
        return attempt(options)
    except MemoryError:
        raise InputError(
            "There is not enough memory to read the data. Export fewer columns or years."
        ) from None
    except DateMissing as error:
        try:
            attempt(options.model_copy(update={"start_date": "2001-01-01"}))
        except InputError as further:
            raise InputError(f"{error}\n{further}") from None
        raise


def read_parts(source: Any, options: Reading, plan: ReadingPlan) -> list[FileRows]:
    """Each file's rows. What ``plan`` leaves open, a file settles for those after it."""
    if options.timezone:
        plan = plan.updated(ignore_zone_names=False)
    if isinstance(source, pd.DataFrame):
        with about(None):
            return [FileRows(None, table_of(cells_of_frame(source), options, plan))]
    paths = paths_of(source)
    parts = []
    with contextlib.closing(Grids(options, plan)) as grids:
        for path in paths:
            with about(path):
                for found in open_cells(path, options, plan):
                    if isinstance(found, GridFile):
                        grids.add(path / found.member, found)
                        continue
                    table = table_of(found, options, plan)
                    # The files may be of different turbines, whose readings reach differently far.
                    plan = plan.joined(table.plan).updated(real_up_to=plan.real_up_to)
                    if len(paths) > 1:
                        table = _naming_its_file(table, path)
                    parts.append(FileRows(path / found.member, table))
    with about(paths[-1]):
        return parts + [FileRows(path, table) for path, table in grids.tables()]


def _naming_its_file(table: Table, path: Path) -> Table:
    return replace(
        table,
        warnings=[f"{path.name}: {text}" for text in table.warnings],
        remarks=[f"{path.name}: {text}" for text in table.remarks],
    )


def whole_of(parts: list[FileRows], options: Reading, plan: ReadingPlan) -> Table:
    """The files as one table in the order of time, or of runs."""
    return with_leads(joined([part.table for part in parts]).in_order(), options, plan)


def read_columns(
    source: Any, *, times: Collection[str], texts: Collection[str], date_order: str | None = None
) -> pd.DataFrame:
    """One file or DataFrame whose columns are known, however a spreadsheet has saved it.

    The rows keep their order, and no number is taken for a code. Repeated headers are dropped.

    Args:
        source: A path or a DataFrame.
        times: The columns of stamps. They are in UTC if they have offsets, and otherwise naive.
        texts: The columns of text. All others are numbers, with NaN for a cell that is none.
        date_order: As in `Reading`, for dates that could be read in two ways.
    """
    options = Reading.parse({"missing": [], "date_order": date_order})
    is_frame = isinstance(source, pd.DataFrame)
    with about(None if is_frame else Path(source)):
        try:
            if is_frame:
                opened: list[Cells | GridFile] = [cells_of_frame(source)]
            else:
                opened = list(open_cells(Path(source), options, ReadingPlan()))
        except NoRows:
            return pd.DataFrame()
        cells = opened[0]
        if len(opened) > 1 or isinstance(cells, GridFile):
            raise InputError("It is not one table.")
        first_name, first_column = next(iter(cells.columns.items()))
        cells = cells.take(as_labels(first_column) != first_name)
        columns = _stamp_columns(cells, [name for name in cells.columns if name in times], options)
        columns |= {name: as_labels(cells.columns[name]) for name in texts if name in cells.columns}
        others = [name for name in cells.columns if name not in columns]
        reader = NumberReader(cells, others, options, ReadingPlan())
        for name in others:
            values = reader.read(name)
            columns[name] = np.full(len(cells.lines), np.nan) if values is None else values
    return pd.DataFrame({name: columns[name] for name in cells.columns})


def _stamp_columns(cells: Cells, names: list[str], options: Reading) -> dict[str, Any]:
    """The columns are read as one, so that any of them can settle the order of day and month."""
    if not names:
        return {}
    parts = [cells.columns[name] for name in names]
    if len({part.type for part in parts}) > 1:
        parts = [part.cast(pa.string()).fill_null("") for part in parts]
    stacked = Cells(
        columns={"time": pa.concat_arrays(parts)}, lines=np.tile(cells.lines, len(names))
    )
    stamps = TimeFinder(stacked, options, ReadingPlan()).of_column("time")
    placed = in_utc(stamps, ["time"], stacked, options, ReadingPlan())
    moments = np.split(placed.time.astype("M8[s]"), len(names))
    zone = "UTC" if placed.utc else None
    return {name: pd.DatetimeIndex(own, tz=zone) for name, own in zip(names, moments, strict=True)}


@contextlib.contextmanager
def about(path: Path | None) -> Iterator[None]:
    """Begin any `InputError` with the file that it is about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path or 'The DataFrame'}: {error}") from None


def paths_of(source: Any) -> list[Path]:
    """The files that a path, a pattern or a list of them names."""
    given = list(source) if isinstance(source, list | tuple) else [source]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError("Give the data as a path, a list of paths or a DataFrame.")
    paths = []
    for path in given:
        matches = [] if Path(path).exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
        # Tools leave an index beside each GRIB file, which a pattern such as gfs* would take in.
        paths += [Path(name) for name in matches if not name.endswith(".idx")] or [Path(path)]
    return paths
