"""Decides an experiment's grid and columns, which make its `PanelPlan`."""

from collections.abc import Mapping

import numpy as np

from windtune.data.building import odd_series
from windtune.data.building.column_roles import choose_columns
from windtune.data.building.source_tables import Tables, about, any_of, usual_step
from windtune.data.cleaning import Column, possible_values, weather_file
from windtune.data.clock import DAY, CalendarStep, calendar_step, wall_clock
from windtune.data.config import DataConfig
from windtune.data.delivery import with_delivery_leads
from windtune.data.grid import phase_of
from windtune.data.plan import PanelPlan
from windtune.errors import InputError, unknown_name
from windtune.io import Table
from windtune.io.durations import duration, seconds
from windtune.io.names import same_name
from windtune.io.table import step_of


def plan_for(
    config: DataConfig, tables: Tables, *, until: int, rules: int, warnings: list[str]
) -> tuple[PanelPlan, Tables]:
    """The plan, judged by what came before the moment ``until``, and the tables it uses."""
    model = max(tables.data.values(), key=lambda table: len(table.time))
    if rules >= 3:
        model = odd_series.typical(tables.data, _step_and_phase)
    native, zone = step_of(model.time), model.zone if rules >= 3 else None
    _check_alike(config, tables.data, model, warnings)
    calendar = None
    if not config.step:
        calendar = calendar_step(model.time, native, utc=model.utc, zone=zone or config.timezone)
    if calendar:
        native = calendar.seconds
        if calendar.zone not in (None, config.timezone, zone):
            warnings.append(
                f"The timestamps follow a local clock, which is taken to be that of "
                f"{calendar.zone}. Name another with --timezone."
            )
    step, phase = seconds(config.step) if config.step else native, phase_of(model.time, native)
    if zone and step > native:  # longer steps begin at the round hours and days of the local clock
        local = wall_clock(model.time[:100_000], zone)
        phase = (phase_of(local, native) - int(local[0] - model.time[0])) % step
        if step % DAY == 0 and native < DAY / 2:
            calendar = CalendarStep(days=step // DAY, zone=zone)
    config = with_delivery_leads(config, model.time, step, zone, warnings)
    if step < native and (config.horizon > 1 or config.stamps == "start"):
        raise InputError(
            f"The target is measured every {duration(native)}, and filled values are never "
            f"scored. So a step of {duration(step)} works only with a horizon of 1, and with "
            "timestamps that end their steps."
        )
    choice = choose_columns(config, tables, until)
    warnings += choice.warnings
    hints, steps = {"data": any_of(tables.data).how}, {"data": native}
    for source, own in tables.weather.items():
        file, own_step = weather_file(source), usual_step(own) or step
        hints[file] = any_of(own).how
        steps[file] = step if calendar and abs(own_step - step) < step / 10 else own_step
        if any(column.file == file and column.role == "ahead" for column in choice.columns):
            warnings += _when_known(config, source, any_of(own), step)
    plan = PanelPlan(
        rules=rules,
        config=config.without_paths(),
        hints=hints,
        series=list(tables.data),
        utc=model.utc,
        zone=zone,
        step=step,
        phase=phase,
        calendar_step=calendar,
        native=steps,
        columns=choice.columns,
        components=choice.components,
        rivals=choice.rivals,
        availability=choice.availability,
        capacity_column=choice.capacity,
        capacities=capacities_of(config, choice.capacity, tables.data, until, warnings),
    )
    files = {column.file for column in plan.columns}
    used = {source: own for source, own in tables.weather.items() if weather_file(source) in files}
    plan = with_offsets(plan, tables.data, warnings) if rules >= 3 else plan
    return plan, Tables(tables.data, used)


def _step_and_phase(table: Table) -> tuple[int, int]:
    step = step_of(table.time)
    return step, phase_of(table.time, step)


def with_offsets(plan: PanelPlan, data: Mapping[str, Table], warnings: list[str]) -> PanelPlan:
    """``plan`` for series whose stamps may lie between the grid's. A warning names any new one."""
    if plan.calendar_step or plan.step != plan.native["data"] or plan.step >= DAY:
        return plan
    offsets = odd_series.offsets(data, plan.step, plan.phase)
    warnings += [
        f"{about(name)}Its timestamps lie {duration(offset)} before those of the forecaster's "
        "grid. Its forecasts keep its own times, and use the weather of the next step."
        for name, offset in offsets.items()
        if plan.offsets.get(name) != offset
    ]
    return plan.model_copy(update={"offsets": offsets})


def _check_alike(
    config: DataConfig, data: Mapping[str, Table], model: Table, warnings: list[str]
) -> None:
    """The series of a fleet share one grid, so they need one clock and steps that fit it."""
    native = step_of(model.time)
    for name, table in data.items():
        if table.utc != model.utc:
            raise InputError(
                f"{about(name)}Only some series give offsets from UTC. Set --timezone."
            )
        own = step_of(table.time)
        fits = abs(own - native) <= native / 10 or (config.step and own <= seconds(config.step))
        if not fits and odd_series.is_regular(table):
            warnings.append(
                f"{about(name)}Its step is {duration(own)}, and that of others {duration(native)}. "
                "Set --step to the longer one."
            )


def _when_known(config: DataConfig, source: str, weather: Table, step: int) -> list[str]:
    """A warning if known-ahead weather may count as known before it really was."""
    options, label = config.sources[source], weather_file(source)
    if weather.lead is not None:
        if options.delay is not None:
            return []
        return [
            f"Each run of the {label} counts as known at its time of issue. Real runs arrive 1 to "
            "7 hours after their reference time, and then the scores are too good. Set delay in "
            '[data.weather]; "0h" confirms that there is none.'
        ]
    if options.delay_seconds:
        raise InputError(
            f"data.weather.delay needs runs with their times of issue, and this {label} has one "
            "row for each time. Add a column of issue times or leads, or leave delay out."
        )
    if options.known_ahead:
        return []
    return [
        f"The {label} has no times of issue, so each value is taken as a forecast that was known "
        f"{duration(config.horizon * step)} before. If it is measured, or a reanalysis, the scores "
        "are too good. To confirm that it is a forecast, set known_ahead = true in [data.weather]."
    ]


def capacities_of(
    config: DataConfig,
    column: Column | None,
    data: Mapping[str, Table],
    until: int,
    warnings: list[str],
) -> dict[str, float]:
    """Each series' capacity: as a table gives it, or the last in ``column`` before ``until``."""
    found = {}
    if isinstance(config.capacity, dict):
        if not config.is_fleet:
            raise InputError("capacity is a table by series, and there is one. Give one number.")
        given = {name: same_name(name, config.capacity) for name in data}
        found = {name: config.capacity[key] for name, key in given.items() if key is not None}
        if not found:
            raise unknown_name("series in capacity", next(iter(config.capacity), ""), data)
        if lacking := [name for name in data if name not in found]:
            warnings.append(f"{about(*lacking)}capacity has no value for it.")
    for name, table in data.items() if column else ():
        assert column is not None
        values = possible_values(column, table)[0]
        rows = np.flatnonzero(values > 0)
        if len(rows):
            found[name] = float(values[max(rows[table.time[rows] < until], default=rows[0])])
    return found
