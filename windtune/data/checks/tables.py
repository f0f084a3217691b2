"""Checks of one file's tables, before they are put on the grid.

A function whose name begins with ``check`` raises an `InputError` for one series. Its last two
arguments are the series' name and table, which suits `windtune.data.building.odd_series.passing`.
"""

import numpy as np
import pandas as pd

from windtune.data.building.source_tables import Tables
from windtune.data.cleaning import check_shares, possible_values, shares, weather_file
from windtune.data.clock import DAY
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.columns import find
from windtune.io.durations import duration
from windtune.io.options import Duplicates
from windtune.io.table import commonest, stamp, step_of

_MIN_ROWS = 3  # fewer show no step
_CLOCKS_CHANGE_BEFORE = 4 * 3600  # in the night, in all zones
_WHAT_COUNTS = {"last": "last value", "first": "first value", "mean": "mean"}


def repeated_stamps(table: Table, rule: Duplicates) -> str | None:
    """A message if rows share a stamp."""
    repeated = table.time[1:][np.diff(table.time) == 0]
    if not len(repeated) or table.lead is not None:
        return None
    text = (
        f"Repeated timestamps: {len(repeated):,}, from {stamp(repeated[0], table.zone)}. "
        f"Each column's {_WHAT_COUNTS[rule]} counts."
    )
    if not table.utc and np.all(repeated % DAY < _CLOCKS_CHANGE_BEFORE):
        text += " That looks like a clock change, which --timezone would undo."
    return text


def changing_step(table: Table) -> str | None:
    """A message if a good part of the rows have another step than the rest."""
    step = step_of(table.time)
    if step >= 28 * DAY:  # months differ in length
        return None
    distances = np.diff(table.time)
    regular = distances[1:][distances[1:] == distances[:-1]]
    others = regular[(regular > 0) & (regular != step)]
    if len(others) < max(len(distances) / 20, 20):
        return None
    return (
        f"The step is mostly {duration(step)}, but {duration(commonest(others))} for "
        f"{len(others):,} rows. Set --step to the longer one to use them all."
    )


def note_unknown_clock(config: DataConfig, table: Table, findings: Findings) -> None:
    """Offsets say when each row was, and not what the user's clock will show at other times."""
    if table.zone or not table.plan.local_offsets:
        return
    dates = [config.start, config.end, *(config.split if len(config.split) == 2 else ())]
    if config.issue_at or any(date and pd.Timestamp(date).tz is None for date in dates):
        findings.note(
            "The timestamps have offsets from UTC but no zone, so issue_at, split, start and end "
            "are in UTC. To give them on your own clock, set timezone in [data]."
        )


def check_usable(config: DataConfig, _: str, table: Table) -> None:
    """Refuse measurements from which no plan can be made."""
    if len(table.time) < _MIN_ROWS or table.time[0] == table.time[-1]:
        raise InputError(f"Too few rows: {len(table.time)} are left to work with.")
    if config.available and config.available in table.numbers:
        check_shares(config.available, table.numbers[config.available])
    if isinstance(config.capacity, str):
        name = find(config.capacity, table.numbers)
        if not np.any(table.numbers[name] > 0):
            raise InputError(f"The capacity {name!r} has no value above 0.")


def check_weather_covers(tables: Tables, source: str, series: str, table: Table) -> None:
    """Refuse measurements for which this source of the ``tables`` has no weather."""
    weather = tables.weather_of(source, series)
    file = weather_file(source)
    if weather is None:
        raise InputError(f"It has no {file}. Add it to that file.")
    if weather.time[0] > table.time[-1] or weather.time[-1] < table.time[0]:
        raise InputError(
            f"The {file} runs from {_period(weather, table.zone)}, and the data from "
            f"{_period(table, table.zone)}."
        )


def _period(table: Table, zone: str | None) -> str:
    return f"{stamp(table.time[0], zone)} to {stamp(table.time[-1], zone)}"


def check_columns(plan: PanelPlan, file: str, _: str, table: Table) -> None:
    """Refuse a later table that lacks a column of the plan, or has it in another unit."""
    summed = table.plan.summed
    if summed != plan.reading[file].summed:
        raise InputError(
            f"The {file} sums {summed} series, and summed {plan.reading[file].summed} in training."
        )
    for column in (*plan.columns, plan.capacity_column):
        if column and column.file == file:
            possible_values(column, table)
    if plan.availability and file == "data":
        shares(plan.availability, table)


def check_step(plan: PanelPlan, file: str, _: str, table: Table) -> None:
    """Refuse a later table whose step is not the plan's."""
    step = step_of(table.time)
    trained = plan.file_steps[file]
    leeway = trained / 10 if plan.calendar_step and trained > plan.step / 2 else 0
    is_shorter = 0 < step < trained - leeway
    # Among a few rows, a longer step is more likely a gap.
    is_longer = step > trained + leeway and len(table.time) > _MIN_ROWS
    if table.lead is None and (is_shorter or is_longer):
        raise InputError(
            f"The {file} has a step of {duration(step)}, and the forecaster was trained on "
            f"a step of {duration(trained)}. Give it the same step."
        )
