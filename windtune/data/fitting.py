"""`prepare`: reads the files, fits each step on the training period and splits the forecasts."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from windtune.data.cleaning import Cleaned, Column, Role, describe, useless
from windtune.data.columns import Array, find, find_all
from windtune.data.config import DataConfig
from windtune.data.dataset import Dataset
from windtune.data.durations import duration, seconds
from windtune.data.features import latest_changes, stacked
from windtune.data.filling import choose_donors
from windtune.data.grid import Grid, phase_of
from windtune.data.inspection import changing_step, repeated_stamps
from windtune.data.preparation import Preparation, renamed_weather, without_repeats
from windtune.data.reading import Table, read
from windtune.data.reading.table import stamp, step_of
from windtune.data.reading_options import WeatherConfig
from windtune.data.scaling import Scaler
from windtune.data.splits import boundaries, moment, split_origins
from windtune.data.weather import names_leads
from windtune.errors import InputError

MOST_INPUTS = 200
_ALL_BUT_EQUAL = 0.98


def prepare(config: DataConfig, source: Any = None, weather: Any = None) -> Dataset:
    """``source`` and ``weather`` stand in for the paths in ``config``, and may be DataFrames."""
    if weather is not None and config.weather is None:
        config = config.model_copy(update={"weather": WeatherConfig()})
    return _Fit(config).run(source, weather)


class _Fit:
    def __init__(self, config: DataConfig) -> None:
        self.config = config
        self.steps: list[tuple[str, int]] = []
        self.warnings: list[str] = []

    def run(self, source: Any, weather_source: Any) -> Dataset:
        config = self.config
        table = self._series(config.path if source is None else source)
        weather = self._weather(weather_source, table)
        native = step_of(table.time)
        step, phase = seconds(config.step) if config.step else native, phase_of(table.time, native)
        if step < native and config.horizon > 1:
            raise InputError(
                f"The target is measured every {duration(native)}, and filled values are never "
                f"scored. So a step of {duration(step)} works only with a horizon of 1."
            )
        grid = Grid.covering(table.time, step=step, phase=phase, native=native)
        starts = boundaries(config, table.time)
        first, second = np.searchsorted(grid.time, starts).tolist()
        files = {"data": table} | ({"weather": weather} if weather else {})
        plan = Preparation(
            config=config.without_paths(),
            hints={name: file.how for name, file in files.items()},
            utc=table.utc,
            step=step,
            phase=phase,
            native={name: step_of(file.time) or step for name, file in files.items()},
            columns=self._columns(table, weather, starts[0]),
        )
        cleaned = plan.clean(table, weather, grid)
        self._fit_scalers(plan, cleaned, first)
        dataset, ready = plan.assemble(cleaned, grid)

        # A forecast counts only if every one of its targets was measured.
        observed = np.cumsum(np.isfinite(dataset.target))
        whole = observed[config.horizon :] - observed[: -config.horizon] == config.horizon
        origins = np.flatnonzero(whole & ready[: len(whole)])
        train, validation, test = split_origins(config, origins, (first, second))
        self._count(plan, cleaned, dataset, len(origins))
        if config.shuffle:
            self.warnings.append(
                "The split is shuffled, so it LEAKS: the scores are no forecast's."
            )
        measured = np.array([_in_own_units(cleaned.now[c.name]) for c in plan.columns], np.float32)
        return dataclasses.replace(
            dataset,
            train=train,
            validation=validation,
            test=test,
            measured=measured.T,
            steps=self.steps,
            warnings=self.warnings,
            digest=_digest(grid, measured, cleaned),
        )

    def _series(self, source: Any) -> Table:
        config = self.config
        if source is None:
            raise InputError("There is no data: set path in [data], or pass --data.")
        table = read(source, config, target=config.target)
        if table.lead is not None:
            raise InputError(
                "This is a table of forecast runs, with several leads for each stamp. Join it to "
                "a measured series with --weather."
            )
        self.warnings += table.warnings
        self.steps.append(("Rows read", len(table.time)))
        if config.start or config.end:
            after = table.time >= (moment(config.start) if config.start else table.time[0])
            whole_day = 86399 if len(config.end or "") == len("2024-01-31") else 0
            before = table.time <= (
                moment(config.end) + whole_day if config.end else table.time[-1]
            )
            self.steps.append(("Rows outside start and end", int(np.sum(~(after & before)))))
            table = table.take(after & before)
        if len(table.time) < 3 or table.time[0] == table.time[-1]:
            raise InputError(f"Too few rows: {len(table.time)} are left to work with.")
        distinct = without_repeats(table)
        self.steps.append(
            ("Rows with a repeated stamp, dropped", len(table.time) - len(distinct.time))
        )
        if distinct is not table:
            self.warnings.append(repeated_stamps(table))
        if not config.step and (changes := changing_step(distinct)):
            self.warnings.append(changes)
        return distinct

    def _weather(self, source: Any, table: Table) -> Table | None:
        options = self.config.weather
        if options is None:
            return None
        if source is None and options.path is None:
            raise InputError(
                "There is no weather file: set path in [data.weather], or pass --weather."
            )
        weather = without_repeats(read(options.path if source is None else source, options))
        self.warnings += [f"Weather: {text}" for text in weather.warnings]
        self.steps.append(("Weather rows read", len(weather.time)))
        if weather.utc != table.utc:
            which, key = ("weather", "data.weather") if table.utc else ("data", "data")
            self.warnings.append(
                f"Only one of the two files gives offsets from UTC, so the {which} file's stamps "
                f"are taken as UTC. If they are local, set timezone in [{key}]."
            )
        if weather.time[0] > table.time[-1] or weather.time[-1] < table.time[0]:
            raise InputError(
                f"The weather runs from {stamp(weather.time[0])} to {stamp(weather.time[-1])}, "
                f"and the data from {stamp(table.time[0])} to {stamp(table.time[-1])}."
            )
        if options.columns is not None:
            chosen = find_all(options.columns, weather.numbers)
            weather = dataclasses.replace(weather, numbers={n: weather.numbers[n] for n in chosen})
        return renamed_weather(weather, list(table.numbers))

    def _columns(self, table: Table, weather: Table | None, until: int) -> list[Column]:
        config = self.config
        if config.target in table.labels:
            raise InputError(f"The target {config.target!r} holds text, not numbers.")
        target = find(config.target, table.numbers)
        every = [*table.numbers, *(weather.numbers if weather else ())]
        ahead = [name for name in find_all(config.known_ahead, every) if name in table.numbers]
        if target in ahead:
            raise InputError(f"The target {target!r} cannot be known ahead.")
        others = [name for name in table.numbers if name != target and name not in ahead]
        if config.inputs is None:
            past = self._worthwhile(table, others, until)
        else:
            past = [name for name in find_all(config.inputs, table.numbers) if name in others]
        roles: list[tuple[Table, str, Role]] = [(table, target, "target")]
        roles += [(table, name, "past") for name in past]
        roles += [(table, name, "ahead") for name in ahead]
        if weather and config.weather:
            names = [name for name in weather.numbers if name != weather.how.get("lead")]
            known_ahead = config.weather.known_ahead
            if known_ahead is None and not (known_ahead := not names_leads(names)):
                self.warnings.append(
                    "The weather columns name several leads, so each row is taken as issued at "
                    "its stamp, and no forecast sees a later row."
                )
            names = names if config.weather.columns else self._worthwhile(weather, names, until)
            roles += [(weather, name, "ahead" if known_ahead else "past") for name in names]
        if len(roles) == 1 and not config.past_target:
            raise InputError(
                "There are no inputs: past_target is false, and no other column is used."
            )
        if len(roles) > MOST_INPUTS:
            raise InputError(
                f"There are {len(roles)} inputs, and the limit is {MOST_INPUTS}. "
                "Choose with inputs."
            )
        directions = None if config.directions is None else find_all(config.directions, every)
        options: Any = {"until": until, "directions": directions, "capacity": config.capacity}
        columns = [
            describe(f, n, role, from_weather=f is weather, **options) for f, n, role in roles
        ]
        if columns[0].kind == "direction":
            raise InputError(f"The target {target!r} is a direction. Forecast power or wind speed.")
        return columns

    def _worthwhile(self, table: Table, names: list[str], until: int) -> list[str]:
        reasons = {name: useless(table, name, until) for name in names}
        if left := [f"{name} ({reason})" for name, reason in reasons.items() if reason]:
            self.warnings.append(f"Not used as inputs: {', '.join(left)}.")
        return [name for name in names if not reasons[name]]

    def _fit_scalers(self, plan: Preparation, cleaned: Cleaned, rows: int) -> None:
        config, name = self.config, plan.columns[0].name
        target = cleaned.now[name][:rows, 0]
        known = target[np.isfinite(target)]
        if len(known) < 2 or not np.ptp(known):
            state = "never changes" if len(known) > 1 else "has too few rows with a value"
            raise InputError(f"The target {name!r} {state} in the training period.")
        plan.capacity = config.capacity or float(np.abs(known).max())
        for role in ("target", "past", "ahead"):
            training = stacked(cleaned, plan.with_role(role), rows)
            plan.scalers[role] = Scaler.fit(training, config.scaling, config.pca)
        changes = latest_changes(target[:, None], config.fill_limit)
        plan.scalers["change"] = Scaler.fit(changes, config.scaling)
        if config.fill == "knn":
            plan.donors = choose_donors(stacked(cleaned, plan.measured_inputs, rows)).tolist()
        for column in plan.with_role("ahead"):
            values = cleaned.now[column.name][:rows, 0]
            both = np.isfinite(values) & np.isfinite(target)
            if both.sum() > 10 and np.ptp(values[both]) and np.ptp(target[both]):
                r = np.corrcoef(values[both], target[both])[0, 1]
                if abs(r) > _ALL_BUT_EQUAL:
                    self.warnings.append(
                        f"The known-ahead column {column.name!r} all but equals the target "
                        f"(r = {r:.3f}). If it is measured and not forecast, "
                        "the scores are too good."
                    )

    def _count(self, plan: Preparation, cleaned: Cleaned, dataset: Dataset, origins: int) -> None:
        self.steps.append((f"Rows on the grid of {duration(plan.step)}", len(dataset.time)))
        for name, count in cleaned.impossible.items():
            if count:
                self.steps.append((f"Impossible values of {name}, made missing", count))
                self.warnings.append(f"{name}: {count:,} impossible values were made missing.")
        self.steps += [
            ("Grid rows without a measured target", int(np.isnan(dataset.target).sum())),
            *dataset.steps,
            (
                "Directions turned into sine and cosine",
                sum(c.kind == "direction" for c in plan.columns),
            ),
            (f"Input channels after scaling ({self.config.scaling})", dataset.rows.shape[1]),
            ("Forecasts with all their targets measured", origins),
        ]


def _in_own_units(channels: Array) -> Array:
    return np.degrees(np.arctan2(*channels.T)) % 360 if channels.shape[1] == 2 else channels[:, 0]


def _digest(grid: Grid, measured: Array, cleaned: Cleaned) -> str:
    digest = hashlib.sha256(repr(dataclasses.astuple(grid)).encode())
    for values in (*measured, *cleaned.ahead.values()):
        # NaN has many bit patterns.
        digest.update(np.ascontiguousarray(np.where(np.isnan(values), np.inf, values), "f4").data)
    return digest.hexdigest()
