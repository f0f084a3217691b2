"""`load`: from an experiment's files to its dataset."""

import dataclasses
import functools
import hashlib
from collections import defaultdict

import numpy as np
import pandas as pd

from windtune.data.building import odd_series, source_tables
from windtune.data.building.coarse_weather import with_coarse_values_held
from windtune.data.building.planning import plan_for
from windtune.data.building.source_tables import Source, Tables, Weather, about, any_of
from windtune.data.building.to_panel import Assembled, assemble, check_shares, with_run_ages
from windtune.data.checks import training_warnings
from windtune.data.cleaning import weather_file
from windtune.data.clock import DAY, moment
from windtune.data.config import DataConfig
from windtune.data.dataset import Dataset
from windtune.data.inspection import changing_step, repeated_stamps
from windtune.data.panel import Panel
from windtune.data.plan import RULES
from windtune.data.splits import MIN_TRAINING_WINDOWS, boundaries, well_known
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.columns import find, find_all
from windtune.io.durations import duration
from windtune.io.options import WeatherConfig
from windtune.io.table import stamp, step_of

_MANY_LOST = 0.02  # of the forecasts; a few at the weather's start and end are always lost


@dataclasses.dataclass
class _Log:
    """What the report says about preparing; see `Dataset`."""

    steps: list[tuple[str, int]] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


def load(
    config: DataConfig,
    source: Source | None = None,
    weather: Weather | None = None,
    *,
    rules: int = RULES,
) -> Dataset:
    """Read, clean and split an experiment's data.

    A fleet's series that cannot be learned from is left out, with a warning.

    Args:
        config: The ``[data]`` table.
        source, weather: Stand in for the paths in ``config``, and may be DataFrames.
        rules: 2 prepares the data as release 2.0 did, for an experiment that it stored.

    Raises:
        InputError: The files cannot be read, or do not fit ``config``.
    """
    if weather is not None and config.weather is None:
        config = config.model_copy(update={"weather": WeatherConfig()})
    log = _Log()
    read, data = _measurements(config, config.path if source is None else source, rules, log)
    tables = _with_weather(config, weather, data, rules, log)
    while True:
        zone = any_of(tables.data).zone if rules >= 3 else None
        starts, notes = boundaries(config, tables.time, zone), list[str]()
        plan, used = plan_for(config, tables, until=starts[0], rules=rules, warnings=notes)
        newcomers = [name for name in read if name not in plan.series]
        assembled = assemble(plan.model_copy(update={"newcomers": newcomers}), used)
        panel = assembled.panel
        first, second = np.searchsorted(panel.time, starts).tolist()
        learnable = _learnable(panel, tables, first, log)
        if len(learnable) == len(tables.data):
            break
        tables = dataclasses.replace(tables, data=learnable)
    panel = with_run_ages(panel, used, second)
    log.warnings += notes
    if newcomers:
        log.warnings.append(
            f"{about(*newcomers)}Not in the test. Until `windtune update` finds enough data, "
            "`predict` serves it with the model of the series that is most like it."
        )
    tested = zip(panel.names, panel.target[:, second:], strict=True)
    ended = [name for name, target in tested if not np.isfinite(target).any()]
    if 0 < len(ended) < len(panel.names):
        log.warnings.append(f"{about(*ended)}It has no value in the test period.")
    _check_issue_times(panel)
    _count(assembled, log)
    _count_lost_cases(panel, log)
    log.warnings += training_warnings.measured_as_known_ahead(panel, first)
    log.warnings += training_warnings.copied_periods(panel, (first, second))
    log.warnings += training_warnings.unmarked_curtailment(panel)
    if config.shuffle:
        log.warnings.append("The split is shuffled, so it LEAKS: the scores are no forecast's.")
    return Dataset(
        panel=panel,
        starts=(first, second),
        steps=log.steps,
        warnings=log.warnings,
        digest=_digest(panel),
    )


def _rows(tables: dict[str, Table]) -> int:
    return sum(len(table.time) for table in tables.values())


def _measurements(
    config: DataConfig, source: Source | None, rules: int, log: _Log
) -> tuple[list[str], dict[str, Table]]:
    """The names of all series within ``start`` and ``end``, and the tables of the usable ones."""
    if source is None:
        raise InputError("There is no data: set path in [data], or pass --data.")
    read = source_tables.read_series(source, config, config, hints={"reader": rules})
    log.warnings += source_tables.warnings_of(read)
    log.warnings += _about_the_clock(config, any_of(read))
    kept = {
        name: _between_start_and_end(config, table, table.zone if rules >= 3 else None)
        for name, table in read.items()
    }

    usable = odd_series.passing(kept, functools.partial(_check_usable, config), log.warnings)
    distinct, faults = {}, defaultdict(list)
    for name, table in usable.items():
        distinct[name] = source_tables.without_repeats(table)
        if distinct[name] is not table:
            faults[repeated_stamps(table)].append(name)
        is_regular = not config.step and step_of(table.time) < 28 * DAY  # months differ in length
        if is_regular and (change := changing_step(distinct[name])):
            faults[change].append(name)
    log.warnings += [about(*names) + fault for fault, names in faults.items()]
    log.steps += [
        ("Rows read", _rows(read)),
        ("Rows outside start and end", _rows(read) - _rows(kept)),
        ("Rows with a repeated timestamp, dropped", _rows(usable) - _rows(distinct)),
    ]
    if rules >= 3:
        step = step_of(odd_series.typical(distinct, lambda table: step_of(table.time)).time)
        distinct = odd_series.without_stray_rows(distinct, step, log.warnings)
        distinct = odd_series.with_usual_columns(distinct, log.warnings)
    return [name for name, table in kept.items() if len(table.time)], distinct


def _check_usable(config: DataConfig, _: str, table: Table) -> None:
    if len(table.time) < 3 or table.time[0] == table.time[-1]:
        raise InputError(f"Too few rows: {len(table.time)} are left to work with.")
    if config.available and config.available in table.numbers:
        check_shares(config.available, table.numbers[config.available])
    if isinstance(config.capacity, str):
        name = find(config.capacity, table.numbers)
        if not np.any(table.numbers[name] > 0):
            raise InputError(f"The capacity {name!r} has no value above 0.")


def _about_the_clock(config: DataConfig, table: Table) -> list[str]:
    """Offsets say when each row was, and not what the user's clock will show at other times."""
    dates = [config.start, config.end, *(config.split if len(config.split) == 2 else ())]
    bare = any(date and pd.Timestamp(date).tz is None for date in dates)
    if table.zone or not table.how.get("local_offsets") or not (bare or config.issue_at):
        return []
    return [
        "The timestamps have offsets from UTC but no zone, so issue_at, split, start and end are "
        "in UTC. To give them on your own clock, set timezone in [data]."
    ]


def _between_start_and_end(config: DataConfig, table: Table, zone: str | None) -> Table:
    if not config.start and not config.end:
        return table
    start = moment(config.start, zone) if config.start else table.time[0]
    end = moment(config.end, zone) if config.end else table.time[-1]
    if len(config.end or "") == len("2024-01-31"):  # all of that day
        end = moment(pd.Timestamp(str(config.end)) + pd.Timedelta(days=1), zone) - 1
    return table.take((table.time >= start) & (table.time <= end))


def _with_weather(
    config: DataConfig, weather: Weather | None, data: dict[str, Table], rules: int, log: _Log
) -> Tables:
    """The series that all sources have weather for, with it."""
    given, sources = source_tables.by_source(config, weather), {}
    for name, options in config.sources.items():
        files, label = given.get(name, options.path), weather_file(name)
        if files is None:
            raise InputError(
                f"There is no {label} file: set path in [data.weather], or pass --weather."
            )
        read = source_tables.read_weather(files, options, list(data), hints={"reader": rules})
        check = functools.partial(_check_weather_covers, Tables(data, {name: read}), name)
        data = odd_series.passing(data, check, log.warnings)
        sources[name] = _chosen_weather(read, options, any_of(data), rules)
        title = label[0].upper() + label[1:]
        log.warnings += [f"{title}: {text}" for text in source_tables.warnings_of(read)]
        log.steps.append((f"{title} rows read", _rows(read)))
        if any_of(read).utc != any_of(data).utc:
            which, key = ("data", "data") if any_of(read).utc else (label, "data.weather")
            log.warnings.append(
                f"Only one of the two files gives offsets from UTC, so the {which} file's "
                f"timestamps are taken as UTC. If they are local, set timezone in [{key}]."
            )
    return Tables(data, sources)


def _chosen_weather(
    read: dict[str, Table], options: WeatherConfig, data: Table, rules: int
) -> dict[str, Table]:
    every = any_of(read).numbers
    names = find_all(options.columns, every) if options.columns else list(every)
    step, chosen = source_tables.usual_step(read), {}
    for series, whole in read.items():
        numbers = {name: whole.numbers[name] for name in names if name in whole.numbers}
        table = dataclasses.replace(whole, numbers=numbers)
        table = source_tables.with_prefixed(table, options.name or "", list(data.numbers))
        chosen[series] = with_coarse_values_held(table, step) if rules >= 3 else table
    return chosen


def _check_weather_covers(tables: Tables, source: str, series: str, table: Table) -> None:
    weather, label = tables.weather_of(source, series), weather_file(source)
    if weather is None:
        raise InputError(f"It has no {label}. Add it to that file.")
    if weather.time[0] > table.time[-1] or weather.time[-1] < table.time[0]:
        first, last, begins, ends = (
            stamp(one.time[end], table.zone) for one in (weather, table) for end in (0, -1)
        )
        raise InputError(
            f"The {label} runs from {first} to {last}, and the data from {begins} to {ends}."
        )


def _learnable(panel: Panel, tables: Tables, rows: int, log: _Log) -> dict[str, Table]:
    """The series of which the training period, the first ``rows`` rows, can teach a model."""
    plan = panel.plan
    enough = well_known(panel.scorable(panel.issuable).within(0, rows), panel)
    period = f"in the training period, which ends at {plan.stamp(panel.time[max(rows - 1, 0)])}."

    def check(name: str, _: Table) -> None:
        series = panel.names.index(name)
        known = panel.target[series, :rows][np.isfinite(panel.target[series, :rows])]
        if len(known) < 2 or not np.ptp(known):
            state = "never changes" if len(known) > 1 else "has too few rows with a value"
            raise InputError(f"The target {plan.target.name!r} {state} {period}")
        if enough.any() and not enough[series] and plan.rules >= 3:
            raise InputError(f"It has under {MIN_TRAINING_WINDOWS} forecasts to learn {period}")

    return odd_series.passing(
        {name: tables.data[name] for name in panel.names}, check, log.warnings
    )


def _check_issue_times(panel: Panel) -> None:
    plan = panel.plan
    if not plan.config.issue_at:
        return
    on_grid = set(plan.time_of_day(panel.issue_time).tolist())
    for text, time in zip(plan.config.issue_at, plan.config.issue_seconds, strict=True):
        if time not in on_grid:
            near = min(on_grid, key=lambda other: abs(other - time))
            raise InputError(
                f"issue_at: {text} is not on the grid, whose step is {duration(plan.step)}. "
                f"The nearest time that is, is {near // 3600:02}:{near // 60 % 60:02}."
            )


def _count_lost_cases(panel: Panel, log: _Log) -> None:
    """Say how many forecasts are not scored for want of a known-ahead value."""
    if not panel.plan.places("ahead"):
        return
    due = int((panel.has_recent_target & panel.scheduled)[:, : -panel.horizon].sum())
    lost = due - len(panel.at_issue_times(panel.issuable))
    log.steps.append(("Forecasts without all their known-ahead values, left out", lost))
    if lost > max(_MANY_LOST * due, 2 * len(panel.names)):
        log.warnings.append(
            f"{lost / due:.0%} of the forecasts are left out, since a known-ahead value is missing "
            "or no weather run that was known reaches their last lead."
        )


def _count(assembled: Assembled, log: _Log) -> None:
    panel, plan = assembled.panel, assembled.panel.plan
    log.steps.append((f"Rows on the grid of {duration(plan.step)}", panel.target.size))
    for place, column in enumerate(plan.columns):
        if count := int(assembled.impossible[:, :, place].sum()):
            log.steps.append((f"Impossible values of {column.name}, made missing", count))
            log.warnings.append(f"{column.name}: {count:,} impossible values were made missing.")
    unmeasured = int(np.isnan(panel.values[:, :, 0]).sum())
    log.steps += [
        ("Grid rows without a measured target", unmeasured),
        (
            "Rows with too little of the plant available",
            int(np.isnan(panel.target).sum()) - unmeasured,
        ),
        (
            "Directions turned into sine and cosine",
            sum(c.kind == "direction" for c in plan.columns),
        ),
        ("Pairs of wind components", len(plan.components)),
    ]


def _digest(panel: Panel) -> str:
    digest = hashlib.sha256(repr(panel.names).encode() + panel.time.tobytes())
    arrays = [*panel.values.transpose(2, 0, 1), panel.availability, panel.size]
    arrays += [panel.runs.values, panel.runs.known_from] if panel.runs else []
    for values in (array for array in arrays if array is not None):
        # NaN has many bit patterns.
        digest.update(np.ascontiguousarray(np.where(np.isnan(values), np.inf, values), "f4").data)
    return digest.hexdigest()
