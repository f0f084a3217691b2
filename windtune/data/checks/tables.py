"""Checks of one file's tables, before they are put on the grid.

The checks whose last two arguments are a series' name and its table raise an `InputError` about
that series alone, which suits `windtune.data.building.odd_series.passing`.
"""

import dataclasses
from collections import defaultdict

import numpy as np
import pandas as pd

from windtune.data.building.source_tables import Repeats, Tables, about, columns_named, target_name
from windtune.data.checks.stuck import (
    WATCHED_KINDS,
    copied_values,
    interpolated_values,
    stuck_values,
)
from windtune.data.cleaning import check_shares, possible_values, shares, weather_file
from windtune.data.clock import DAY
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.columns import find, kind_of
from windtune.io.durations import duration
from windtune.io.options import Duplicates
from windtune.io.table import commonest, stamp, step_of

_MIN_ROWS = 3  # fewer show no step
_CLOCKS_CHANGE_BEFORE = 4 * 3600  # in the night, in all zones
_WHAT_COUNTS = {"last": "last value", "first": "first value", "mean": "mean"}
_STATES = {
    "stuck": "stuck, unchanged for hours",
    "interpolated": "on a straight line for hours",
    "copied": "copies of earlier rows",
}


def repeated_stamps(table: Table, rule: Duplicates | None) -> str | None:
    """A message if rows share a stamp."""
    repeated = table.time[1:][np.diff(table.time) == 0]
    if not len(repeated) or table.lead is not None:
        return None
    text = (
        f"Repeated timestamps: {len(repeated):,}, from {stamp(repeated[0], table.zone)}. "
        f"Each column's {_WHAT_COUNTS[rule or 'last']} counts."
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


def repeats_in(
    config: DataConfig,
    series: str,
    table: Table,
    step: int,
    plan: PanelPlan | None,
    until: int | None = None,
) -> list[Repeats]:
    """The stuck values of a series' columns, and the interpolated or copied ones of its target.

    Measurements after the moment ``until`` are not looked at, since no forecast knew them.
    """
    forecasts = columns_named([*config.known_ahead, *(config.rivals or ())], table.numbers)
    if until is not None:
        is_known = table.time + (step if config.stamps == "start" else 0) <= until
        measured = {name: values for name, values in table.numbers.items() if name not in forecasts}
        known = {name: np.where(is_known, values, np.nan) for name, values in measured.items()}
        table = dataclasses.replace(table, numbers=table.numbers | known)
    targets = columns_named([plan.target.name if plan else target_name(config)], table.numbers)
    settings = [name for name in (config.available, config.capacity) if isinstance(name, str)]
    kinds = {name: kind_of(name, table.units[name], table.numbers[name]) for name in table.numbers}
    for name in columns_named(settings, table.numbers):
        kinds[name] = "other"
    for name in targets:
        kinds[name] = "speed" if kinds[name] == "speed" else "power"

    stuck = {}
    if "stuck" not in config.allow:
        stuck = stuck_values(
            {name: table.numbers[name] for name in kinds if kinds[name] in WATCHED_KINDS},
            kinds,
            step,
            peaks={name: plan.peaks.get(series, 0.0) for name in targets} if plan else None,
            forecasts=forecasts,
        )
    found = [
        Repeats(series, name, name in targets, "stuck", table.time[rows])
        for name, rows in stuck.items()
    ]
    for name in targets:
        if name in stuck:
            rows = interpolated_values(table.numbers[name], step) & ~stuck[name]
            found.append(Repeats(series, name, True, "interpolated", table.time[rows]))
        rows = copied_values(table.time, table.numbers[name])
        found.append(Repeats(series, name, True, "copied", table.time[rows]))
    return [repeats for repeats in found if len(repeats.time)]


def describe_repeats(group: list[Repeats], zone: str | None) -> str:
    """A sentence, without its full stop, on one column's repeats of one kind in these series."""
    count = sum(len(repeats.time) for repeats in group)
    first = stamp(min(repeats.time[0] for repeats in group), zone)
    whose = about(*(repeats.series for repeats in group))
    state = _STATES[group[0].reason]
    return f"{whose}{group[0].column}: {count:,} values are {state}, the first at {first}"


def note_blanked(
    blanked: list[Repeats], zone: str | None, findings: Findings
) -> list[tuple[str, int]]:
    """Say which values were made missing, and return a title and a count for each column."""
    groups = defaultdict(list)
    for repeats in blanked:
        groups[repeats.column, repeats.reason].append(repeats)
    steps = []
    for (column, reason), group in groups.items():
        word = "leaks" if reason == "copied" else "stuck"
        findings.note(
            f"{describe_repeats(group, zone)}. They were made missing. To keep them, set "
            f'allow = ["{word}"].'
        )
        count = sum(len(repeats.time) for repeats in group)
        steps.append((f"{reason.title()} values of {column}, made missing", count))
    return steps


def check_clock_is_known(config: DataConfig, table: Table, findings: Findings) -> None:
    """Offsets say when each row was, and not what the user's clock will show at other times."""
    if config.timezone or not table.plan.local_offsets:
        return
    dates = [config.start, config.end, *(config.split if len(config.split) == 2 else ())]
    if table.zone is None and config.issue_at:
        raise InputError(
            "The timestamps have several offsets from UTC and no zone, so the clock of issue_at "
            'is unknown. Set timezone in [data], such as "Europe/Berlin" or "UTC".'
        )
    if table.zone is None and any(date and pd.Timestamp(date).tz is None for date in dates):
        findings.note(
            "The timestamps have several offsets from UTC and no zone, so split, start and end "
            "are in UTC. To give them on your own clock, set timezone in [data]."
        )
    if config.issue_at and (table.zone or "").startswith(("+", "-")):
        findings.note(
            f"issue_at is on the clock of the timestamps, UTC{table.zone}, all year. If yours "
            "changes in summer, set timezone in [data]."
        )


def check_same_clock(data: Table, weather: Table, file: str, findings: Findings) -> None:
    """Refuse to pair two files of which only one says what its clock is.

    Hours of difference would hand the models runs that had not been made yet.
    """
    if data.utc == weather.utc:
        return
    if weather.utc:
        raise InputError(
            f"The {file} has a time zone and the data has none, so their times cannot be paired. "
            'Set timezone in [data], such as "Europe/Berlin" or "UTC".'
        )
    if data.zone not in (None, "UTC") or data.plan.local_offsets:
        raise InputError(
            f"The data has a time zone and the {file} has none, so their times cannot be paired. "
            'Set timezone in [data.weather]. Weather models use "UTC".'
        )
    findings.note(f"The {file} has no time zone, and is taken to be in UTC as the data is.")


def check_no_text(config: DataConfig, tables: list[Table]) -> None:
    """Refuse settings that name a column of words."""
    numbers = [name for table in tables for name in table.numbers]
    labels = [name for table in tables for name in table.labels]
    for key in ("known_ahead", "inputs", "rivals", "available", "capacity"):
        value = getattr(config, key)
        given = [value] if isinstance(value, str) else value
        if not isinstance(given, list):
            continue
        for name in columns_named(given, [*numbers, *labels]):
            if name not in numbers:
                raise InputError(
                    f"{key}: the column {name!r} holds text, and models need numbers. Replace it "
                    "by a column of 0 and 1 for each of its words."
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
