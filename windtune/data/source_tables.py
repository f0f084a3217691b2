"""Reads an experiment's files into one table for each series."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from windtune.data.columns import Array, find
from windtune.data.config import DataConfig
from windtune.data.reading import Table, read, read_fleet
from windtune.data.reading.table import step_of
from windtune.data.reading_options import Reading, WeatherConfig
from windtune.errors import InputError

Place = str | os.PathLike[str]
Source: TypeAlias = Place | Sequence[Place] | pd.DataFrame
"""A path, a pattern, several paths, or a DataFrame."""

SHARED = ""
"""The key of a lone series, and of weather that all series share."""
WEATHER_PREFIX = "weather "
JOINT_TARGET = "target"
"""What several target columns are called once each is a series of its own."""


@dataclass(frozen=True)
class Tables:
    """Each series' measurements, and its weather if there is a weather file."""

    data: dict[str, Table]
    weather: dict[str, Table]

    @property
    def time(self) -> Array:
        """All distinct stamps of the measurements."""
        each = [table.time for table in self.data.values()]
        return each[0] if len(each) == 1 else np.unique(np.concatenate(each))

    def weather_of(self, series: str) -> Table | None:
        return self.weather.get(series) or self.weather.get(SHARED)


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
            "This is a table of forecast runs, with several leads for each stamp. Join it to "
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


def with_prefixed(weather: Table, taken: Sequence[str]) -> Table:
    """Weather columns whose names the data file has too get `WEATHER_PREFIX`."""
    names = {name: WEATHER_PREFIX * (name in taken) + name for name in weather.numbers}
    return dataclasses.replace(
        weather,
        numbers={names[name]: values for name, values in weather.numbers.items()},
        units={names[name]: weather.units[name] for name in names},
    )
