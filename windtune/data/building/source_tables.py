"""An experiment's files as one table for each series, and what is done to such tables."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.config import DataConfig
from windtune.errors import InputError, unknown_name
from windtune.io import ReadingPlan, Table, read, read_fleet
from windtune.io.columns import find
from windtune.io.options import Reading, WeatherConfig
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
class Repeats:
    """Values of a series' column that only repeat or join others, and were never measured.

    Attributes:
        reason: They were ``stuck`` at one value, ``interpolated``, or ``copied`` from earlier rows.
        time: Their stamps.
    """

    series: str
    column: str
    is_target: bool
    reason: Literal["stuck", "interpolated", "copied"]
    time: Array


@dataclass(frozen=True)
class Tables:
    """The checked tables of an experiment's files, with one row for each stamp.

    Attributes:
        data: Each series' measurements.
        weather: For each source, each series' weather, or that of all under `SHARED`.
        blanked: The values that were made missing in the measurements.
        kept_copies: The copied values that stay, since ``data.allow`` says so.
        steps: What each step of reading did, and to how many rows.
        unusable: The series that have rows, but were left out for a fault.
    """

    data: dict[str, Table]
    weather: dict[str, dict[str, Table]]
    blanked: list[Repeats] = dataclasses.field(default_factory=list)
    kept_copies: list[Repeats] = dataclasses.field(default_factory=list)
    steps: list[tuple[str, int]] = dataclasses.field(default_factory=list)
    unusable: list[str] = dataclasses.field(default_factory=list)

    @property
    def time(self) -> Array:
        """All distinct stamps of the measurements."""
        return np.unique(np.concatenate([table.time for table in self.data.values()]))

    @property
    def sound_time(self) -> Array:
        """Those of the stamps at which some series' target has not been `blanked`."""
        each = {name: table.time for name, table in self.data.items()}
        for repeats in self.blanked:
            if repeats.is_target and repeats.series in each:
                each[repeats.series] = np.setdiff1d(each[repeats.series], repeats.time)
        return np.unique(np.concatenate(list(each.values())))

    def only(self, series: list[str]) -> "Tables":
        """With the measurements of these series alone."""
        data = {name: table for name, table in self.data.items() if name in series}
        return dataclasses.replace(self, data=data)

    def weather_of(self, source: str, series: str) -> Table | None:
        own = self.weather.get(source, {})
        return own.get(series) or own.get(SHARED)

    def arrivals(self, source: str, series: str, delay: int) -> Array:
        """When each of a series' weather runs became known, in order. Empty if there are none."""
        table = self.weather_of(source, series)
        if table is None or table.lead is None:
            return np.empty(0, "int64")
        return np.unique(table.time[has_any_value(table)]) + delay


def has_any_value(table: Table) -> Array:
    """For each row, whether any column has a number."""
    found = np.zeros(len(table.time), bool)
    for values in table.numbers.values():
        found |= np.isfinite(values)
    return found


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
    unknown = [name for name in weather if name not in names]
    if unknown and names == [""]:
        raise InputError(f"The weather has no name, such as {unknown[0]!r}. Give only its file.")
    if unknown:
        raise unknown_name("weather source", str(unknown[0]), names)
    return {name: weather[name] for name in names if weather.get(name) is not None}


def any_of(tables: Mapping[str, Table]) -> Table:
    """The table with the most columns, which speaks for all in names and units."""
    return max(tables.values(), key=lambda table: len(table.numbers))


def longest(tables: Mapping[str, Table]) -> Table:
    """The table with the most rows."""
    return max(tables.values(), key=lambda table: len(table.time))


def target_column(config: DataConfig, table: Table) -> str:
    """The column of ``table`` that is forecast."""
    wanted = target_name(config)
    if wanted in table.labels:
        raise InputError(f"The target {wanted!r} holds text, not numbers.")
    return find(wanted, table.numbers)


def target_name(config: DataConfig) -> str:
    """What the user calls the target, or `JOINT_TARGET`."""
    return config.target if isinstance(config.target, str) else JOINT_TARGET


def columns_named(names: Iterable[str], columns: Iterable[str]) -> list[str]:
    """Those of the ``columns`` that the user means. Names that fit none are another file's."""
    columns = list(columns)
    found = []
    for name in names:
        try:
            found.append(find(name, columns))
        except InputError:
            found += columns_named(name.split(","), columns) if "," in name else []
    return found


def read_series(
    source: Source,
    config: DataConfig,
    options: Reading,
    *,
    plan: ReadingPlan | None = None,
    needs_target: bool = True,
) -> dict[str, Table]:
    """The measurements by series, with any repeated stamps.

    Several target columns become a series each. Without ``needs_target``, they may be absent.
    """
    if isinstance(config.target, list):
        tables = _by_target(read(source, options, plan=plan), config.target, needs_target)
    elif config.is_fleet:
        tables = read_fleet(source, options, plan=plan)
    else:
        summed = config.target if needs_target else None
        tables = {SHARED: read(source, options, target=summed, plan=plan)}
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
    tables = {}
    for target in targets:
        values = table.numbers[columns[target]] if target in columns else blank
        numbers = {JOINT_TARGET: values, **others}
        units = {**table.units, JOINT_TARGET: unit}
        tables[target] = dataclasses.replace(table, numbers=numbers, units=units)
    return tables


def read_weather(
    source: Source, options: WeatherConfig, names: list[str], plan: ReadingPlan | None
) -> dict[str, Table]:
    """The weather of the series with these ``names``, or that of all under `SHARED`."""
    if names == [SHARED] or options.series not in (None, "all"):
        return {SHARED: read(source, options, plan=plan)}
    return read_fleet(source, options, plan=plan, names=names)


def with_prefixed(weather: Table, source: str, taken: Sequence[str]) -> Table:
    """The columns of a source under names of their own, and without that of its leads.

    A source's name begins all its columns. Without one, `WEATHER_PREFIX` begins the ``taken`` ones.
    """

    def renamed(name: str) -> str:
        if source:
            return f"{source} {name}"
        return WEATHER_PREFIX + name if name in taken else name

    lead_column = weather.plan.lead
    names = {name: renamed(name) for name in weather.numbers if name != lead_column}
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
