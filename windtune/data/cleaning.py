"""Chooses a table's columns, and puts their possible values on the grid."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pydantic

from windtune.data.columns import Array, find, kind_of, possible_range
from windtune.data.grid import Grid, Placement
from windtune.data.reading import Table
from windtune.data.weather import Runs
from windtune.errors import InputError

Role = Literal["target", "past", "ahead"]


class Column(pydantic.BaseModel):
    name: str
    role: Role
    from_weather: bool
    kind: str
    unit: str
    low: float | None
    high: float | None
    """Values outside these are impossible."""

    @property
    def channels(self) -> list[str]:
        return [f"{self.name} sin", f"{self.name} cos"] if self.kind == "direction" else [self.name]


def describe(
    table: Table,
    name: str,
    role: Role,
    *,
    until: int,
    directions: list[str] | None,
    capacity: float | None,
    from_weather: bool = False,
) -> Column:
    """What the column is, judged by its name and by its values before ``until``."""
    training, unit = table.numbers[name][: np.searchsorted(table.time, until)], table.units[name]
    kind = kind_of(name, unit, training if role != "target" else training[:0])
    if directions is not None:
        kind = "direction" if name in directions else kind.replace("direction", "other")
    low, high = possible_range(kind, unit)
    known = training[np.isfinite(training)]
    if role == "target" and capacity:
        low, high = max(low, -0.5 * capacity), min(high, 1.5 * capacity)
    elif (kind == "power" or role == "target") and np.isinf(high) and len(known):
        usual = np.quantile(np.abs(known[:: len(known) // 100_000 + 1]), 0.99)
        low, high = (max(low, -10 * usual), 10 * usual) if usual else (low, high)
    limits = {"low": low if np.isfinite(low) else None, "high": high if np.isfinite(high) else None}
    return Column(name=name, role=role, from_weather=from_weather, kind=kind, unit=unit, **limits)


def useless(table: Table, name: str, until: int) -> str | None:
    """Why a column is not worth taking as an input unasked, if it is not."""
    training = table.numbers[name][: np.searchsorted(table.time, until)]
    known = training[np.isfinite(training)]
    if len(known) <= len(training) / 2:
        return "mostly missing"
    changes = np.diff(known)
    if not changes.any():
        return "constant"
    return "a counter" if len(known) > 50 and np.mean(changes < 0) < 0.001 else None


@dataclass(frozen=True, kw_only=True)
class Cleaned:
    """Each column's channels on the grid, (rows, 1 or 2), with NaN where nothing is known."""

    now: dict[str, Array]
    ahead: dict[str, Array]
    """For columns from forecast runs: (rows, horizon, channels), as known at each row."""
    impossible: dict[str, int]


def _channels(column: Column, table: Table) -> tuple[Array, int]:
    name = find(column.name, table.numbers, partly=False)
    if column.unit and table.units[name] and table.units[name].lower() != column.unit.lower():
        raise InputError(f"{name} is in {table.units[name]}, and was in {column.unit} in training.")
    values = table.numbers[name]
    low = -np.inf if column.low is None else column.low
    impossible = (values < low) | (values > (np.inf if column.high is None else column.high))
    if impossible.any():
        values = np.where(impossible, np.nan, values)
    if column.kind == "direction":
        angle = values if column.unit.lower().startswith("rad") else np.radians(values)
        channels = np.array([np.sin(angle), np.cos(angle)])
    else:
        channels = values[None]
    return channels, int(impossible.sum())


def clean(
    columns: Iterable[Column], table: Table, native: int, grid: Grid, horizon: int
) -> Cleaned:
    cleaned = Cleaned(now={}, ahead={}, impossible={})
    placement = Placement(grid, table.time, native)
    for column in columns:
        channels, cleaned.impossible[column.name] = _channels(column, table)
        if table.lead is not None:
            runs, now = Runs(table.time, table.lead, channels.T), grid.time
            leads = [runs.known_at(now, now + k * grid.step) for k in range(horizon + 1)]
            placed, cleaned.ahead[column.name] = leads[0], np.stack(leads[1:], axis=1)
        else:
            place = placement.measured if column.role == "target" else placement.held
            first, *more = map(place, channels)
            placed = np.array([first, *more]).T if more else first[:, None]
        if column.kind == "direction" and native < grid.step:  # the mean on the circle
            placed = placed / np.maximum(np.hypot(*placed.T), 1e-9)[:, None]
        cleaned.now[column.name] = placed
    return cleaned
