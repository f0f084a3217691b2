"""Reads an experiment's files into one table for each series."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.config import DataConfig
from windtune.errors import InputError, unknown_name
from windtune.io import Table, read, read_fleet
from windtune.io.columns import find
from windtune.io.options import Reading, WeatherConfig
from windtune.io.table import step_of
from windtune.runtime.files import StrPath

Source: TypeAlias = StrPath | Sequence[StrPath] | pd.DataFrame
"""A path, a pattern, several paths, or a DataFrame."""
Weather: TypeAlias = Source | Mapping[str, Source]
"""The weather's files, or with several sources each one's by its name."""

SHARED = ""
"""The key of a lone series, and of weather that all series share."""
WEATHER_PREFIX = "weather "
JOINT_TARGET = "target"
"""What several target columns are called once each is a series of its own."""


@dataclass(frozen=True)
class Tables:
    """The tables of an experiment's files.

    Attributes:
        data: Each series' measurements.
        weather: For each source, each series' weather, or that of all under `SHARED`.
        faults: What was wrong with a series or a source that did not stop the others.
    """

    data: dict[str, Table]
    weather: dict[str, dict[str, Table]]
    faults: list[str] = dataclasses.field(default_factory=list)

    @property
    def time(self) -> Array:
        """All distinct stamps of the measurements."""
        each = [table.time for table in self.data.values()]
        return each[0] if len(each) == 1 else np.unique(np.concatenate(each))

    @property
    def warnings(self) -> list[str]:
        """The readers' warnings about all the files."""
        return [text for own in (self.data, *self.weather.values()) for text in warnings_of(own)]

    def weather_of(self, source: str, series: str) -> Table | None:
        own = self.weather.get(source, {})
        return own.get(series) or own.get(SHARED)

    def arrivals(self, source: str, series: str, delay: int) -> Array:
        """When each of a series' weather runs became known, in order. Empty if there are none."""
        table = self.weather_of(source, series)
        if table is None or table.lead is None:
            return np.empty(0, "int64")
        has_values = np.any([np.isfinite(values) for values in table.numbers.values()], axis=0)
        return np.unique(table.time[has_values]) + delay


def about(series: str, *others: str) -> str:
    """How a message about these series begins. A lone series has no name to give."""
    if others:
        return f"The series {series!r} and {len(others)} more: "
    return f"The series {series!r}: " if series else ""


def by_source(config: DataConfig, weather: Weather | None) -> dict[str, Source]:
    """The files that stand for each of the sources, as far as any are given.

    Raises:
        InputError: A name is unknown, or there are several sources and the files have no name.
    """
    names = list(config.sources)
    if weather is None:
        return {}
    if not names:
        raise InputError("This forecaster takes no weather from a second file (--weather).")
    if not isinstance(weather, Mapping):
        if len(names) > 1:
            raise InputError(
                f"There are several weather sources: {', '.join(names)}. Say which each file is, "
                f"like --weather {names[0]}=FILE."
            )
        return {names[0]: weather}
    for name in (name for name in weather if name not in names):
        if names == [""]:
            raise InputError(f"The weather has no name, such as {name!r}. Give only its file.")
        raise unknown_name("weather source", str(name), names)
    return {name: weather[name] for name in names if weather.get(name) is not None}


def any_of(tables: Mapping[str, Table]) -> Table:
    """The table with the most columns, which speaks for all in names and units."""
    return max(tables.values(), key=lambda table: len(table.numbers))


def usual_step(tables: Mapping[str, Table]) -> int:
    """The step of the longest table."""
    return step_of(max(tables.values(), key=lambda table: len(table.time)).time)


def warnings_of(tables: Mapping[str, Table]) -> list[str]:
    return list(dict.fromkeys(text for table in tables.values() for text in table.warnings))


def without_repeats(table: Table) -> Table:
    """The first row of each stamp; a mean would mix in a later one, as at a clock change."""
    first = np.diff(table.time, prepend=table.time[0] - 1) > 0
    return table if table.lead is not None or first.all() else table.take(first)


def read_series(
    source: Source,
    config: DataConfig,
    options: Reading,
    *,
    hints: Mapping[str, Any],
    needs_target: bool = True,
) -> dict[str, Table]:
    """The measurements by series, with any repeated stamps.

    Several target columns become a series each. Without ``needs_target``, they may be absent.
    """
    if isinstance(config.target, list):
        tables = _by_target(read(source, options, hints=hints), config.target, needs_target)
    elif config.is_fleet:
        tables = read_fleet(source, options, hints=hints)
    else:
        summed = config.target if needs_target else None
        tables = {SHARED: read(source, options, target=summed, hints=hints)}
    if any_of(tables).lead is not None:
        raise InputError(
            "This is a table of forecast runs, with several leads for each timestamp. Join it to "
            "a measured series with --weather."
        )
    return tables


def _by_target(table: Table, targets: list[str], required: bool) -> dict[str, Table]:
    """A table for each target column, which also has the columns that are no target."""
    columns: dict[str, str] = {}
    for target in targets:
        try:
            columns[target] = find(target, table.numbers)
        except InputError:
            if required:
                raise
    if len(set(columns.values())) < len(columns):
        raise InputError(f"Two of the targets {', '.join(targets)} mean the same column.")
    others = {
        name: values for name, values in table.numbers.items() if name not in columns.values()
    }
    unit = next((table.units[column] for column in columns.values()), "")
    blank = np.full(len(table.time), np.nan)
    return {
        target: dataclasses.replace(
            table,
            numbers={JOINT_TARGET: table.numbers.get(columns.get(target, ""), blank), **others},
            units={**table.units, JOINT_TARGET: unit},
        )
        for target in targets
    }


def read_weather(
    source: Source, options: WeatherConfig, names: list[str], *, hints: Mapping[str, Any]
) -> dict[str, Table]:
    """The weather by series, or under `SHARED`."""
    if names == [SHARED] or options.series not in (None, "all"):
        tables = {SHARED: read(source, options, hints=hints)}
    else:
        tables = read_fleet(source, options, hints=hints, names=names)
    return {name: without_repeats(table) for name, table in tables.items()}


def with_prefixed(weather: Table, source: str, taken: Sequence[str]) -> Table:
    """The columns of a source under names of their own, and without that of its leads.

    A source's name begins all its columns. Without one, `WEATHER_PREFIX` begins the ``taken`` ones.
    """

    def renamed(name: str) -> str:
        if source:
            return f"{source} {name}"
        return WEATHER_PREFIX + name if name in taken else name

    names = {name: renamed(name) for name in weather.numbers if name != weather.how.get("lead")}
    return dataclasses.replace(
        weather,
        numbers={new: weather.numbers[name] for name, new in names.items()},
        units={new: weather.units[name] for name, new in names.items()},
    )


def with_column(table: Table, name: str, unit: str = "") -> Table:
    """The table, with an empty column of this name unless it has one."""
    try:
        find(name, table.numbers, partly=False)
    except InputError:
        numbers = {**table.numbers, name: np.full(len(table.time), np.nan)}
        return dataclasses.replace(table, numbers=numbers, units={**table.units, name: unit})
    return table
