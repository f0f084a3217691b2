"""Puts tables on the grid, as a plan says. Training and forecasting both come this way."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from windtune.arrays import Array
from windtune.data.building.coarse_weather import lead_step, runs_on_grid
from windtune.data.building.odd_series import moved
from windtune.data.building.source_tables import SHARED, Tables, about, any_of
from windtune.data.cleaning import OF_CAPACITY, Column, on_grid, possible_values, weather_file
from windtune.data.grid import Grid, Placement, last_seen
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.data.weather import Runs
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.options import WeatherConfig

MIN_AVAILABILITY = 0.25
"""Below this share, a plant's output says too little about the whole, and is not learned from."""
_MAX_VALUES = 500_000_000  # 2 GB


@dataclass(frozen=True)
class Assembled:
    """A panel, and what its gaps come from.

    Attributes:
        impossible: (series, rows, columns), the number of impossible values that each row lost.
        has_row: (series, rows), whether the data file has a row there, be it an empty one.
    """

    panel: Panel
    impossible: Array
    has_row: Array


def assemble(plan: PanelPlan, tables: Tables, *, beyond: int = 0) -> Assembled:
    """The panel of ``tables``, with ``beyond`` rows after the last measured one.

    A series of the plan that ``tables`` lacks stays empty.
    """
    data = {
        name: moved(table, plan.offsets.get(name, 0))
        for name, table in tables.data.items()
        if name in plan.series
    }
    grid = Grid.covering(
        Tables(data, {}).time,
        step=plan.step,
        phase=plan.phase,
        native=plan.native["data"],
        calendar=plan.calendar_step,
        beyond=beyond,
        starts=plan.config.stamps == "start",
    )
    shape = (len(plan.series), grid.length, len(plan.columns))
    if np.prod(shape) > _MAX_VALUES:
        raise InputError(
            f"The prepared data would have over {_MAX_VALUES:,} values. Use a longer step, a "
            "shorter period, or fewer series or inputs."
        )
    # Each column is contiguous in memory, since it is written and mostly read as a whole.
    values = np.full((shape[0], shape[2], shape[1]), np.nan, np.float32).transpose(0, 2, 1)
    target, impossible = np.full(shape[:2], np.nan), np.zeros(shape, np.uint16)
    availability = np.full(shape[:2], np.nan) if plan.availability else None
    size, has_row = np.ones(shape[:2]) if plan.capacity_column else None, np.zeros(shape[:2], bool)
    for series, name in enumerate(plan.series):
        for file, table in _plain_tables(plan, data.get(name), tables, name).items():
            placement = Placement(grid, table.time, plan.native[file])
            for place, column in enumerate(plan.columns):
                if column.file == file:
                    possible, refused = _possible(plan, column, table, name)
                    values[series, :, place] = placed = on_grid(column, possible, placement)
                    rows = grid.rows_of(table.time[refused], plan.native[file])
                    rows = rows[(rows >= 0) & (rows < grid.length)]
                    np.add.at(impossible[series, :, place], rows, 1)
                    if column.role == "target":
                        target[series] = placed
            if file == "data":
                has_row[series, placement.rows] = True
            if file == "data" and plan.availability and availability is not None:
                availability[series] = placement.held(shares(plan.availability, table))
            if file == "data" and size is not None and name in plan.capacities:
                size[series] = _carried(placement.held(capacities(plan, table, name)))
                size[series] = np.nan_to_num(size[series] / plan.capacities[name], nan=1.0)

    if size is not None:
        values[:, :, 0] = target = target / size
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
    return Assembled(_with_runs(panel, tables), impossible, has_row)


def with_run_ages(panel: Panel, tables: Tables, rows: int) -> Panel:
    """The panel, with the `PanelPlan.run_ages` of its first ``rows`` rows."""
    plan, usual = panel.plan, {}
    issued = panel.issue_time[:rows][panel.scheduled[:rows]]
    for source in tables.weather:
        ages = []
        for name in plan.series:
            arrivals = tables.arrivals(source, name, plan.config.sources[source].delay_seconds)
            newest = np.searchsorted(arrivals, issued, side="right") - 1
            ages.append(issued[newest >= 0] - arrivals[newest[newest >= 0]])
        if len(every := np.concatenate(ages)):
            usual[weather_file(source)] = int(np.quantile(every, 0.95, method="higher"))
    return dataclasses.replace(panel, plan=plan.model_copy(update={"run_ages": usual}))


def _plain_tables(
    plan: PanelPlan, data: Table | None, tables: Tables, series: str
) -> dict[str, Table]:
    """A series' tables that have one row for each time, by file, stamped as the data is."""
    found = {} if data is None else {"data": data}
    for source, options in plan.config.sources.items():
        table, file = tables.weather_of(source, series), weather_file(source)
        if table is None or table.lead is not None:
            continue
        native = plan.native[file]
        shift = options.delay_seconds + _restamping(plan, options) * native
        if plan.config.stamps == "start" and not _is_foreseen(plan, file):
            shift += max(native - plan.step, 0)  # a measurement is known when its step has ended
        found[file] = moved(table, shift)
    return found


def _restamping(plan: PanelPlan, options: WeatherConfig) -> int:
    """By how many steps a source's stamps must move to name the same end as the data's."""
    if options.stamps in (None, plan.config.stamps):
        return 0
    return 1 if options.stamps == "start" else -1


def _is_foreseen(plan: PanelPlan, file: str) -> bool:
    return any(column.file == file and column.role != "past" for column in plan.columns)


def _possible(plan: PanelPlan, column: Column, table: Table, series: str) -> tuple[Array, Array]:
    try:
        values, refused = possible_values(column, table)
    except InputError as error:
        raise InputError(f"{about(series)}{error}") from None
    if column.role != "target" or series not in plan.capacities:
        return values, refused
    low, high = (share * capacities(plan, table, series) for share in OF_CAPACITY)
    refused = refused | (values < low) | (values > high)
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


def shares(column: Column, table: Table) -> Array:
    """The table's availability.

    Raises:
        InputError: It is no share.
    """
    values = possible_values(column, table)[0]
    check_shares(column.name, values)
    return values


def check_shares(name: str, values: Array) -> None:
    """Refuse an availability that is not from 0 to 1."""
    outside = values[(values < 0) | (values > 1 + 1e-6)]
    if len(outside):
        raise InputError(
            f"The availability {name!r} must be from 0 to 1, or true and false, and it has "
            f"{outside[np.argmax(np.abs(outside))]:g}. Divide a percentage by 100."
        )


def _with_runs(panel: Panel, tables: Tables) -> Panel:
    """Adds the weather runs, and fills their columns with what was known at each row."""
    plan = panel.plan
    in_runs = [s for s, own in tables.weather.items() if any_of(own).lead is not None]
    absent = (source for source in plan.config.sources if source not in tables.weather)
    in_runs += [
        s for s in absent if plan.hints[weather_file(s)].keys() & {"lead", "issue_and_valid"}
    ]
    places = {
        source: [n for n, c in enumerate(plan.columns) if c.file == weather_file(source)]
        for source in in_runs
    }
    in_runs = sorted(filter(places.__getitem__, in_runs), key=places.__getitem__)
    foreseen = [source for source in in_runs if _is_foreseen(plan, weather_file(source))]
    all_share = all(SHARED in tables.weather.get(source, [SHARED]) for source in in_runs)
    each = []
    for series, name in enumerate([SHARED] if all_share else plan.series):
        runs = {source: _runs(panel, tables, source, name) for source in in_runs}
        for source, own in runs.items():
            whose = slice(None) if all_share else slice(series, series + 1)
            panel.values[whose, :, places[source]] = own.values[:, :, 0]
        if foreseen:
            each.append(_side_by_side(panel, series, {places[s][0]: runs[s] for s in foreseen}))
    return dataclasses.replace(panel, runs=Runs.stack(each)) if each else panel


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
    plan, table = panel.plan, tables.weather_of(source, series)
    options = plan.config.sources[source]
    columns = [column for column in plan.columns if column.file == weather_file(source)]
    if table is None or table.lead is None:
        return Runs.empty(len(panel.time), len(columns))
    issued, lead = table.time, np.round(table.lead).astype("int64")
    values = np.stack([_possible(plan, column, table, series)[0] for column in columns], axis=1)
    lasts = lead_step(issued, lead)
    if plan.rules >= 3:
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
