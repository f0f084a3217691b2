"""Puts the steps of reading together, for one file or several."""

import contextlib
import glob
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from windtune.data.columns import Array, unit_in, words
from windtune.data.reading.dates import DateMissing
from windtune.data.reading.files import cells_of_frame, open_cells
from windtune.data.reading.joining import joined
from windtune.data.reading.long_form import may_name_series, one_series
from windtune.data.reading.numbers import NumberReader
from windtune.data.reading.stamps import ISSUE_WORDS, TimeFinder
from windtune.data.reading.table import Cells, Table
from windtune.data.reading.zones import in_utc
from windtune.data.reading_options import Reading, WeatherConfig
from windtune.errors import InputError

T = TypeVar("T")


class Part(NamedTuple):
    """The rows of one file, which may be a part of a series, or hold several."""

    path: Path | None
    table: Table


def read(
    source: Any, options: Reading, *, target: str | None = None, hints: Mapping[str, Any] = {}
) -> Table:
    """Read one series from a path, a pattern, several paths, or a DataFrame.

    ``target`` names a column that ``series = "sum"`` adds up even if it is not known as power.
    ``hints`` is the `Table.how` of an earlier file, and settles only what this one leaves open.
    """

    def attempt(options: Reading) -> Table:
        parts = read_parts(source, options, hints)
        with about(parts[-1].path):
            return one_series(joined([part.table for part in parts]).in_order(), options, target)

    return with_every_remedy(attempt, options)


def with_every_remedy(attempt: Callable[[Reading], T], options: Reading) -> T:
    """If the stamps lack a date, look for the next fault too, so that one message names both."""
    try:
        return attempt(options)
    except DateMissing as error:
        try:
            attempt(options.model_copy(update={"start_date": "2001-01-01"}))
        except InputError as further:
            raise InputError(f"{error}\n{further}") from None
        raise


def read_parts(source: Any, options: Reading, hints: Mapping[str, Any]) -> list[Part]:
    """Each file's rows. What the first file settles is a hint for the others."""
    if isinstance(source, pd.DataFrame):
        with about(None):
            return [Part(None, _table(cells_of_frame(source), options, hints))]
    paths, parts = _paths(source), list[Part]()
    for path in paths:
        with about(path):
            for cells in open_cells(path, options):
                table = _table(cells, options, {**hints, **(parts[0].table.how if parts else {})})
                if len(paths) > 1:
                    table = replace(table, warnings=[f"{path.name}: {w}" for w in table.warnings])
                parts.append(Part(path / cells.member, table))
    return parts


@contextlib.contextmanager
def about(path: Path | None) -> Iterator[None]:
    """Begin any `InputError` with the file that it is about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path or 'The DataFrame'}: {error}") from None


def _paths(source: Any) -> list[Path]:
    given = list(source) if isinstance(source, list | tuple) else [source]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError("Give the data as a path, a list of paths or a DataFrame.")
    matches = ([] if Path(path).exists() else sorted(glob.glob(str(path))) for path in given)  # noqa: PTH207
    return [Path(p) for path, found in zip(given, matches, strict=True) for p in found or [path]]


def _table(cells: Cells, options: Reading, hints: Mapping[str, Any]) -> Table:
    finder = TimeFinder(cells, options, hints.get("date_order"))
    stamps, used = finder.find()
    time, utc = in_utc(stamps, options.timezone, cells)
    time, lead = _issue_and_lead(finder, cells, options, time, used)
    kept = _drop_unstamped(cells, time, used)

    names = [name for name in cells.columns if name not in finder.spent]
    reader = NumberReader(cells, names, options, hints)
    columns = {name: reader.read(name) for name in names}
    numbers = {name: values for name, values in columns.items() if values is not None}
    if not numbers:
        raise InputError("It has no column of numbers. Check --separator and --decimal.")
    how = {**cells.how, "time": used, "date_order": stamps.order, "decimal": reader.decimal}
    how["missing_codes"] = reader.codes or None
    return Table(
        time=time[kept].astype("int64"),
        utc=utc,
        numbers=numbers,
        labels={name: _labels(cells.columns[name]) for name in names if name not in numbers},
        units={name: unit_in(name) or cells.units.get(name, "") for name in numbers},
        how={key: value for key, value in how.items() if value is not None},
        warnings=cells.warnings,
        lead=None if lead is None else lead[kept],
        written={
            name: _labels(cells.columns[name])
            for name in numbers
            if may_name_series(name, cells.columns[name], options.series_column)
        },
    )


def _issue_and_lead(
    finder: TimeFinder, cells: Cells, options: Reading, time: Array, used: list[str]
) -> tuple[Array, Array | None]:
    """If two columns are the issue and the valid time of forecast runs, the first and the lead."""
    is_weather = isinstance(options, WeatherConfig)

    def repeats(values: Array) -> bool:
        return 1 < len(np.unique(values)) < 0.8 * len(values)

    for name in (name for name in finder.dates if name not in used):
        other = in_utc(finder.of_column(name), options.timezone, cells)[0]
        both = np.isfinite(time + other)
        earlier = both.any() and np.median((time - other)[both]) > 0
        issue, valid = (other, time) if earlier else (time, other)
        lead = (valid - issue)[both]
        if not both.any() or np.mean(lead >= 0) < 0.95 or np.median(lead) <= 0:
            continue
        named = ISSUE_WORDS.search(words(name if earlier else used[0]))
        just_the_date = np.all(issue[both] == valid[both] // 86400 * 86400)
        in_runs = np.ptp(lead) > 0 and repeats(issue[both]) and not just_the_date
        if (named or in_runs) if is_weather else (in_runs and repeats(valid[both])):
            return np.where(both, issue, np.nan), valid - issue
    return time, None


def _labels(column: Any) -> Array:
    encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
    names = np.array([name.strip() for name in encoded.dictionary.to_pylist()], object)
    return names[encoded.indices.to_numpy()]


def _drop_unstamped(cells: Cells, time: Array, used: list[str]) -> Array:
    """Remove empty rows, footers and rows with a broken stamp; say which were kept."""
    kept = np.isfinite(time)
    if kept.all():
        return kept
    rows = np.flatnonzero(~kept)
    texts = [c.take(rows).cast(pa.string()).fill_null("") for c in cells.columns.values()]
    names = list(map(words, cells.columns))
    for row, line in enumerate(cells.lines[rows[:1000]]):
        found = [words(text[row].as_py()) for text in texts]
        if found != names and len(set(found) & set(names)) > max(len(names) / 2, 1):
            raise InputError(
                f"Line {line} is a second header, with other columns or another order. Split the "
                "file there, and give both parts."
            )
    joined = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*texts, ""))
    rows = rows[pc.utf8_length(joined).to_numpy() > 0]
    if len(rows):
        example = " ".join(str(cells.columns[name][int(rows[0])].as_py()) for name in used)[:50]
        problem = f"{example!r} on {cells.where(rows)}"
        if not kept.any() or len(rows) > max(kept.sum() / 5, 10):
            raise InputError(
                f"Many stamps cannot be read: {problem}. Set --time, --time-format or --date-order."
            )
        cells.warnings.append(f"Left out for having no valid stamp: {problem}.")
    if not kept.any():
        raise InputError("It has no rows of data.")
    cells.columns = {name: column.filter(kept) for name, column in cells.columns.items()}
    cells.lines = cells.lines[kept]
    return kept
