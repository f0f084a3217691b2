"""Reads new files as a forecaster's training files were read."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from windtune.data import source_tables
from windtune.data.columns import find
from windtune.data.durations import duration
from windtune.data.preparation import Preparation
from windtune.data.reading import Table
from windtune.data.reading.table import step_of
from windtune.data.reading_options import Reading
from windtune.data.source_tables import WEATHER_PREFIX, Source, Tables, any_of
from windtune.errors import InputError


def read_again(
    plan: Preparation,
    source: Source,
    weather: Source | None,
    overrides: Mapping[str, Any],
    *,
    needs_target: bool,
) -> Tables:
    """The tables of new files, checked against the preparation.

    Args:
        overrides: Reading options that differ from training's, for the data file.
        needs_target: If not, a file without the target's column gets an empty one.

    Raises:
        InputError: The files have another step, clock or make-up than in training.
    """
    config = plan.config
    if (weather is None) != (config.weather is None):
        need = "needs weather" if weather is None else "takes no weather"
        raise InputError(f"This forecaster {need} from a second file (--weather).")
    kept = config.model_dump(include=set(Reading.model_fields) - {"start_date"})
    if isinstance(config.series, list):  # some of them may be absent today
        kept["series"] = "all"
    options = Reading.parse(kept | dict(overrides))
    read = source_tables.read_series(
        source, config, options, hints=plan.hints["data"], needs_target=needs_target
    )
    if isinstance(config.series, list) and "series" not in overrides:
        read = {name: table for name, table in read.items() if name in plan.series} or read
    data = {name: source_tables.without_repeats(table) for name, table in read.items()}
    if any_of(data).utc != plan.utc:
        had = "gave" if plan.utc else "gave no"
        remedy = "Say this file's zone with --timezone." if plan.utc else "Write them the same way."
        raise InputError(f"The training stamps {had} offsets from UTC, unlike these. {remedy}")
    for table in data.values():
        _check_alike(plan, "data", table)
    if not needs_target:
        data = {name: _with_column(table, plan.target.name) for name, table in data.items()}
    if weather is None or config.weather is None:
        return Tables(data, {})

    options_of_weather = config.weather.model_copy(update={"start_date": None})
    names = list(dict.fromkeys([*plan.series, *data]))
    joined = source_tables.read_weather(
        weather, options_of_weather, names, hints=plan.hints["weather"]
    )
    for table in joined.values():
        _check_alike(plan, "weather", table)
    used = [column.name for column in plan.columns if column.from_weather]
    taken = [name.removeprefix(WEATHER_PREFIX) for name in used if name.startswith(WEATHER_PREFIX)]
    prefixed = {name: source_tables.with_prefixed(table, taken) for name, table in joined.items()}
    return Tables(data, prefixed if used else {})


def _check_alike(plan: Preparation, file: str, table: Table) -> None:
    if (count := table.how.get("summed")) != (trained := plan.hints[file].get("summed")):
        raise InputError(f"The {file} sums {count} series, and summed {trained} in training.")
    step, native = step_of(table.time), plan.native[file]
    leeway = native / 10 if plan.calendar_step else 0
    # Among a few rows, a longer step is more likely a gap.
    differs = 0 < step < native - leeway or (len(table.time) > 3 and step > native + leeway)
    if table.lead is None and differs:
        raise InputError(
            f"The {file} has a step of {duration(step)}, and the forecaster was trained on "
            f"a step of {duration(native)}. Give it the same step."
        )


def _with_column(table: Table, name: str) -> Table:
    try:
        find(name, table.numbers, partly=False)
    except InputError:
        numbers = {**table.numbers, name: np.full(len(table.time), np.nan)}
        return dataclasses.replace(table, numbers=numbers, units={**table.units, name: ""})
    return table
