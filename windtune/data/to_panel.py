"""Puts tables on the grid, as a preparation says. Training and forecasting both come this way."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from windtune.data.cleaning import Column, on_grid, possible_values
from windtune.data.columns import Array
from windtune.data.grid import Grid, Placement
from windtune.data.panel import Panel
from windtune.data.preparation import Preparation
from windtune.data.reading import Table
from windtune.data.source_tables import SHARED, Tables
from windtune.data.weather import Runs
from windtune.errors import InputError

LEAST_AVAILABILITY = 0.25
"""Below this share, a plant's output says too little about the whole, and is not learned from."""
_MOST_VALUES = 500_000_000  # 2 GB


@dataclass(frozen=True)
class Assembled:
    """A panel, and (series, rows, columns) the number of impossible values that each row lost."""

    panel: Panel
    impossible: Array


def assemble(plan: Preparation, tables: Tables, *, beyond: int = 0) -> Assembled:
    """The panel of ``tables``, with ``beyond`` rows after the last measured one.

    A series of the preparation that ``tables`` lacks stays empty.
    """
    grid = Grid.covering(
        tables.time,
        step=plan.step,
        phase=plan.phase,
        native=plan.native["data"],
        calendar=plan.calendar_step,
        beyond=beyond,
    )
    shape = (len(plan.series), grid.length, len(plan.columns))
    if np.prod(shape) > _MOST_VALUES:
        raise InputError(
            f"The prepared data would have over {_MOST_VALUES:,} values. Use a longer step, a "
            "shorter period, or fewer series or inputs."
        )
    # Each column is contiguous in memory, since it is written and mostly read as a whole.
    values = np.full((shape[0], shape[2], shape[1]), np.nan, np.float32).transpose(0, 2, 1)
    target, impossible = np.full(shape[:2], np.nan), np.zeros(shape, np.uint16)
    availability = np.full(shape[:2], np.nan) if plan.availability else None
    for series, name in enumerate(plan.series):
        for file, table in (("data", tables.data.get(name)), ("weather", tables.weather_of(name))):
            if table is None or table.lead is not None:
                continue
            time = table.time + (plan.config.weather_delay if file == "weather" else 0)
            placement = Placement(grid, time, plan.native[file])
            for place, column in enumerate(plan.columns):
                if column.from_weather == (file == "weather"):
                    possible, refused = _possible(column, table, name)
                    values[series, :, place] = placed = on_grid(column, possible, placement)
                    rows = grid.rows_of(time[refused], plan.native[file])
                    rows = rows[(rows >= 0) & (rows < grid.length)]
                    np.add.at(impossible[series, :, place], rows, 1)
                    if column.role == "target":
                        target[series] = placed
            if file == "data" and plan.availability and availability is not None:
                availability[series] = placement.held(_shares(plan.availability, table, name))

    panel = Panel(preparation=plan, time=grid.time, target=target, values=values)
    if any(table.lead is not None for table in tables.weather.values()):
        panel = _with_runs(panel, tables)
    if availability is not None:
        share = np.nan_to_num(availability, nan=1.0)
        whole = target / np.where(share >= LEAST_AVAILABILITY, share, np.nan)
        panel = dataclasses.replace(panel, target=whole, availability=availability)
    return Assembled(panel, impossible)


def _possible(column: Column, table: Table, series: str) -> tuple[Array, Array]:
    try:
        return possible_values(column, table)
    except InputError as error:
        raise InputError(f"The series {series!r}: {error}" if series else str(error)) from None


def _shares(column: Column, table: Table, series: str) -> Array:
    shares = _possible(column, table, series)[0]
    outside = shares[(shares < 0) | (shares > 1 + 1e-6)]
    if len(outside):
        raise InputError(
            f"The availability {column.name!r} must be from 0 to 1, or true and false, and it "
            f"has {outside[np.argmax(np.abs(outside))]:g}. Divide a percentage by 100."
        )
    return shares


def _with_runs(panel: Panel, tables: Tables) -> Panel:
    """Adds the weather runs, and fills their columns with what was known at each row."""
    plan = panel.preparation
    columns = [column for column in plan.columns if column.from_weather]
    each = []
    for name in [SHARED] if SHARED in tables.weather else plan.series:
        table = tables.weather.get(name)
        if table is None or table.lead is None:
            nothing = np.empty((len(panel.time), 0, len(columns)))
            each.append(Runs.from_vintages(nothing, nothing.sum(axis=2)))
            continue
        values = np.stack([_possible(column, table, name)[0] for column in columns], axis=1)
        each.append(
            Runs.place(
                panel.time,
                step=plan.step,
                issued=table.time,
                lead=table.lead,
                values=values,
                delay=plan.config.weather_delay,
                horizon=panel.horizon,
            )
        )
    runs = Runs.stack(each)
    panel.values[:, :, -len(columns) :] = runs.values[:, :, 0]
    return dataclasses.replace(panel, runs=runs if columns[0].role == "ahead" else None)
