"""Which of a fleet's series have enough data to learn from. That is settled before the plan."""

import numpy as np

from windtune.arrays import Array
from windtune.data.building import odd_series
from windtune.data.building.source_tables import (
    Tables,
    about,
    columns_named,
    has_any_value,
    target_column,
)
from windtune.data.cleaning import MIN_AVAILABILITY
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.plan import PanelPlan
from windtune.data.splits import MIN_TRAINING_WINDOWS
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.durations import seconds
from windtune.io.table import stamp

MIN_TO_UPDATE = 2 * MIN_TRAINING_WINDOWS
"""The forecasts that an update needs of a series. It holds some out, to calibrate on."""


def for_training(config: DataConfig, tables: Tables, until: int, findings: Findings) -> list[str]:
    """The series of which the rows before the moment ``until`` can teach a model.

    Raises:
        InputError: There is none.
    """
    step = seconds(config.step) if config.step else odd_series.usual_step(tables.data)
    counts = {name: _forecast_count(config, tables, name, step, until) for name in tables.data}
    any_has_enough = max(counts.values()) >= MIN_TRAINING_WINDOWS

    def check(name: str, table: Table) -> None:
        target = target_column(config, table)
        values = table.numbers[target][table.time < until]
        known = values[np.isfinite(values)]
        period = f"in the training period, which ends before {stamp(until, table.zone)}."
        if len(known) < 2:
            raise InputError(f"The target {target!r} has too few rows with a value {period}")
        if not np.ptp(known):
            raise InputError(f"The target {target!r} never changes {period}")
        if any_has_enough and counts[name] < MIN_TRAINING_WINDOWS:
            raise InputError(f"It has under {MIN_TRAINING_WINDOWS} forecasts to learn {period}")

    return list(odd_series.passing(tables.data, check, findings))


def for_update(plan: PanelPlan, tables: Tables, findings: Findings) -> list[str]:
    """The series that an update can learn, with the plan's own first. All, if none has enough."""
    series = [name for name in plan.series if name in tables.data]
    series += [name for name in tables.data if name not in plan.series]
    until = int(tables.time[-1]) + 1
    counts = {name: _forecast_count(plan.config, tables, name, plan.step, until) for name in series}
    learnable = [name for name in series if counts[name] >= MIN_TO_UPDATE]
    if not learnable:
        return series
    for name in series:
        if name not in learnable:
            findings.note(
                f"{about(name)}It has {counts[name]} forecasts to learn from, with all their "
                f"inputs, and {MIN_TO_UPDATE} are needed. `predict` serves it with the model of a "
                "similar series."
            )
    return learnable


def _forecast_count(config: DataConfig, tables: Tables, series: str, step: int, until: int) -> int:
    """About how many forecasts the series has before ``until``.

    One is counted for each step that can be scored and that follows another closely enough.
    """
    table = tables.data[series]
    usable = _can_be_scored(config, tables, series) & (table.time < until)
    distances = np.diff(table.time[usable] // step)
    return int(np.sum((distances > 0) & (distances <= config.horizon + config.fill_limit)))


def _can_be_scored(config: DataConfig, tables: Tables, series: str) -> Array:
    """For each of the series' rows, whether it has a target and what must be known ahead."""
    table = tables.data[series]
    usable = np.isfinite(table.numbers[target_column(config, table)])
    for name in columns_named([config.available] if config.available else [], table.numbers):
        usable &= ~(table.numbers[name] < MIN_AVAILABILITY)

    for name in columns_named(config.known_ahead, table.numbers):
        usable &= _within_span(table.time, table.time[np.isfinite(table.numbers[name])])

    for source in tables.weather:
        weather = tables.weather_of(source, series)
        if weather is None:
            return np.zeros_like(usable)
        if weather.lead is not None or config.sources[source].known_ahead:
            valid = weather.time if weather.lead is None else weather.time + weather.lead
            usable &= _within_span(table.time, valid[has_any_value(weather)])
    return usable


def _within_span(time: Array, known: Array) -> Array:
    if not len(known):
        return np.zeros(len(time), bool)
    return (time >= known.min()) & (time <= known.max())
