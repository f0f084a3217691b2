"""From files to checked tables. Every command's data comes through here.

The first reading guesses. A later one follows the plan that was made from the first, and is
checked against it. Both clean the tables with the same steps, in `_cleaned`.
"""

import contextlib
import dataclasses
import datetime
import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from windtune.data.building import odd_series, source_tables
from windtune.data.building.coarse_weather import with_coarse_values_held
from windtune.data.building.source_tables import (
    WEATHER_PREFIX,
    Repeats,
    Source,
    Tables,
    Weather,
    about,
    any_of,
    longest,
)
from windtune.data.checks import tables as checks
from windtune.data.cleaning import weather_file
from windtune.data.clock import moment
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.columns import find_all
from windtune.io.names import same_name
from windtune.io.options import Reading, WeatherConfig
from windtune.io.table import step_of


def read_first(
    config: DataConfig, source: Source, weather: Mapping[str, Source], findings: Findings
) -> Tables:
    """The tables of an experiment's files, within ``start`` and ``end``.

    A fleet's series that cannot be used is left out, as a problem.

    Args:
        weather: The files of each of the ``config``'s sources.

    Raises:
        InputError: The files cannot be read, or do not fit ``config``.
    """
    read = _with_own_clock(source_tables.read_series(source, config, config))
    _note_warnings(read, findings)
    checks.check_clock_is_known(config, any_of(read), findings)
    kept = {name: _within_dates(config, table, table.zone) for name, table in read.items()}
    usable = odd_series.passing(kept, functools.partial(checks.check_usable, config), findings)
    tables = _cleaned(usable, config, findings)
    _note_faults_of_stamps(config, usable, findings)
    steps = [
        ("Rows read", _rows(read)),
        ("Rows outside start and end", _rows(read) - _rows(kept)),
        *tables.steps,
    ]

    data = tables.data
    sources = {}
    for name, options in config.sources.items():
        own = source_tables.read_weather(weather[name], options, list(data), None)
        covers = functools.partial(checks.check_weather_covers, Tables(data, {name: own}), name)
        data = odd_series.passing(data, covers, findings)
        checks.check_same_clock(any_of(data), any_of(own), weather_file(name), findings)
        title = f"Weather {name}".strip()
        _note_warnings(own, findings, f"{title}: ")
        steps.append((f"{title} rows read", _rows(own)))
        sources[name] = _chosen_weather(own, options, any_of(data))

    checks.check_no_text(config, [any_of(own) for own in (data, *sources.values())])
    unusable = [name for name, table in kept.items() if len(table.time) and name not in data]
    return dataclasses.replace(tables, data=data, weather=sources, steps=steps, unusable=unusable)


def read_new_data(
    plan: PanelPlan,
    source: Source,
    weather: Weather | None,
    overrides: Mapping[str, Any],
    findings: Findings,
    *,
    needs_target: bool,
    needs_weather: bool = True,
    until: int | None = None,
) -> Tables:
    """The tables of new files, read as the plan's were and checked against it.

    A fleet's series that does not fit is left out, as a problem.

    Args:
        overrides: Reading options that differ from training's, for the data file.
        needs_target: If not, a file without the target's column gets an empty one.
        needs_weather: If not, a source that is unreadable, or named and absent, is a problem.
        until: The latest time of issue. Whether a value is stuck is judged by the rows up to it.

    Raises:
        InputError: The files have another step, clock or make-up than in training.
    """
    given = source_tables.by_source(plan.config, weather)
    absent = [name for name in plan.config.sources if name not in given]
    if absent and (needs_weather or absent == [""]):  # a lone source left out is a slip
        flag = f"--weather {absent[0]}=FILE" if absent[0] else "--weather"
        raise InputError(
            f"This forecaster needs {weather_file(absent[0])} from a second file ({flag})."
        )
    tables = _later_measurements(
        plan, source, overrides, findings, needs_target=needs_target, until=until
    )
    for name in absent:
        findings.problem(f"The {weather_file(name)} is not given.")

    sources = {}
    for name, files in given.items():
        options = plan.config.sources[name].model_copy(update={"start_date": None})
        try:
            own = _later_weather(plan, options, files, tables.data, findings)
        except InputError as error:
            if needs_weather:
                raise
            findings.problem(f"The {weather_file(name)} cannot be used. {error}")
            continue
        if own:
            sources[name] = own
    return dataclasses.replace(tables, weather=sources)


def read_again(
    plan: PanelPlan, source: Source, weather: Mapping[str, Source], *, exactly: bool
) -> Tables:
    """The tables of the files that the plan was made from, within its ``start`` and ``end``.

    Args:
        exactly: See `windtune.data.dataset.Dataset.replays_exactly`. If not, the first of the rows
            with one stamp counts.
    """
    config = plan.config
    findings = Findings()  # they were told when the plan was made
    changes = {} if exactly else {"duplicates": "first"}
    options = config.model_copy(update=changes)
    read = source_tables.read_series(source, config, options, plan=plan.reading["data"])
    kept = {name: _within_dates(config, table, plan.zone) for name, table in read.items()}
    kept = {name: table for name, table in kept.items() if len(table.time)}
    if not kept:
        raise InputError("There are no rows from start to end.")
    tables = _cleaned(kept, options, findings)
    sources = {}
    for name, own in config.sources.items():
        if name not in weather:
            raise InputError(f"The {weather_file(name)} is not given.")
        own_options = own.model_copy(update=changes)
        sources[name] = _later_weather(plan, own_options, weather[name], kept, findings)
    return dataclasses.replace(tables, weather={name: own for name, own in sources.items() if own})


def read_measurements(config: DataConfig, source: Source, findings: Findings) -> Tables:
    """The tables of measurements that no plan will be made from, and that may be very short."""
    read = _with_own_clock(source_tables.read_series(source, config, config))
    _note_warnings(read, findings)
    return _cleaned(read, config, findings)


def _cleaned(
    read: Mapping[str, Table],
    config: DataConfig,
    findings: Findings,
    plan: PanelPlan | None = None,
    until: int | None = None,
) -> Tables:
    """The series with one row for each stamp, the same columns, and only what was measured.

    A ``plan`` supplies what a short file cannot tell.
    """
    distinct = {name: table.without_duplicates(config.duplicates) for name, table in read.items()}
    step = plan.file_steps["data"] if plan else odd_series.usual_step(distinct)
    complete = odd_series.without_stray_rows(distinct, step, findings)
    complete = odd_series.with_usual_columns(complete, findings)

    data = {}
    blanked = []
    kept_copies = []
    for name, table in complete.items():
        data[name] = table
        for repeats in checks.repeats_in(config, name, table, step, plan, until):
            if repeats.reason == "copied" and "leaks" in config.allow:
                kept_copies.append(repeats)
            else:
                data[name] = _without(data[name], repeats)
                blanked.append(repeats)
    steps = [("Rows with a repeated timestamp, merged", _rows(read) - _rows(distinct))]
    return Tables(data, {}, blanked=blanked, kept_copies=kept_copies, steps=steps)


def _without(table: Table, repeats: Repeats) -> Table:
    values = table.numbers[repeats.column].copy()
    values[np.searchsorted(table.time, repeats.time)] = np.nan
    return dataclasses.replace(table, numbers={**table.numbers, repeats.column: values})


def _with_own_clock(read: Mapping[str, Table]) -> dict[str, Table]:
    """If all stamps have one offset from UTC and no zone is named, that is the user's clock."""
    offsets = {table.plan.fixed_offset for table in read.values()}
    offset = offsets.pop()
    if offsets or not offset or any_of(read).zone:
        return dict(read)
    hours, minutes = divmod(abs(offset) // 60, 60)
    zone = f"{'+' if offset > 0 else '-'}{hours:02}:{minutes:02}"
    return {name: dataclasses.replace(table, zone=zone) for name, table in read.items()}


def _within_dates(config: DataConfig, table: Table, zone: str | None) -> Table:
    """The rows from ``start`` to ``end``, which are on the clock of ``zone``."""
    if not config.start and not config.end:
        return table
    start = moment(config.start, zone) if config.start else table.time[0]
    end = moment(config.end, zone) if config.end else table.time[-1]
    with contextlib.suppress(ValueError):  # a date without a time stands for all of that day
        next_day = datetime.date.fromisoformat(config.end or "") + datetime.timedelta(days=1)
        end = moment(next_day.isoformat(), zone) - 1
    return table.take((table.time >= start) & (table.time <= end))


def _rows(tables: Mapping[str, Table]) -> int:
    return sum(len(table.time) for table in tables.values())


def _note_warnings(tables: Mapping[str, Table], findings: Findings, prefix: str = "") -> None:
    for table in tables.values():
        for text in table.warnings:
            findings.note(prefix + text)


def _note_faults_of_stamps(
    config: DataConfig, tables: Mapping[str, Table], findings: Findings
) -> None:
    """Each fault is told once, however many series have it."""
    whose = defaultdict(list)
    for name, table in tables.items():
        if text := checks.repeated_stamps(table, config.duplicates):
            whose[text].append(name)
        if not config.step and (text := checks.changing_step(table)):
            whose[text].append(name)
    for text, names in whose.items():
        findings.note(about(*names) + text)


def _chosen_weather(
    read: Mapping[str, Table], options: WeatherConfig, data: Table
) -> dict[str, Table]:
    """The source's ``columns``, under names that differ from those of the ``data``."""
    every = any_of(read).numbers
    names = find_all(options.columns, every) if options.columns else list(every)
    step = step_of(longest(read).time)
    chosen = {}
    for series, whole in read.items():
        numbers = {name: whole.numbers[name] for name in names if name in whole.numbers}
        table = dataclasses.replace(whole, numbers=numbers)
        table = _cleaned_weather(table, options, list(data.numbers))
        chosen[series] = with_coarse_values_held(table, step)
    return chosen


def _cleaned_weather(table: Table, options: WeatherConfig, taken: list[str]) -> Table:
    table = table.without_duplicates(options.duplicates)
    return source_tables.with_prefixed(table, options.name or "", taken)


def _later_measurements(
    plan: PanelPlan,
    source: Source,
    overrides: Mapping[str, Any],
    findings: Findings,
    *,
    needs_target: bool,
    until: int | None,
) -> Tables:
    config = plan.config
    as_before = config.model_dump(include=set(Reading.model_fields) - {"start_date"})
    if isinstance(config.series, list):  # some of them may be absent today
        as_before["series"] = "all"
    options = Reading.parse(as_before | dict(overrides))
    read = source_tables.read_series(
        source, config, options, plan=plan.reading["data"], needs_target=needs_target
    )
    _note_warnings(read, findings)
    known = [*plan.series, *plan.newcomers]
    read = _named_as(known, read)
    if isinstance(config.series, list) and "series" not in overrides:
        read = {name: table for name, table in read.items() if name in known} or read
    if any_of(read).utc != plan.utc:
        had = "gave" if plan.utc else "gave no"
        remedy = "Say this file's zone with --timezone." if plan.utc else "Write them the same way."
        raise InputError(f"The training timestamps {had} offsets from UTC, unlike these. {remedy}")

    tables = _cleaned(read, config.model_copy(update=dict(options)), findings, plan, until)
    data = tables.data
    if not needs_target:
        data = {name: source_tables.with_column(data[name], plan.target.name) for name in data}
    return dataclasses.replace(tables, data=_fitting(plan, "data", data, findings))


def _named_as(known: list[str], read: Mapping[str, Table]) -> dict[str, Table]:
    """A series' name may have lost its zeros on the way, as 08 does in pandas."""
    proper = {same_name(name, read): name for name in known if name not in read}
    return {name if name in known else proper.get(name, name): read[name] for name in read}


def _later_weather(
    plan: PanelPlan,
    options: WeatherConfig,
    files: Source,
    data: Mapping[str, Table],
    findings: Findings,
) -> dict[str, Table]:
    file = weather_file(options.name or "")
    names = list(dict.fromkeys([*plan.series, *data]))
    read = source_tables.read_weather(files, options, names, plan.reading[file])
    used = [column.name for column in plan.columns if column.file == file]
    if not used:
        return {}
    _note_warnings(read, findings)
    if plan.weather_utc.get(file) not in (None, any_of(read).utc):
        checks.check_same_clock(any_of(data), any_of(read), file, findings)
    taken = [name.removeprefix(WEATHER_PREFIX) for name in used if name.startswith(WEATHER_PREFIX)]
    tables = {}
    for name, table in read.items():
        tables[name] = _cleaned_weather(table, options, taken)
        if plan.interpolate_weather:
            tables[name] = with_coarse_values_held(tables[name], plan.file_steps[file])
    return _fitting(plan, file, tables, findings)


def _fitting(
    plan: PanelPlan, file: str, tables: dict[str, Table], findings: Findings
) -> dict[str, Table]:
    """The tables that have training's columns and units, and a step that the grid can take."""
    for column in plan.columns:
        if column.file == file and column.role == "rival":  # no forecast needs it
            tables = {name: source_tables.with_column(tables[name], column.name) for name in tables}
    has_columns = functools.partial(checks.check_columns, plan, file)
    tables = odd_series.passing(tables, has_columns, findings)
    # Among others that have the step, a series with fewer rows just has gaps.
    has_step = functools.partial(checks.check_step, plan, file)
    for fault in odd_series.faults_of(tables, has_step).values():
        findings.problem(fault)
    return tables
