"""Reads new files as a forecaster's training files were read."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from windtune.data.building import odd_series, source_tables
from windtune.data.building.coarse_weather import with_coarse_values_held
from windtune.data.building.source_tables import WEATHER_PREFIX, Source, Tables, Weather, any_of
from windtune.data.building.to_panel import shares
from windtune.data.cleaning import possible_values, weather_file
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.durations import duration
from windtune.io.names import same_name
from windtune.io.options import Reading
from windtune.io.table import step_of

_MANY_REPEATS = 0.2  # of the rows; a clock change or an overlap of two exports makes far fewer


def read_again(
    plan: PanelPlan,
    source: Source,
    weather: Weather | None,
    overrides: Mapping[str, Any],
    *,
    needs_target: bool,
    needs_weather: bool = True,
) -> Tables:
    """The tables of new files, checked against the plan.

    A fleet's series that does not fit is left out, and named in the result's ``faults``.

    Args:
        overrides: Reading options that differ from training's, for the data file.
        needs_target: If not, a file without the target's column gets an empty one.
        needs_weather: If not, a source that is unreadable, or named and absent, is one of
            the ``faults``.

    Raises:
        InputError: The files have another step, clock or make-up than in training.
    """
    given, faults = source_tables.by_source(plan.config, weather), list[str]()
    absent = [name for name in plan.config.sources if name not in given]
    if absent and (needs_weather or absent == [""]):  # a lone source left out is a slip
        flag = f"--weather {absent[0]}=FILE" if absent[0] else "--weather"
        raise InputError(
            f"This forecaster needs {weather_file(absent[0])} from a second file ({flag})."
        )
    data = _measurements(plan, source, overrides, faults, needs_target=needs_target)
    faults += [f"The {weather_file(name)} is not given." for name in absent]
    sources = {}
    for name, files in given.items():
        try:
            sources[name] = _weather(plan, name, files, list(data), faults)
        except InputError as error:
            if needs_weather:
                raise
            faults.append(f"The {weather_file(name)} cannot be used. {error}")
    return Tables(data, {name: own for name, own in sources.items() if own}, faults)


def _measurements(
    plan: PanelPlan,
    source: Source,
    overrides: Mapping[str, Any],
    faults: list[str],
    *,
    needs_target: bool,
) -> dict[str, Table]:
    config, known = plan.config, [*plan.series, *plan.newcomers]
    kept = config.model_dump(include=set(Reading.model_fields) - {"start_date"})
    if isinstance(config.series, list):  # some of them may be absent today
        kept["series"] = "all"
    options = Reading.parse(kept | dict(overrides))
    read = source_tables.read_series(
        source, config, options, hints=plan.hints["data"], needs_target=needs_target
    )
    # A name may have lost its zeros on the way, as 08 does in pandas.
    spelled = {same_name(name, read): name for name in known if name not in read}
    read = {n if n in known else spelled.get(n, n): table for n, table in read.items()}
    if isinstance(config.series, list) and "series" not in overrides:
        read = {name: table for name, table in read.items() if name in known} or read
    if any_of(read).utc != plan.utc:
        had = "gave" if plan.utc else "gave no"
        remedy = "Say this file's zone with --timezone." if plan.utc else "Write them the same way."
        raise InputError(f"The training timestamps {had} offsets from UTC, unlike these. {remedy}")
    faults += [
        f"{source_tables.about(name)}Many of its rows share a timestamp, and the first counts."
        for name, table in read.items()
        if name and np.mean(np.diff(table.time, prepend=0) == 0) > _MANY_REPEATS
    ]
    data = {name: source_tables.without_repeats(table) for name, table in read.items()}
    data = odd_series.with_usual_columns(data, faults)
    optional = [column.name for column in plan.columns if column.role == "rival"]
    for column in optional if needs_target else [*optional, plan.target.name]:
        data = {name: source_tables.with_column(table, column) for name, table in data.items()}
    data = odd_series.without_stray_rows(data, plan.native["data"], faults)
    return _fitting(plan, "data", data, faults)


def _weather(
    plan: PanelPlan, source: str, files: Source, series: list[str], faults: list[str]
) -> dict[str, Table]:
    file = weather_file(source)
    options = plan.config.sources[source].model_copy(update={"start_date": None})
    names = list(dict.fromkeys([*plan.series, *series]))
    read = source_tables.read_weather(files, options, names, hints=plan.hints[file])
    used = [column for column in plan.columns if column.file == file]
    if not used:
        return {}
    prefixed = (column.name for column in used if column.name.startswith(WEATHER_PREFIX))
    taken = [name.removeprefix(WEATHER_PREFIX) for name in prefixed]
    tables = {}
    for name, whole in read.items():
        table = source_tables.with_prefixed(whole, source, taken)
        for column in (column for column in used if column.role == "rival"):
            table = source_tables.with_column(table, column.name)
        tables[name] = table
    if plan.rules >= 3:
        tables = {n: with_coarse_values_held(t, plan.native[file]) for n, t in tables.items()}
    return _fitting(plan, file, tables, faults)


def _fitting(
    plan: PanelPlan, file: str, tables: dict[str, Table], faults: list[str]
) -> dict[str, Table]:
    """The tables that have training's columns and units, and a step that the grid can take."""
    tables = odd_series.passing(tables, functools.partial(_check_columns, plan, file), faults)
    # Among others that have the step, a series with fewer rows just has gaps.
    faults += odd_series.faults_of(tables, functools.partial(_check_step, plan, file)).values()
    return tables


def _check_columns(plan: PanelPlan, file: str, _: str, table: Table) -> None:
    if (count := table.how.get("summed")) != (trained := plan.hints[file].get("summed")):
        raise InputError(f"The {file} sums {count} series, and summed {trained} in training.")
    for column in (column for column in (*plan.columns, plan.capacity_column) if column):
        if column.file == file:
            possible_values(column, table)
    if plan.availability and file == "data":
        shares(plan.availability, table)


def _check_step(plan: PanelPlan, file: str, _: str, table: Table) -> None:
    step, native = step_of(table.time), plan.native[file]
    leeway = native / 10 if plan.calendar_step and native > plan.step / 2 else 0
    # Among a few rows, a longer step is more likely a gap.
    differs = 0 < step < native - leeway or (len(table.time) > 3 and step > native + leeway)
    if table.lead is None and differs:
        raise InputError(
            f"The {file} has a step of {duration(step)}, and the forecaster was trained on "
            f"a step of {duration(native)}. Give it the same step."
        )
