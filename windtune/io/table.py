"""A file's cells before they are understood, and its series afterwards."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.io.columns import kind_of
from windtune.io.options import Duplicates
from windtune.io.plan import ReadingPlan
from windtune.io.zone_names import zone_named

HOURS = "hours"
"""The unit of a column whose cells were durations."""


@dataclass(kw_only=True)
class Cells:
    """Columns as Arrow arrays, of text unless the format has types."""

    columns: dict[str, Any]
    lines: Array
    """The line of the file that each row is from."""
    units: dict[str, str] = field(default_factory=dict)
    how: dict[str, Any] = field(default_factory=dict)
    """What was guessed, under the names of the settings that override it."""
    warnings: list[str] = field(default_factory=list)
    member: str = ""
    """Its name in an archive."""
    offset: float | None = None
    """The seconds ahead of UTC, if the file says so apart from its stamps."""
    dropped: int = 0
    """How many rows were left out as broken."""

    def take(self, kept: Array) -> Self:
        """The rows for which ``kept`` is true. The warnings stay one list."""
        columns = {name: column.filter(kept) for name, column in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=self.lines[kept])

    def where(self, mask: Array | slice) -> str:
        """``line 474``, or ``lines 3, 9, 12 and 40 more``."""
        return lines_in_words(self.lines[mask])


def listed(names: list[str]) -> str:
    """``'a', 'b'``, for a message. Every name is given, unless there are dozens."""
    more = f" and {len(names) - 30:,} more" if len(names) > 30 else ""
    return ", ".join(repr(name[:60]) for name in names[:30]) + more


def lines_in_words(lines: Any) -> str:
    more = f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:3]))}{more}"


@dataclass(frozen=True, kw_only=True)
class Table:
    """Rows in time order, with any repeats and gaps that the file has."""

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
    how: dict[str, Any]
    warnings: list[str]
    lead: Array | None = None
    """In a table of forecast runs, the seconds from `time`, which is then the time of issue."""
    written: dict[str, Array] = field(default_factory=dict)
    """Columns of numbers that may name series, as text: ``07005`` is not quite 7005."""

    @property
    def plan(self) -> ReadingPlan:
        """How it was read."""
        found = {key: value for key, value in self.how.items() if key != "reader"}
        return ReadingPlan.model_validate({"layout": "table", "transposed": False} | found)

    @property
    def columns(self) -> dict[str, Array]:
        return {**self.labels, **self.numbers}

    def names_in(self, column: str) -> Array:
        """The column's cells as text."""
        values = self.written.get(column, self.columns[column])
        if values.dtype == object:
            return values
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        return np.array([f"{v:.15g}" if v == v else "" for v in distinct], object)[codes]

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

    def noting(self, **how: Any) -> Self:
        return dataclasses.replace(self, how={**self.how, **how})

    def in_order(self) -> Self:
        if (np.diff(self.time) >= 0).all():
            return self
        return self.take(np.argsort(self.time, kind="stable")).noting(sorted=True)

    def without_duplicates(self, rule: Duplicates) -> Self:
        """One row for each stamp, or for each run and lead.

        Each column takes its ``last`` or ``first`` value that is not empty, in the order of the
        files and their lines, or the ``mean`` of its values.
        """
        keys = [self.time] if self.lead is None else [self.time, self.lead]
        repeated = pd.MultiIndex.from_arrays(keys).duplicated()
        if not repeated.any():
            return self
        merged = pd.DataFrame(self.numbers).groupby(keys, sort=False).agg(rule)
        numbers = {name: merged[name].to_numpy(float, copy=True) for name in self.numbers}
        if rule == "mean":
            for name, values in self.numbers.items():
                if kind_of(name, self.units[name], values) == "direction":
                    numbers[name] = _mean_direction(values, keys)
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


def _mean_direction(degrees: Array, keys: list[Array]) -> Array:
    """By group of ``keys``. The mean of 350° and 10° is north, and not south."""
    angles = np.radians(degrees)
    parts = pd.DataFrame({"east": np.sin(angles), "north": np.cos(angles)})
    mean = parts.groupby(keys, sort=False).mean()
    return np.degrees(np.arctan2(mean["east"].to_numpy(), mean["north"].to_numpy())) % 360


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
