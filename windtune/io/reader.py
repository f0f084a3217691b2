"""Puts the steps of reading together, for one file or several."""

import contextlib
import glob
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from windtune.errors import InputError
from windtune.io.dates import DateMissing
from windtune.io.files import open_cells
from windtune.io.formats import GridFile
from windtune.io.grids.assembly import Grids
from windtune.io.hints import Hints
from windtune.io.interpreting import table_of
from windtune.io.joining import joined
from windtune.io.long_form import one_series
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.sanity_checks import with_sanity_warnings
from windtune.io.table import Table
from windtune.io.typed import cells_of_frame

T = TypeVar("T")


class FileRows(NamedTuple):
    """The rows of one file, which may be a part of a series, or hold several."""

    path: Path | None
    table: Table


def read(
    source: Any,
    options: Reading,
    *,
    target: str | None = None,
    plan: ReadingPlan | None = None,
    hints: Mapping[str, Any] = {},
) -> Table:
    """Read one series from a path, a pattern, several paths, or a DataFrame.

    ``target`` names a column that ``series = "sum"`` adds up even if it is not known as power.
    ``plan`` is the `Table.plan` of the first reading, which this file then follows.
    """
    earlier = Hints.following(plan) if plan else Hints.of(hints)

    def attempt(options: Reading) -> Table:
        parts = read_parts(source, options, earlier)
        with about(parts[-1].path):
            whole = joined([part.table for part in parts]).in_order()
            return with_sanity_warnings(
                one_series(whole, options, target, earlier), options, earlier
            )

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


def read_parts(source: Any, options: Reading, hints: Hints) -> list[FileRows]:
    """Each file's rows. What the first file settles is a hint for the others."""
    if isinstance(source, pd.DataFrame):
        with about(None):
            return [FileRows(None, table_of(cells_of_frame(source), options, hints))]
    paths, parts = paths_of(source), list[FileRows]()
    with contextlib.closing(Grids(options, hints)) as grids:
        for path in paths:
            with about(path):
                for found in open_cells(path, options, hints):
                    if isinstance(found, GridFile):
                        grids.add(path / found.member, found)
                        continue
                    settled = hints.after(parts[0].table.how) if parts else hints
                    table = table_of(found, options, settled)
                    if len(paths) > 1:
                        named = [f"{path.name}: {text}" for text in table.warnings]
                        table = replace(table, warnings=named)
                    parts.append(FileRows(path / found.member, table))
    with about(paths[-1]):
        return parts + [FileRows(path, table) for path, table in grids.tables()]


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
    matches = ([] if Path(path).exists() else sorted(glob.glob(str(path))) for path in given)  # noqa: PTH207
    # Tools leave an index beside each GRIB file, which a pattern such as gfs* would take in.
    matches = ([name for name in found if not name.endswith(".idx")] for found in matches)
    return [Path(p) for path, found in zip(given, matches, strict=True) for p in found or [path]]
