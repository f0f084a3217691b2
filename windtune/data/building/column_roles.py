"""Decides which columns an experiment uses and what each is, from the training period alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from windtune.arrays import Array
from windtune.data.building.source_tables import Tables, any_of, target_column
from windtune.data.cleaning import (
    Column,
    Role,
    describe,
    weather_file,
    why_useless,
    wind_components,
)
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.weather import names_leads
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.columns import find, find_all
from windtune.io.options import WeatherConfig

MAX_INPUTS = 200  # more than any site measures; beyond it, a file of many turbines was misread


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """The fields of a plan that concern columns."""

    columns: list[Column]
    components: list[tuple[str, str]]
    availability: Column | None
    capacity: Column | None
    rivals: list[str]


def training_values(tables: Mapping[str, Table], name: str, until: int) -> list[Array]:
    """Each series' values of a column before the moment ``until``."""
    return [
        table.numbers[name][: np.searchsorted(table.time, until)]
        for table in tables.values()
        if name in table.numbers
    ]


def choose_columns(
    config: DataConfig, tables: Tables, until: int, findings: Findings
) -> ColumnRoles:
    """The columns that ``config`` names, or else all that are of use before ``until``."""
    table = any_of(tables.data)
    source_of = {
        name: source for source, own in tables.weather.items() for name in any_of(own).numbers
    }
    every = [*table.numbers, *source_of]
    target = target_column(config, table)
    available = config.available and find(config.available, table.numbers)
    capacity = find(config.capacity, table.numbers) if isinstance(config.capacity, str) else None
    ahead = find_all(config.known_ahead, every)
    rivals = find_all(config.rivals or (), every)
    directions = None if config.directions is None else find_all(config.directions, every)
    if target in (*ahead, *rivals, available, capacity):
        raise InputError(
            f"The target {target!r} cannot be known ahead, or be a rival, the capacity or the "
            "availability."
        )

    others = [name for name in table.numbers if name not in (target, available, capacity)]
    past = [name for name in others if name not in (*ahead, *rivals)]
    if config.inputs is None:
        past = _useful_columns(tables.data, past, until, findings)
    else:
        past = [name for name in find_all(config.inputs, table.numbers) if name in past]
    roles: dict[str, Role] = {target: "target"}
    roles |= dict.fromkeys(past, "past")
    roles |= {name: "ahead" for name in ahead if name in others}
    roles |= {name: "rival" for name in rivals if name in others and name not in ahead}
    # A panel keeps the vintages of its last columns, so those of known-ahead runs come last.
    for source in sorted(tables.weather, key=lambda name: _foresees_in_runs(config, tables, name)):
        options = config.sources[source]
        roles |= _weather_roles(options, tables.weather[source], ahead, rivals, until, findings)
        for name in rivals:
            if source_of.get(name) == source:
                is_input = name in ahead or options.known_ahead or options.columns
                roles[name] = "ahead" if is_input else "rival"
    _check_count(config, sum(role != "rival" for role in roles.values()))

    def described(name: str, role: Role) -> Column:
        source = source_of.get(name)
        files = tables.data if source is None else tables.weather[source]
        samples = training_values(files, name, until)
        unit = any_of(files).units[name]
        sample = max(samples, key=len)
        column = describe(name, unit, role, sample, directions=directions, source=source)
        return column.with_limits(samples, config.one_capacity)

    def without_limits(name: str | None, role: Role) -> Column | None:
        if not name:
            return None
        return described(name, role).model_copy(update={"kind": "other", "low": None, "high": None})

    columns = [described(name, role) for name, role in roles.items()]
    if columns[0].kind == "direction":
        raise InputError(f"The target {target!r} is a direction. Forecast power or wind speed.")
    return ColumnRoles(
        columns=columns,
        components=_components(config, [c for c in columns[1:] if c.role != "rival"]),
        availability=without_limits(available, "ahead" if available in ahead else "past"),
        capacity=without_limits(capacity, "ahead"),
        rivals=rivals,
    )


def _foresees_in_runs(config: DataConfig, tables: Tables, source: str) -> bool:
    table = any_of(tables.weather[source])
    return table.lead is not None and _is_known_ahead(config.sources[source], table)


def _is_known_ahead(options: WeatherConfig, table: Table) -> bool:
    if options.known_ahead is not None:
        return options.known_ahead
    return table.lead is not None


def _useful_columns(
    tables: Mapping[str, Table], names: list[str], until: int, findings: Findings
) -> list[str]:
    """The columns that are of use in some series, and that all have. A note names the rest."""
    left_out = {}
    for name in names:
        reasons = [why_useless(values) for values in training_values(tables, name, until)]
        if len(reasons) < len(tables):
            left_out[name] = "not in every series"
        elif all(reasons):
            left_out[name] = str(reasons[0])
    if left_out:
        listed = ", ".join(f"{name} ({reason})" for name, reason in left_out.items())
        findings.note(f"Not used as inputs: {listed}.")
    return [name for name in names if name not in left_out]


def _weather_roles(
    options: WeatherConfig,
    tables: Mapping[str, Table],
    ahead: list[str],
    rivals: list[str],
    until: int,
    findings: Findings,
) -> dict[str, Role]:
    """Weather without times of issue may be measured, so it is known ahead only on the user's word.

    Args:
        ahead, rivals: The columns that ``data.known_ahead`` and ``data.rivals`` name.
    """
    table = any_of(tables)
    names = list(table.numbers)
    if not options.columns:
        useful = _useful_columns(
            tables, [name for name in names if name not in ahead], until, findings
        )
        names = [name for name in names if name in useful or name in ahead]
    if _is_known_ahead(options, table):
        return dict.fromkeys(names, "ahead")
    if table.lead is not None:
        return dict.fromkeys(names, "past")

    roles: dict[str, Role] = {name: "ahead" if name in ahead else "past" for name in names}
    if options.known_ahead is None and names_leads(names):
        findings.note(
            "The weather columns name several leads, so each row is taken as a run that was issued "
            "at its timestamp, and no forecast sees a later row."
        )
    elif options.known_ahead is None and not set(names) & {*ahead, *rivals}:
        findings.problem(
            f"The {weather_file(options.name or '')} has no times of issue. It may be measured, or "
            "a reanalysis, so the models see only its past. If it is a forecast that was known "
            "in advance, set known_ahead = true in [data.weather], or name its columns with "
            "--known-ahead."
        )
    return roles


def _check_count(config: DataConfig, count: int) -> None:
    if count == 1 and not config.past_target:
        raise InputError("There are no inputs: past_target is false, and no other column is used.")
    if count > MAX_INPUTS:
        raise InputError(
            f"There are {count} inputs, and the limit is {MAX_INPUTS}. Choose with inputs."
        )


def _components(config: DataConfig, inputs: list[Column]) -> list[tuple[str, str]]:
    roles = {column.name: column.role for column in inputs if column.kind != "direction"}
    if config.components is None:
        return [(u, v) for u, v in wind_components(list(roles)) if roles[u] == roles[v]]
    pairs = [(find(u, roles), find(v, roles)) for u, v in config.components]
    for u, v in pairs:
        if u == v or roles[u] != roles[v]:
            raise InputError(
                f"The components {u!r} and {v!r} must be two columns, either both known ahead or "
                "both measured."
            )
    return pairs
