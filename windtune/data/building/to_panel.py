"""Puts tables on the grid, as a plan says. Training and forecasting both come this way."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from windtune.arrays import Array
from windtune.data.building.coarse_weather import lead_step, runs_on_grid
from windtune.data.building.odd_series import moved
from windtune.data.building.source_tables import SHARED, Tables, about, any_of
from windtune.data.cleaning import (
    MIN_AVAILABILITY,
    OF_CAPACITY,
    Column,
    on_grid,
    possible_values,
    shares,
    weather_file,
)
from windtune.data.grid import Grid, Placement, last_seen
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.data.weather import Runs
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.columns import find
from windtune.io.options import WeatherConfig
from windtune.io.table import step_of

_MAX_VALUES = 500_000_000  # 2 GB


@dataclass(frozen=True)
class Assembled:
    """A panel, and what its gaps come from.

    Attributes:
        impossible: (series, rows, columns), the number of impossible values that each row lost.
        stuck: (series, rows, columns), whether a row lost a value that was frozen or copied.
        has_row: (series, rows), whether the data file has a row there, be it an empty one.
    """

    panel: Panel
    impossible: Array
    stuck: Array
    has_row: Array


def assemble(plan: PanelPlan, tables: Tables, *, beyond: int = 0) -> Assembled:
    """The panel of ``tables``, with ``beyond`` rows after the last measured one.

    A series of the plan that ``tables`` lacks stays empty.

    Raises:
        InputError: The panel would not fit the memory, or a column does not fit the plan.
    """
    data = {name: table for name, table in tables.data.items() if name in plan.series}
    grid = plan.grid(data or tables.data, beyond)
    shape = (len(plan.series), grid.length, len(plan.columns))
    if np.prod(shape) > _MAX_VALUES:
        raise InputError(
            f"The prepared data would have over {_MAX_VALUES:,} values. Use a longer step, a "
            "shorter period, or fewer series or inputs."
        )

    # Each column is contiguous in memory, since it is written and mostly read as a whole.
    values = np.full((shape[0], shape[2], shape[1]), np.nan, np.float32).transpose(0, 2, 1)
    impossible = np.zeros(shape, np.uint16)
    target = np.full(shape[:2], np.nan)
    has_row = np.zeros(shape[:2], bool)
    availability = np.full(shape[:2], np.nan) if plan.availability else None
    size = np.ones(shape[:2]) if plan.capacity_column else None
    for series, name in enumerate(plan.series):
        for file, table in _plain_tables(plan, tables, name).items():
            placement = Placement(grid, table.time, plan.file_steps[file])
            for place, column in enumerate(plan.columns):
                if column.file != file:
                    continue
                possible, refused = possible_in(plan, column, table, name)
                placed = on_grid(column, possible, placement)
                values[series, :, place] = placed
                np.add.at(impossible[series, :, place], placement.rows_where(refused), 1)
                if column.role == "target":
                    target[series] = placed
            if file != "data":
                continue
            has_row[series, placement.rows] = True
            if plan.availability and availability is not None:
                availability[series] = placement.held(shares(plan.availability, table))
            if size is not None and name in plan.capacities:
                capacity = _carried(placement.held(capacities(plan, table, name)))
                size[series] = np.nan_to_num(capacity / plan.capacities[name], nan=1.0)

    if size is not None:
        target = target / size
        values[:, :, 0] = target
    if availability is not None:
        share = np.nan_to_num(availability, nan=1.0)
        target = target / np.where(share >= MIN_AVAILABILITY, share, np.nan)
    panel = Panel(
        plan=plan,
        time=grid.time,
        target=target,
        values=values,
        availability=availability,
        size=size,
    )
    return Assembled(
        panel=_with_runs(panel, tables),
        impossible=impossible,
        stuck=_stuck_cells(plan, tables, grid),
        has_row=has_row,
    )


def _stuck_cells(plan: PanelPlan, tables: Tables, grid: Grid) -> Array:
    """See `Assembled.stuck`."""
    stuck = np.zeros((len(plan.series), grid.length, len(plan.columns)), bool)
    for repeats in tables.blanked:
        if repeats.series not in plan.series or repeats.series not in tables.data:
            continue
        time = repeats.time + plan.offsets.get(repeats.series, 0)
        rows = Placement(grid, time, plan.file_steps["data"]).rows
        names = tables.data[repeats.series].numbers
        for place, column in enumerate(plan.columns):
            if column.file == "data" and find(column.name, names, partly=False) == repeats.column:
                stuck[plan.series.index(repeats.series), rows, place] = True
    return stuck


def _plain_tables(plan: PanelPlan, tables: Tables, series: str) -> dict[str, Table]:
    """A series' tables that have one row for each time, by file, stamped as the grid is."""
    found = {}
    if series in tables.data:
        found["data"] = moved(tables.data[series], plan.offsets.get(series, 0))
    for source, options in plan.config.sources.items():
        table = tables.weather_of(source, series)
        if table is None or table.lead is not None:
            continue
        file = weather_file(source)
        file_step = plan.file_steps[file]
        shift = options.delay_seconds + _restamping(plan, options) * file_step
        if plan.config.stamps == "start" and not _is_forecast(plan, file):
            shift += max(file_step - plan.step, 0)  # a measurement is known when its step has ended
        found[file] = moved(table, shift)
    return found


def _restamping(plan: PanelPlan, options: WeatherConfig) -> int:
    """By how many steps a source's stamps must move to name the same end as the data's."""
    if options.stamps in (None, plan.config.stamps):
        return 0
    return 1 if options.stamps == "start" else -1


def _is_forecast(plan: PanelPlan, file: str) -> bool:
    return any(column.file == file and column.role != "past" for column in plan.columns)


def possible_in(plan: PanelPlan, column: Column, table: Table, series: str) -> tuple[Array, Array]:
    """As `possible_values`, and with the limits that the series' own capacity sets."""
    try:
        values, refused = possible_values(column, table)
    except InputError as error:
        raise InputError(f"{about(series)}{error}") from None
    if column.role != "target" or series not in plan.capacities:
        return values, refused
    capacity = capacities(plan, table, series)
    refused = refused | (values < OF_CAPACITY[0] * capacity) | (values > OF_CAPACITY[1] * capacity)
    return np.where(refused, np.nan, values), refused


def capacities(plan: PanelPlan, table: Table, series: str) -> Array:
    """The series' capacity at each of the table's rows. A blank cell repeats the one before."""
    usual = np.full(len(table.time), plan.capacities[series])
    if plan.capacity_column is None:
        return usual
    given = possible_values(plan.capacity_column, table)[0]
    given = _carried(np.where(given > 0, given, np.nan))
    return np.where(np.isnan(given), usual, given)


def _carried(values: Array) -> Array:
    """Each gap takes the value before it, and one at the start the first value."""
    known = np.isfinite(values)
    return values[np.maximum(last_seen(known), known.argmax())]


def _with_runs(panel: Panel, tables: Tables) -> Panel:
    """Adds the weather runs, and fills their columns with what was known at each row."""
    plan = panel.plan
    places = _places_of_runs(plan, tables)
    forecasts = [source for source in places if _is_forecast(plan, weather_file(source))]
    all_share = all(SHARED in tables.weather.get(source, [SHARED]) for source in places)
    each = []
    for series, name in enumerate([SHARED] if all_share else plan.series):
        runs = {source: _runs(panel, tables, source, name) for source in places}
        whose = slice(None) if all_share else slice(series, series + 1)
        for source, own in runs.items():
            panel.values[whose, :, places[source]] = own.values[:, :, 0]
        if forecasts:
            by_first_place = {places[source][0]: runs[source] for source in forecasts}
            each.append(_side_by_side(panel, series, by_first_place))
    return dataclasses.replace(panel, runs=Runs.stack(each)) if each else panel


def _places_of_runs(plan: PanelPlan, tables: Tables) -> dict[str, list[int]]:
    """For each source that comes in runs, where its columns are. The first columns come first."""
    places: dict[str, list[int]] = {}
    for place, column in enumerate(plan.columns):
        if not column.from_weather:
            continue
        if column.source in tables.weather:
            has_runs = any_of(tables.weather[column.source]).lead is not None
        else:
            has_runs = plan.reading[column.file].has_runs
        if has_runs:
            places.setdefault(column.source, []).append(place)
    return places


def _side_by_side(panel: Panel, series: int, runs: dict[int, Runs]) -> Runs:
    """Runs for all columns from the first of theirs on. ``runs`` is keyed by that first place.

    A source between them that came without runs today has the same values in every vintage.
    """
    merged = Runs.merged(list(runs.values()))
    places = [first + n for first, own in runs.items() for n in range(own.values.shape[3])]
    if len(places) == panel.values.shape[2] - places[0]:
        return merged
    values = np.repeat(panel.values[None, series, :, None, places[0] :], merged.values.shape[2], 2)
    values[..., np.array(places) - places[0]] = merged.values
    return dataclasses.replace(merged, values=values)


def _runs(panel: Panel, tables: Tables, source: str, series: str) -> Runs:
    plan = panel.plan
    table = tables.weather_of(source, series)
    options = plan.config.sources[source]
    columns = [column for column in plan.columns if column.file == weather_file(source)]
    if table is None or table.lead is None:
        return Runs.empty(len(panel.time), len(columns))
    issued = table.time
    lead = np.round(table.lead).astype("int64")
    values = np.stack([possible_in(plan, column, table, series)[0] for column in columns], axis=1)
    lasts = lead_step(issued, lead)
    if table.plan.previous_days:  # leads are days apart, and other runs have the times between
        lasts = step_of(np.unique(issued + lead)) or plan.step
        lead = lead + _restamping(plan, options) * min(lasts, plan.step)
    elif plan.interpolate_weather:
        lead = lead + _restamping(plan, options) * min(lasts, plan.step)
        directions = [column.kind == "direction" for column in columns]
        issued, lead, values = runs_on_grid(panel.time, issued, lead, values, directions)
        lasts = 1
    return Runs.place(
        panel.time,
        issue_time=panel.issue_time,
        step=plan.step,
        issued=issued,
        lead=lead,
        values=values,
        delay=options.delay_seconds,
        horizon=panel.horizon,
        lasts=lasts,
    )
