"""Makes a `PanelPlan`: the first from the training period, and later ones from that."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from windtune.arrays import Array
from windtune.data.building import odd_series
from windtune.data.building.column_roles import ColumnRoles
from windtune.data.building.source_tables import Tables, about, any_of, longest
from windtune.data.cleaning import Column, peak_of, possible_values, weather_file
from windtune.data.clock import DAY, CalendarStep, calendar_step, wall_clock
from windtune.data.config import DataConfig
from windtune.data.delivery import with_delivery_leads
from windtune.data.findings import Findings
from windtune.data.grid import phase_of
from windtune.data.plan import SHUFFLED, GridPlan, PanelPlan
from windtune.data.weather import USUAL_DELAY, names_leads
from windtune.errors import InputError, unknown_name
from windtune.io import Table
from windtune.io.columns import find
from windtune.io.durations import duration, seconds
from windtune.io.names import same_name
from windtune.io.table import step_of

_SELDOM = 0.95  # runs are older than this quantile only when one is late or missing


def first_plan(
    config: DataConfig,
    tables: Tables,
    roles: ColumnRoles,
    *,
    leaks: list[str],
    newcomers: list[str],
    starts: tuple[int, int],
    findings: Findings,
) -> PanelPlan:
    """The plan for all the series of ``tables``.

    Args:
        leaks: The reasons why the columns leak, if they do.
        starts: The moments at which validation and test begin.
    """
    timing = _grid_plan(_with_timing_of_files(config, tables, findings), tables, findings)
    _report_offsets(timing.offsets, {}, findings)
    time = timing.grid(tables.data).time
    weather = {weather_file(source): any_of(own) for source, own in tables.weather.items()}
    files = {"data": any_of(tables.data), **weather}
    _check_delays(timing.config, tables, roles.columns)
    return PanelPlan(
        **dict(timing),
        reading={file: table.plan for file, table in files.items()},
        series=list(tables.data),
        newcomers=newcomers,
        run_ages=_run_ages(timing, roles.columns, tables, time[time < starts[1]]),
        columns=roles.columns,
        components=roles.components,
        rivals=roles.rivals,
        availability=roles.availability,
        capacity_column=roles.capacity,
        capacities=_capacities(config, roles.capacity, tables.data, starts[0], findings),
        peaks=_peaks(roles.columns[0], tables.data, starts[0]),
        weather_utc={file: table.utc for file, table in weather.items()},
        interpolate_weather=True,
        power_curve=True,
        leaks=[*leaks, SHUFFLED] if config.shuffle else leaks,
    )


def plan_for_serving(
    plan: PanelPlan, tables: Tables, findings: Findings, *, new_series: bool = False
) -> PanelPlan:
    """The plan by which new ``tables`` become the panel that a forecaster is given.

    Its series are the forecaster's, then the newcomers that are present, and then with
    ``new_series`` all others that are.
    """
    others = [name for name in plan.newcomers if name in tables.data]
    if new_series:
        others += [name for name in tables.data if name not in (*plan.series, *others)]
    series = [*plan.series, *others]
    data = {name: table for name, table in tables.data.items() if name in series}
    return plan.model_copy(update={"series": series, "offsets": _offsets(plan, data, findings)})


def plan_for_update(
    old: PanelPlan, tables: Tables, series: list[str], leaks: list[str], findings: Findings
) -> PanelPlan:
    """The plan by which a forecaster learns these ``series`` anew, from all of ``tables``.

    Their other series become newcomers. ``leaks`` are those that were found in them.
    """
    data = {name: tables.data[name] for name in series}
    newcomers = [name for name in tables.data if name not in series]

    settings: dict[str, Any] = {"partial_cases": True, "shuffle": False}
    if isinstance(old.config.target, list):
        settings["target"] = [*series, *newcomers]
    elif isinstance(old.config.series, list):
        settings["series"] = [*series, *newcomers]
    config = old.config.model_copy(update=settings)
    offsets = _offsets(old, tables.data, findings)
    timing = GridPlan.model_validate(dict(old) | {"config": config, "offsets": offsets})

    target = old.target
    if not set(series) <= set(old.series):  # a new series may be larger than the limits allow
        samples = [table.numbers[find(target.name, table.numbers)] for table in data.values()]
        target = target.with_limits(samples, old.config.one_capacity)
    end = int(tables.time[-1]) + 1
    capacities = old.capacities
    if old.capacity_column:
        capacities = _capacities_in(old.capacity_column, data, end)
    time = timing.grid(data).time
    changes = {
        "series": series,
        "newcomers": newcomers,
        "run_ages": _run_ages(timing, old.columns, Tables(data, tables.weather), time),
        "columns": [target, *old.columns[1:]],
        "capacities": capacities,
        "peaks": _peaks(target, data, end),
        "leaks": leaks or [reason for reason in old.leaks if reason != SHUFFLED],
    }
    return PanelPlan.model_validate(dict(old) | dict(timing) | changes)


def _with_timing_of_files(config: DataConfig, tables: Tables, findings: Findings) -> DataConfig:
    """``config`` with the ``stamps`` and the delays that keep each value unknown until it was."""
    stamps = config.stamps
    if any_of(tables.data).plan.interval and stamps != "start":
        stamps = "start"
        findings.note(
            "Each timestamp is an interval. A row is stamped at its start, and known at its end."
        )
    sources = []
    for name, options in config.sources.items():
        table = any_of(tables.weather[name])
        changes = {"stamps": "start"} if table.plan.interval else {}
        has_run_in_each_row = options.known_ahead is None and names_leads(list(table.numbers))
        if options.delay is None and (table.lead is not None or has_run_in_each_row):
            changes["delay"] = USUAL_DELAY
            findings.note(
                f"Each run of the {weather_file(name)} counts as known {USUAL_DELAY} after its "
                "time of issue, as the slowest weather models are. If yours arrive sooner, set "
                "delay in [data.weather]."
            )
        sources.append(options.model_copy(update=changes))
    return config.with_sources(sources).model_copy(update={"stamps": stamps})


def _grid_plan(config: DataConfig, tables: Tables, findings: Findings) -> GridPlan:
    """The grid follows the series whose step and phase most of them share."""
    model = odd_series.typical(tables.data, _step_and_phase)
    _check_alike(config, tables.data, model, findings)
    zone = model.zone
    file_step = step_of(model.time)
    calendar = None if config.step else _calendar(config, model, findings)
    if calendar:
        file_step = calendar.seconds
    step = seconds(config.step) if config.step else file_step
    phase = phase_of(model.time, file_step)
    if zone and step > file_step:  # longer steps begin at the local clock's round hours and days
        local = wall_clock(model.time[:100_000], zone)
        phase = (phase_of(local, file_step) - int(local[0] - model.time[0])) % step
        if step % DAY == 0 and file_step < DAY / 2:
            calendar = CalendarStep(days=step // DAY, zone=zone)

    config = with_delivery_leads(config, model.time, step, zone, findings)
    if step < file_step and (config.horizon > 1 or config.stamps == "start"):
        raise InputError(
            f"The target is measured every {duration(file_step)}, and filled values are never "
            f"scored. So a step of {duration(step)} works only with a horizon of 1, and with "
            "timestamps that end their steps."
        )

    file_steps = {"data": file_step}
    for source, own in tables.weather.items():
        own_step = step_of(longest(own).time) or step
        follows_calendar = calendar and abs(own_step - step) < step / 10
        file_steps[weather_file(source)] = step if follows_calendar else own_step
    return GridPlan(
        config=config.without_paths(),
        utc=model.utc,
        zone=zone,
        step=step,
        phase=phase,
        calendar_step=calendar,
        file_steps=file_steps,
        offsets={} if calendar else odd_series.offsets(tables.data, step, phase, file_step),
    )


def _step_and_phase(table: Table) -> tuple[int, int]:
    step = step_of(table.time)
    return step, phase_of(table.time, step)


def _calendar(config: DataConfig, table: Table, findings: Findings) -> CalendarStep | None:
    zone = table.zone or config.timezone
    calendar = calendar_step(table.time, step_of(table.time), utc=table.utc, zone=zone)
    if calendar and calendar.zone not in (None, config.timezone, table.zone):
        findings.note(
            f"The timestamps follow a local clock, which is taken to be that of {calendar.zone}. "
            "Name another with --timezone."
        )
    return calendar


def _offsets(plan: GridPlan, data: Mapping[str, Table], findings: Findings) -> dict[str, int]:
    """The `GridPlan.offsets` of these series on the ``plan``'s grid."""
    if plan.calendar_step:
        return {}
    offsets = odd_series.offsets(data, plan.step, plan.phase, plan.file_steps["data"])
    _report_offsets(offsets, plan.offsets, findings)
    return offsets


def _report_offsets(offsets: dict[str, int], known: dict[str, int], findings: Findings) -> None:
    for name, offset in offsets.items():
        if known.get(name) != offset:
            findings.problem(
                f"{about(name)}Its timestamps lie {duration(offset)} before those of the "
                "forecaster's grid. Its forecasts keep its own times, and use the weather of the "
                "next step."
            )


def _check_alike(
    config: DataConfig, data: Mapping[str, Table], model: Table, findings: Findings
) -> None:
    """The series of a fleet share one grid, so they need one clock and steps that fit it."""
    usual = step_of(model.time)
    for name, table in data.items():
        if table.utc != model.utc:
            raise InputError(
                f"{about(name)}Only some series give offsets from UTC. Set --timezone."
            )
        own = step_of(table.time)
        fits = abs(own - usual) <= usual / 10 or (config.step and own <= seconds(config.step))
        if not fits and odd_series.is_regular(table):
            findings.problem(
                f"{about(name)}Its step is {duration(own)}, and that of others {duration(usual)}. "
                "Set --step to the longer one."
            )


def _check_delays(config: DataConfig, tables: Tables, columns: list[Column]) -> None:
    """Refuse a delay for a forecast that does not say when it was issued."""
    for column in columns:
        if not column.from_weather or column.role != "ahead":
            continue
        has_runs = any_of(tables.weather[column.source]).lead is not None
        if config.sources[column.source].delay_seconds and not has_runs:
            raise InputError(
                f"data.weather.delay needs runs with their times of issue, and this {column.file} "
                "has one row for each time. Add a column of issue times or leads, or leave delay "
                "out."
            )


def _peaks(target: Column, data: Mapping[str, Table], until: int) -> dict[str, float]:
    """The `PanelPlan.peaks` before the moment ``until``."""
    return {
        name: peak_of(possible_values(target, table)[0][table.time < until])
        for name, table in data.items()
    }


def _run_ages(
    timing: GridPlan, columns: list[Column], tables: Tables, time: Array
) -> dict[str, int]:
    """The `PanelPlan.run_ages`, over the grid's rows with the stamps ``time``."""
    issued = timing.issue_times(time)
    issued = issued[timing.is_scheduled(issued)]
    usual = {}
    for source in {column.source for column in columns if column.from_weather}:
        if source not in tables.weather or any_of(tables.weather[source]).plan.previous_days:
            continue  # such a file shows a run for every hour, and not when the real ones came
        each = []
        for name in tables.data:
            arrivals = tables.arrivals(source, name, timing.config.sources[source].delay_seconds)
            newest = np.searchsorted(arrivals, issued, side="right") - 1
            each.append(issued[newest >= 0] - arrivals[newest[newest >= 0]])
        ages = np.concatenate(each)
        if len(ages):
            usual[weather_file(source)] = int(np.quantile(ages, _SELDOM, method="higher"))
    return dict(sorted(usual.items()))


def _capacities(
    config: DataConfig,
    column: Column | None,
    data: Mapping[str, Table],
    until: int,
    findings: Findings,
) -> dict[str, float]:
    """Each series' capacity, if ``data.capacity`` is a table or names a ``column``."""
    if column:
        return _capacities_in(column, data, until)
    if not isinstance(config.capacity, dict):
        return {}
    if not config.is_fleet:
        raise InputError("capacity is a table by series, and there is one. Give one number.")
    keys = {name: same_name(name, config.capacity) for name in data}
    found = {name: config.capacity[key] for name, key in keys.items() if key is not None}
    if not found:
        raise unknown_name("series in capacity", next(iter(config.capacity), ""), data)
    lacking = [name for name in data if name not in found]
    if lacking:
        findings.note(f"{about(*lacking)}capacity has no value for it.")
    return found


def _capacities_in(column: Column, data: Mapping[str, Table], until: int) -> dict[str, float]:
    """Each series' last value above 0 before the moment ``until``, or else its first."""
    found = {}
    for name, table in data.items():
        values = possible_values(column, table)[0]
        rows = np.flatnonzero(values > 0)
        if len(rows):
            row = max(rows[table.time[rows] < until], default=rows[0])
            found[name] = float(values[row])
    return found
