"""A file's cells before they are understood, and its series afterwards."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import kind_of
from windtune.io.options import Duplicates
from windtune.io.plan import ReadingPlan
from windtune.io.zone_names import zone_named

HOURS = "hours"
"""The unit of a column whose cells were durations."""
MAX_COLUMNS = 2000  # far more than any export has; each column costs a pass over its name


class NoRows(InputError):
    """The file is empty, or has only a header."""


@dataclass(kw_only=True)
class Cells:
    """Columns as Arrow arrays, of text unless the format has types."""

    columns: dict[str, Any]
    lines: Array
    """The line of the file that each row is from."""
    units: dict[str, str] = field(default_factory=dict)
    plan: ReadingPlan = field(default_factory=ReadingPlan)
    """What has been found out about this file so far."""
    warnings: list[str] = field(default_factory=list)
    """What is wrong in this file, and what was done about it."""
    remarks: list[str] = field(default_factory=list)
    """What was guessed or left out. Only a first reading tells those."""
    member: str = ""
    """Its name in an archive."""
    offset: float | None = None
    """The seconds ahead of UTC, if the file says so apart from its stamps."""
    dropped: int = 0
    """How many rows were left out as broken."""

    def note(self, **answers: Any) -> None:
        """Enter these fields in the plan."""
        self.plan = self.plan.updated(**answers)

    def take(self, kept: Array) -> Self:
        """The rows for which ``kept`` is true. The warnings stay one list, as do the remarks."""
        columns = {name: column.filter(kept) for name, column in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=self.lines[kept])

    def where(self, mask: Array) -> str:
        """``line 474``, or ``lines 3, 9, 12 and 40 more``."""
        return lines_in_words(self.lines[mask])


@dataclass(frozen=True, kw_only=True)
class Table:
    """Rows in time order, with any gaps. Rows that share a stamp are in the files' order."""

    time: Array
    """Whole seconds since 1970."""
    utc: bool
    """Whether stamps are in UTC; if not, they are as written."""
    zone: str | None = None
    """The zone of the clock that the user reads, if it is known."""
    numbers: dict[str, Array]
    labels: dict[str, Array]
    """The columns of text."""
    units: dict[str, str]
    plan: ReadingPlan
    """How it was read."""
    warnings: list[str]
    remarks: list[str] = field(default_factory=list)
    """As in `Cells`. A finished first reading has them among its warnings."""
    lead: Array | None = None
    """In a table of forecast runs, the seconds from `time`, which is then the time of issue."""
    written: dict[str, Array] = field(default_factory=dict)
    """Columns of numbers that may name series, as text: ``07005`` is not quite 7005."""

    @property
    def columns(self) -> dict[str, Array]:
        return {**self.labels, **self.numbers}

    @property
    def keys(self) -> list[Array]:
        """What the rows of one series should not share: the stamp, or the run and the lead."""
        return [self.time] if self.lead is None else [self.time, self.lead]

    def names_in(self, column: str) -> Array:
        """The column's cells as text."""
        values = self.written.get(column, self.columns[column])
        if values.dtype == object:
            return values
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        names = ["" if np.isnan(value) else f"{value:.15g}" for value in distinct]
        return np.array(names, object)[codes]

    def without(self, column: str) -> Self:
        def rest(columns: dict[str, Any]) -> dict[str, Any]:
            return {name: values for name, values in columns.items() if name != column}

        return dataclasses.replace(
            self,
            numbers=rest(self.numbers),
            labels=rest(self.labels),
            written=rest(self.written),
            units=rest(self.units),
        )

    def noting(self, **answers: Any) -> Self:
        """The table with these fields entered in its plan."""
        return dataclasses.replace(self, plan=self.plan.updated(**answers))

    def in_order(self) -> Self:
        if (np.diff(self.time) >= 0).all():
            return self
        return self.take(np.argsort(self.time, kind="stable")).noting(sorted=True)

    def without_duplicates(self, rule: Duplicates | None) -> Self:
        """One row for each stamp, or for each run and lead.

        Each column takes its ``last`` value that is not empty, in the order of the files and their
        lines; or, if ``rule`` says so, its ``first`` or the ``mean``.
        """
        repeated = pd.MultiIndex.from_arrays(self.keys).duplicated()
        if not repeated.any():
            return self
        merged = pd.DataFrame(self.numbers).groupby(self.keys, sort=False).agg(rule or "last")
        numbers = {name: merged[name].to_numpy(float, copy=True) for name in self.numbers}
        for name, values in self.numbers.items():
            if rule == "mean" and kind_of(name, self.units[name], values) == "direction":
                numbers[name] = mean_direction(values, self.keys)
        return dataclasses.replace(self.take(~repeated), numbers=numbers)

    def take(self, rows: Any) -> Self:
        return dataclasses.replace(
            self,
            time=self.time[rows],
            numbers={name: values[rows] for name, values in self.numbers.items()},
            labels={name: values[rows] for name, values in self.labels.items()},
            written={name: values[rows] for name, values in self.written.items()},
            lead=None if self.lead is None else self.lead[rows],
        )


def mean_direction(degrees: Array, keys: list[Array]) -> Array:
    """By group of ``keys``, in the order of the rows. The mean of 350° and 10° is north."""
    angles = np.radians(degrees)
    parts = pd.DataFrame({"east": np.sin(angles), "north": np.cos(angles)})
    mean = parts.groupby(keys, sort=False).mean()
    return np.degrees(np.arctan2(mean["east"].to_numpy(), mean["north"].to_numpy())) % 360


def check_width(width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"It has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Export fewer."
        )


def distinct_names(names: list[str], warnings: list[str]) -> list[str]:
    """A header's names, with ``column_3`` for a blank one and ``power #2`` for a repeat."""
    distinct: dict[str, None] = {}
    for place, written in enumerate(names, start=1):
        plain = " ".join(written.splitlines()).strip() or f"column_{place}"
        name = plain
        copy = 1
        while name in distinct:
            copy += 1
            name = f"{plain} #{copy}"
        if name != plain:
            warnings.append(f"The name {plain!r} is repeated, so column {place} is {name!r}.")
        distinct[name] = None
    return list(distinct)


def commonest(values: Array) -> int:
    kinds, counts = np.unique(values, return_counts=True)
    return int(kinds[np.argmax(counts)])


def step_of(time: Array) -> int:
    """The usual distance between sorted stamps, or 0 if there is only one."""
    gaps = np.diff(time)
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return 0
    step = commonest(gaps)
    minutes = round(step / 60) * 60  # a logger's clock may be a second or two off
    jitters = np.mean(gaps == step) < 0.6 and abs(step - minutes) < 0.05 * minutes
    return minutes if jitters else step


def stamp(seconds: Any, zone: str | None = None) -> str:
    """A moment for a message: as it is, or on the clock of ``zone`` with its offset."""
    if zone is None:
        return str(np.datetime64(int(seconds), "s"))
    return pd.Timestamp(int(seconds), unit="s", tz=zone_named(zone)).isoformat()


def listed(names: list[str]) -> str:
    """``'a', 'b'``, for a message. Every name is given, unless there are dozens."""
    more = f" and {len(names) - 30:,} more" if len(names) > 30 else ""
    return ", ".join(repr(name[:60]) for name in names[:30]) + more


def lines_in_words(lines: Any) -> str:
    """``line 474``, or ``lines 3, 9, 12 and 40 more``."""
    if len(lines) == 1:
        return f"line {lines[0]}"
    more = f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
    return f"lines {', '.join(map(str, lines[:3]))}{more}"
