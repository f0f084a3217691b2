"""Puts the steps of reading together, for one file or several."""

import contextlib
import glob
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from windtune.data.columns import Array, find, unit_in, words
from windtune.data.reading.dates import DateMissing
from windtune.data.reading.files import cells_of_frame, open_cells
from windtune.data.reading.long_form import one_series
from windtune.data.reading.numbers import NumberReader
from windtune.data.reading.stamps import ISSUE_WORDS, TimeFinder
from windtune.data.reading.table import Cells, Table
from windtune.data.reading.zones import in_utc
from windtune.data.reading_options import Reading, WeatherConfig
from windtune.errors import InputError


def read(
    source: Any, options: Reading, *, target: str | None = None, hints: Mapping[str, Any] = {}
) -> Table:
    """Read a path, a pattern, several paths of one series, or a DataFrame.

    ``hints`` is the `Table.how` of an earlier file, and settles only what this one leaves open.
    """
    try:
        return _read(source, options, target, hints)
    except DateMissing as error:
        try:  # so that one message says all that is needed
            _read(source, options.model_copy(update={"start_date": "2001-01-01"}), target, hints)
        except InputError as further:
            raise InputError(f"{error}\n{further}") from None
        raise


def _read(source: Any, options: Reading, target: str | None, hints: Mapping[str, Any]) -> Table:
    if isinstance(source, pd.DataFrame):
        label, tables = "The DataFrame", []
        with _about(label):
            tables.append(_table(cells_of_frame(source), options, hints))
    else:
        paths, tables = _paths(source), []
        for path in paths:
            with _about(label := str(path)):
                for cells in open_cells(path, options):
                    table = _table(cells, options, {**hints, **(tables[0].how if tables else {})})
                    named = [f"{path.name}: {text}" for text in table.warnings]
                    tables.append(replace(table, warnings=named) if len(paths) > 1 else table)
    with _about(label):
        return one_series(_joined(tables).in_order(), options, target)


@contextlib.contextmanager
def _about(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{label}: {error}") from None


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


def _joined(tables: list[Table]) -> Table:
    """Several files of one series, with their columns matched by name."""
    first = tables[0]
    if len(tables) == 1:
        return first
    if len({(table.utc, table.lead is None) for table in tables}) > 1:
        raise InputError(
            "Only some of the files give offsets from UTC. Set --timezone for the rest."
        )
    warnings = [text for table in tables for text in table.warnings]
    units = dict(first.units)
    parts: dict[str, dict[int, Array]] = {}
    for place, table in enumerate(tables):
        for written, values in table.numbers.items():
            name = written
            with contextlib.suppress(InputError):
                name = find(written, first.numbers, partly=False)
            if units.setdefault(name, table.units[written]).lower() not in (
                "",
                table.units[written].lower(),
            ):
                raise InputError(f"The files give {name!r} in different units.")
            parts.setdefault(name, {})[place] = values
    if all(len(found) < len(tables) for found in parts.values()):
        raise InputError("The files share no column. To join weather to a series, use --weather.")
    warnings += [
        f"{name} is not in every file." for name in parts if len(parts[name]) < len(tables)
    ]
    blanks = [np.full(len(table.time), np.nan) for table in tables]
    labels = [name for name in first.labels if all(name in table.labels for table in tables)]
    return replace(
        first,
        time=np.concatenate([table.time for table in tables]),
        numbers={
            name: np.concatenate([found.get(place, blank) for place, blank in enumerate(blanks)])
            for name, found in parts.items()
        },
        labels={name: np.concatenate([table.labels[name] for table in tables]) for name in labels},
        units=units,
        warnings=warnings,
        lead=None if first.lead is None else np.concatenate([t.lead for t in tables]),
    )
