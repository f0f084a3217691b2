"""Reads many series at once: from a long-form file, or from a file for each."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from windtune.errors import InputError, unknown_name
from windtune.io.columns import find, is_identifier
from windtune.io.joining import joined
from windtune.io.long_form import (
    distinguishing_column,
    refuse_shared_stamps,
    split,
    stamps_repeat,
    tells_most_apart,
    with_compound_names,
)
from windtune.io.names import natural_order, paired, same_name
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.reader import FileRows, about, read, read_parts, whole_of, with_every_remedy
from windtune.io.remarks import with_remarks
from windtune.io.table import Table

_DATE_IN_NAME = re.compile(r"[-_ .]*(?<!\d)(19|20)\d\d([-_.T]?\d\d){0,5}(?!\d)")
# Files that continue one another may share a stamp, or the hour of a clock change.
_BORDER_ROWS = 12


def read_fleet(
    source: Any,
    options: Reading,
    *,
    plan: ReadingPlan | None = None,
    names: Sequence[str] | None = None,
) -> dict[str, Table]:
    """A table for each series, in the natural order of their names.

    A column names the series if there is one; otherwise the files' names do. Files that only
    continue one another are one series, and a lone series without a name has the name ``""``.

    Args:
        source: A path, a pattern, several paths, or a DataFrame.
        options: How to read it. A list in ``series`` chooses among the series.
        plan: The `Table.plan` of the first reading, which this one then follows.
        names: When reading a fleet's weather, the fleet's series. The tables then have those names,
            and a series without weather is left out. Weather for all of them has the name ``""``.
    """
    if isinstance(options.series, str) and options.series != "all":
        name = options.series if names is None else ""
        return {name: read(source, options, plan=plan)}
    settled = plan or ReadingPlan()

    def attempt(options: Reading) -> dict[str, Table]:
        parts = read_parts(source, options, settled)
        with about(parts[-1].path):
            fleet = _series_of(parts, options, settled, is_weather=names is not None)
            return _chosen(fleet, options.series) if isinstance(options.series, list) else fleet

    fleet = with_every_remedy(attempt, options)
    if names is not None and "" not in fleet:
        pairs = paired(list(names), list(fleet))
        renamed = {ours: theirs for ours, theirs in pairs.items() if ours != theirs}
        fleet = {
            ours: fleet[theirs].noting(series_matched=renamed) for ours, theirs in pairs.items()
        }
    if plan is None:
        fleet = {name: with_remarks(table, options) for name, table in fleet.items()}
    return {name: fleet[name] for name in sorted(fleet, key=natural_order)}


def _series_of(
    parts: list[FileRows], options: Reading, plan: ReadingPlan, *, is_weather: bool
) -> dict[str, Table]:
    """The series by name, all with the plan of the whole."""
    whole = with_compound_names(whole_of(parts, options, plan), options, plan)
    found = whole.plan
    column = _naming_column(whole, parts, options, plan, is_weather=is_weather)
    if column is not None:
        fleet = _by_column(whole, column)
        found = found.updated(series_column=column)
    elif by_file := _files_by_series(parts, options, plan):
        naming, groups = by_file
        fleet = {name: whole_of(group, options, plan) for name, group in groups.items()}
        found = found.updated(series_from=naming)
    else:
        fleet = {"": whole}
    clashing = [table for table in fleet.values() if stamps_repeat(table)]
    if len(clashing) > len(fleet) / 2:  # in fewer series, that is a fault of their own
        for table in clashing:
            refuse_shared_stamps(table, options)
    return {name: replace(table, plan=found) for name, table in fleet.items()}


def _naming_column(
    whole: Table, parts: list[FileRows], options: Reading, plan: ReadingPlan, *, is_weather: bool
) -> str | None:
    """The column that names each row's series, if one does."""
    if options.series_column:
        return find(options.series_column, whole.columns)
    for known in (whole.plan.series_column, plan.series_column):
        if known in whole.columns:
            return str(known)
    if plan.series_from:
        return None
    column = distinguishing_column(whole)
    if column is not None and is_identifier(column):
        return column
    if column is not None and stamps_repeat(whole):
        # A number that only differs from file to file, such as a hub height, is no name.
        tables = (part.table for part in parts)
        varies = any(
            column not in t.columns or len(pd.unique(t.names_in(column))) > 1 for t in tables
        )
        if varies or column in whole.labels:
            return column
    if stamps_repeat(whole):  # perhaps also within one of the series
        return next(
            (n for n in whole.columns if is_identifier(n) and tells_most_apart(whole, n)), None
        )
    # Series that follow one another in time repeat no stamp, so only the column's name tells.
    for name in filter(is_identifier, whole.columns):
        names = whole.names_in(name)
        count = len(pd.unique(names))
        if (1 < count <= len(names) / 10) or (count == 1 and names[0] and not is_weather):
            return name
    return None


def _by_column(table: Table, column: str) -> dict[str, Table]:
    codes, names = pd.factorize(table.names_in(column))
    fleet = dict(zip(names, split(table.without(column), codes), strict=True))
    if "" not in fleet or len(fleet) == 1:
        return fleet
    unnamed = fleet.pop("")
    warning = f"Left out for having no name in {column!r}: {len(unnamed.time):,} rows."
    return {name: replace(own, warnings=[*own.warnings, warning]) for name, own in fleet.items()}


def _files_by_series(
    parts: list[FileRows], options: Reading, plan: ReadingPlan
) -> tuple[str, dict[str, list[FileRows]]] | None:
    """What names the series and each one's files, or None if they are all parts of one."""
    paths = [part.path for part in parts if part.path is not None]
    if not paths or (len(paths) == 1 and not plan.series_from):
        return None
    tables = [whole_of([part], options, plan) for part in parts]
    if not plan.series_from and not _collide(tables):
        return None
    found = {}
    for label, naming in _NAMINGS.items():
        groups: dict[str, list[int]] = {}
        for place, path in enumerate(paths):
            groups.setdefault(naming(path), []).append(place)
        apart = not any(_collide([tables[place] for place in group]) for group in groups.values())
        if apart and "" not in groups:
            found[label] = {name: [parts[n] for n in group] for name, group in groups.items()}
    if not found:
        return None
    # The fewest series that will do, so that a_2022.csv and a_2023.csv are one.
    best = min(found, key=lambda label: (label != plan.series_from, len(found[label])))
    return best, found[best]


def _stem(path: Path) -> str:
    return Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)).stem


_NAMINGS: dict[str, Callable[[Path], str]] = {
    "file names": _stem,
    "file names without dates": lambda path: _DATE_IN_NAME.sub("", _stem(path)).strip("-_ ."),
    "folders": lambda path: path.absolute().parent.name,
    "folders and file names": lambda path: f"{path.absolute().parent.name}/{_stem(path)}",
}


def _collide(tables: list[Table]) -> bool:
    """Whether the tables cannot be parts of one series, since they speak of the same times."""
    if len(tables) < 2:
        return False
    whole = joined(tables)
    source = np.repeat(np.arange(len(tables)), [len(table.time) for table in tables])
    frame = pd.DataFrame(dict(enumerate([*whole.keys, *whole.numbers.values()])))
    keys = list(range(len(whole.keys)))
    frame = frame[~frame[keys].assign(source=source).duplicated()]
    shared = frame.duplicated(keys).sum()
    same = frame.duplicated().sum()
    # Two sites in one cell of a weather model have equal files, and are two series even so.
    return bool(shared > 0.45 * len(frame) or shared - same > max(shared / 2, _BORDER_ROWS))


def _chosen(fleet: dict[str, Table], wanted: list[str]) -> dict[str, Table]:
    if not wanted:
        raise InputError('The list of series is empty. Name some, or write series = "all".')
    if "" in fleet:
        raise InputError(f"No column holds the series {wanted[0]!r}. Set --series-column.")
    chosen = {}
    for name in wanted:
        if (found := same_name(name, fleet)) is None:
            raise unknown_name("series", name, sorted(fleet, key=natural_order))
        chosen[found] = fleet[found]
    return chosen
