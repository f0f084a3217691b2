"""`load`: from an experiment's files to its dataset."""

import dataclasses
import hashlib
from collections import defaultdict

import numpy as np

from windtune.data import source_tables, suspicions
from windtune.data.clock import DAY, calendar_step, moment
from windtune.data.column_roles import choose_columns
from windtune.data.columns import find_all
from windtune.data.config import DataConfig
from windtune.data.dataset import Dataset
from windtune.data.durations import duration, seconds
from windtune.data.grid import phase_of
from windtune.data.inspection import changing_step, repeated_stamps
from windtune.data.panel import Panel
from windtune.data.preparation import Preparation
from windtune.data.reading import Table
from windtune.data.reading.table import stamp, step_of
from windtune.data.reading_options import WeatherConfig
from windtune.data.source_tables import Source, Tables, any_of
from windtune.data.splits import boundaries
from windtune.data.to_panel import Assembled, assemble
from windtune.errors import InputError


@dataclasses.dataclass
class _Log:
    """What the report says about preparing; see `Dataset`."""

    steps: list[tuple[str, int]] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


def load(
    config: DataConfig, source: Source | None = None, weather: Source | None = None
) -> Dataset:
    """Read, clean and split an experiment's data.

    Args:
        config: The ``[data]`` table.
        source, weather: Stand in for the paths in ``config``, and may be DataFrames.

    Raises:
        InputError: The files cannot be read, or do not fit ``config``.
    """
    if weather is not None and config.weather is None:
        config = config.model_copy(update={"weather": WeatherConfig()})
    log = _Log()
    data = _measurements(config, config.path if source is None else source, log)
    tables = Tables(data, _weather(config, weather, data, log))
    starts = boundaries(config, tables.time)
    assembled = assemble(_preparation(config, tables, starts[0], log), tables)
    panel = assembled.panel
    first, second = np.searchsorted(panel.time, starts).tolist()
    _check_targets(panel, first)
    _check_issue_times(panel)
    _count(assembled, log)
    log.warnings += suspicions.measured_as_known_ahead(panel, first)
    log.warnings += suspicions.unmarked_curtailment(panel)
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


def _about(series: str, *others: str) -> str:
    if others:
        return f"The series {series!r} and {len(others)} more: "
    return f"The series {series!r}: " if series else ""


def _measurements(config: DataConfig, source: Source | None, log: _Log) -> dict[str, Table]:
    if source is None:
        raise InputError("There is no data: set path in [data], or pass --data.")
    read = source_tables.read_series(source, config, config, hints={})
    log.warnings += source_tables.warnings_of(read)
    kept = {name: _between_start_and_end(config, table) for name, table in read.items()}
    distinct, faults = {}, defaultdict(list)
    for name, table in kept.items():
        if len(table.time) < 3 or table.time[0] == table.time[-1]:
            raise InputError(
                f"{_about(name)}Too few rows: {len(table.time)} are left to work with."
            )
        distinct[name] = source_tables.without_repeats(table)
        if distinct[name] is not table:
            faults[repeated_stamps(table)].append(name)
        is_regular = not config.step and step_of(table.time) < 28 * DAY  # months differ in length
        if is_regular and (change := changing_step(distinct[name])):
            faults[change].append(name)
    log.warnings += [_about(*names) + fault for fault, names in faults.items()]
    log.steps += [
        ("Rows read", _rows(read)),
        ("Rows outside start and end", _rows(read) - _rows(kept)),
        ("Rows with a repeated stamp, dropped", _rows(kept) - _rows(distinct)),
    ]
    return distinct


def _between_start_and_end(config: DataConfig, table: Table) -> Table:
    if not config.start and not config.end:
        return table
    whole_day = DAY - 1 if len(config.end or "") == len("2024-01-31") else 0
    start = moment(config.start) if config.start else table.time[0]
    end = moment(config.end) + whole_day if config.end else table.time[-1]
    return table.take((table.time >= start) & (table.time <= end))


def _weather(
    config: DataConfig, source: Source | None, data: dict[str, Table], log: _Log
) -> dict[str, Table]:
    options = config.weather
    if options is None:
        return {}
    source = options.path if source is None else source
    if source is None:
        raise InputError("There is no weather file: set path in [data.weather], or pass --weather.")
    tables = Tables(data, source_tables.read_weather(source, options, list(data), hints={}))
    for name, table in data.items():
        _check_weather_covers(name, table, tables.weather_of(name))
    weather = any_of(tables.weather)
    log.warnings += [f"Weather: {text}" for text in source_tables.warnings_of(tables.weather)]
    log.steps.append(("Weather rows read", _rows(tables.weather)))
    if weather.utc != any_of(data).utc:
        which, key = ("data", "data") if weather.utc else ("weather", "data.weather")
        log.warnings.append(
            f"Only one of the two files gives offsets from UTC, so the {which} file's stamps "
            f"are taken as UTC. If they are local, set timezone in [{key}]."
        )
    names = find_all(options.columns, weather.numbers) if options.columns else list(weather.numbers)

    def chosen(table: Table) -> Table:
        numbers = {name: table.numbers[name] for name in names if name in table.numbers}
        table = dataclasses.replace(table, numbers=numbers)
        return source_tables.with_prefixed(table, list(any_of(data).numbers))

    return {name: chosen(table) for name, table in tables.weather.items()}


def _check_weather_covers(series: str, table: Table, weather: Table | None) -> None:
    if weather is None:
        raise InputError(
            f"The series {series!r} has no weather. Add it to the weather file, or list the "
            "other series in data.series."
        )
    if weather.time[0] > table.time[-1] or weather.time[-1] < table.time[0]:
        raise InputError(
            f"{_about(series)}The weather runs from {stamp(weather.time[0])} to "
            f"{stamp(weather.time[-1])}, and the data from {stamp(table.time[0])} to "
            f"{stamp(table.time[-1])}."
        )


def _preparation(config: DataConfig, tables: Tables, until: int, log: _Log) -> Preparation:
    """The grid and the columns, judged by what came before the moment ``until``."""
    longest = max(tables.data.values(), key=lambda table: len(table.time))
    native = step_of(longest.time)
    _check_alike(config, tables.data, native, longest.utc)
    calendar = None
    if not config.step:
        calendar = calendar_step(longest.time, native, utc=longest.utc, zone=config.timezone)
    if calendar:
        native = calendar.seconds
        if calendar.zone not in (None, config.timezone):
            log.warnings.append(
                f"The stamps follow a local clock, which is taken to be that of {calendar.zone}. "
                "Name another with --timezone."
            )
    step = seconds(config.step) if config.step else native
    if step < native and config.horizon > 1:
        raise InputError(
            f"The target is measured every {duration(native)}, and filled values are never "
            f"scored. So a step of {duration(step)} works only with a horizon of 1."
        )
    choice = choose_columns(config, tables, until)
    log.warnings += choice.warnings
    hints, steps = {"data": any_of(tables.data).how}, {"data": native}
    if tables.weather:
        weather, own = any_of(tables.weather), source_tables.usual_step(tables.weather) or step
        hints["weather"] = weather.how
        steps["weather"] = step if calendar and abs(own - step) < step / 10 else own
        ahead = any(column.from_weather and column.role == "ahead" for column in choice.columns)
        if config.weather_delay and ahead and weather.lead is None:
            raise InputError(
                "data.weather.delay needs runs with their times of issue, and this weather has "
                "one row for each time. Add a column of issue times or leads, or leave delay out."
            )
        if ahead and weather.lead is None and config.weather and not config.weather.known_ahead:
            log.warnings.append(
                "The weather has no times of issue, so each value is taken as a forecast that was "
                f"known {duration(config.horizon * step)} before. If it is measured, or a "
                "reanalysis, the scores are too good. To confirm that it is a forecast, set "
                "known_ahead = true in [data.weather]."
            )
        if not any(column.from_weather for column in choice.columns):
            tables.weather.clear()
    return Preparation(
        config=config.without_paths(),
        hints=hints,
        series=list(tables.data),
        utc=longest.utc,
        step=step,
        phase=phase_of(longest.time, native),
        calendar_step=calendar,
        native=steps,
        columns=choice.columns,
        components=choice.components,
        availability=choice.availability,
    )


def _check_alike(config: DataConfig, data: dict[str, Table], native: int, utc: bool) -> None:
    """The series of a fleet share one grid, so they need one clock and steps that fit it."""
    for name, table in data.items():
        if table.utc != utc:
            raise InputError(
                f"{_about(name)}Only some series give offsets from UTC. Set --timezone."
            )
        own = step_of(table.time)
        if abs(own - native) > native / 10 and (not config.step or own > seconds(config.step)):
            raise InputError(
                f"{_about(name)}Its step is {duration(own)}, and that of others "
                f"{duration(native)}. Set --step to the longer one."
            )


def _check_targets(panel: Panel, rows: int) -> None:
    for name, target in zip(panel.names, panel.target[:, :rows], strict=True):
        known = target[np.isfinite(target)]
        if len(known) < 2 or not np.ptp(known):
            state = "never changes" if len(known) > 1 else "has too few rows with a value"
            remedy = " Leave it out with data.series, or move the split." if name else ""
            raise InputError(
                f"{_about(name)}The target {panel.preparation.target.name!r} {state} in the "
                f"training period, which ends at {stamp(panel.time[max(rows - 1, 0)])}.{remedy}"
            )


def _check_issue_times(panel: Panel) -> None:
    plan = panel.preparation
    if not plan.config.issue_at:
        return
    on_grid = set(plan.time_of_day(panel.time).tolist())
    for text, time in zip(plan.config.issue_at, plan.config.issue_seconds, strict=True):
        if time not in on_grid:
            near = min(on_grid, key=lambda other: abs(other - time))
            raise InputError(
                f"issue_at: {text} is not on the grid, whose step is {duration(plan.step)}. "
                f"The nearest time that is, is {near // 3600:02}:{near // 60 % 60:02}."
            )


def _count(assembled: Assembled, log: _Log) -> None:
    panel, plan = assembled.panel, assembled.panel.preparation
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
    arrays = [*panel.values.transpose(2, 0, 1), panel.availability]
    arrays += [panel.runs.values, panel.runs.known_from] if panel.runs else []
    for values in (array for array in arrays if array is not None):
        # NaN has many bit patterns.
        digest.update(np.ascontiguousarray(np.where(np.isnan(values), np.inf, values), "f4").data)
    return digest.hexdigest()
