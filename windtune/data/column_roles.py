"""Decides which columns an experiment uses and what each is, from the training period alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from windtune.data.cleaning import Column, Role, describe, why_useless, wind_components
from windtune.data.columns import Array, find, find_all
from windtune.data.config import DataConfig
from windtune.data.reading import Table
from windtune.data.reading_options import WeatherConfig
from windtune.data.source_tables import JOINT_TARGET, Tables, any_of
from windtune.data.weather import names_leads
from windtune.errors import InputError

MOST_INPUTS = 200  # more than any site measures; beyond it, a file of many turbines was misread


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """The fields of a preparation that concern columns, and what the user should know of them."""

    columns: list[Column]
    components: list[tuple[str, str]]
    availability: Column | None
    warnings: list[str]


def training_values(tables: Mapping[str, Table], name: str, until: int) -> list[Array]:
    """Each series' values of a column before the moment ``until``."""
    return [
        table.numbers[name][: np.searchsorted(table.time, until)]
        for table in tables.values()
        if name in table.numbers
    ]


def choose_columns(config: DataConfig, tables: Tables, until: int) -> ColumnRoles:
    """The columns that ``config`` names, or else all that are of use before ``until``."""
    table = any_of(tables.data)
    wanted = config.target if isinstance(config.target, str) else JOINT_TARGET
    if wanted in table.labels:
        raise InputError(f"The target {wanted!r} holds text, not numbers.")
    target = find(wanted, table.numbers)
    available = config.available and find(config.available, table.numbers)
    every = [*table.numbers, *(any_of(tables.weather).numbers if tables.weather else ())]
    ahead = [name for name in find_all(config.known_ahead, every) if name in table.numbers]
    if target in ahead or target == available:
        raise InputError(f"The target {target!r} cannot be known ahead, or be the availability.")

    warnings: list[str] = []
    past = [name for name in table.numbers if name not in (target, available, *ahead)]
    if config.inputs is None:
        past = _worthwhile(tables.data, past, until, warnings)
    else:
        past = [name for name in find_all(config.inputs, table.numbers) if name in past]
    roles: dict[str, Role] = {target: "target"}
    roles |= dict.fromkeys(past, "past")
    roles |= dict.fromkeys((name for name in ahead if name != available), "ahead")
    if config.weather:
        roles |= _weather_roles(config.weather, tables.weather, until, warnings)
    _check_count(config, len(roles))

    directions = None if config.directions is None else find_all(config.directions, every)

    def described(name: str, role: Role) -> Column:
        from_weather = name not in table.numbers
        files = tables.weather if from_weather else tables.data
        samples = training_values(files, name, until)
        column = describe(
            name,
            any_of(files).units[name],
            role,
            max(samples, key=len),
            directions=directions,
            from_weather=from_weather,
        )
        return column.with_limits(samples, config.capacity)

    columns = [described(name, role) for name, role in roles.items()]
    if columns[0].kind == "direction":
        raise InputError(f"The target {target!r} is a direction. Forecast power or wind speed.")
    availability = None
    if available:
        role: Role = "ahead" if available in ahead else "past"
        plain = {"kind": "other", "low": None, "high": None}
        availability = described(available, role).model_copy(update=plain)
    return ColumnRoles(
        columns=columns,
        components=_components(config, columns[1:]),
        availability=availability,
        warnings=warnings,
    )


def _worthwhile(
    tables: Mapping[str, Table], names: list[str], until: int, warnings: list[str]
) -> list[str]:
    """The columns that are of use in some series, and that all have. A warning names the rest."""
    left_out = {}
    for name in names:
        reasons = [why_useless(values) for values in training_values(tables, name, until)]
        if len(reasons) < len(tables):
            left_out[name] = "not in every series"
        elif all(reasons):
            left_out[name] = str(reasons[0])
    if left_out:
        listed = ", ".join(f"{name} ({reason})" for name, reason in left_out.items())
        warnings.append(f"Not used as inputs: {listed}.")
    return [name for name in names if name not in left_out]


def _weather_roles(
    options: WeatherConfig, tables: Mapping[str, Table], until: int, warnings: list[str]
) -> dict[str, Role]:
    table = any_of(tables)
    names = [name for name in table.numbers if name != table.how.get("lead")]
    known_ahead = options.known_ahead
    if known_ahead is None:
        known_ahead = not names_leads(names)
        if not known_ahead:
            warnings.append(
                "The weather columns name several leads, so each row is taken as issued at "
                "its stamp, and no forecast sees a later row."
            )
    if not options.columns:
        names = _worthwhile(tables, names, until, warnings)
    return dict.fromkeys(names, "ahead" if known_ahead else "past")


def _check_count(config: DataConfig, count: int) -> None:
    if count == 1 and not config.past_target:
        raise InputError("There are no inputs: past_target is false, and no other column is used.")
    if count > MOST_INPUTS:
        raise InputError(
            f"There are {count} inputs, and the limit is {MOST_INPUTS}. Choose with inputs."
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
