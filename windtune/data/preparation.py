"""The fitted steps from a file to a `Dataset`, which a forecaster keeps and applies to new data."""

import dataclasses
import json
from typing import Any, Self

import numpy as np
import pydantic

from windtune.data.cleaning import Cleaned, Column, Role, clean
from windtune.data.columns import Array, find
from windtune.data.config import DataConfig
from windtune.data.dataset import Dataset
from windtune.data.durations import duration
from windtune.data.features import build_features, stacked
from windtune.data.grid import Grid, last_seen
from windtune.data.reading import Table, read
from windtune.data.reading.table import stamp, step_of
from windtune.data.reading_options import Reading
from windtune.data.scaling import Scaler
from windtune.errors import InputError, refuse_newer

FORMAT_VERSION = 1
_WEATHER = "weather "


def without_repeats(table: Table) -> Table:
    """The first row of each stamp; a mean would mix in a later one, as at a clock change."""
    first = np.diff(table.time, prepend=table.time[0] - 1) > 0
    return table if table.lead is not None or first.all() else table.take(first)


def renamed_weather(weather: Table, taken: list[str]) -> Table:
    """Weather columns whose names the main file has too get a prefix."""
    names = {name: _WEATHER * (name in taken) + name for name in weather.numbers}
    return dataclasses.replace(
        weather,
        numbers={names[name]: values for name, values in weather.numbers.items()},
        units={names[name]: weather.units[name] for name in names},
    )


class Preparation(pydantic.BaseModel):
    version: int = FORMAT_VERSION
    config: DataConfig
    hints: dict[str, dict[str, Any]]
    """How the ``data`` and the ``weather`` file were read."""
    utc: bool
    step: int
    phase: int
    native: dict[str, int]
    """Each file's own step."""
    columns: list[Column]
    """The target first."""
    capacity: float = 0.0
    scalers: dict[str, Scaler] = {}
    donors: list[list[float]] = []

    def with_role(self, role: Role) -> list[Column]:
        return [column for column in self.columns if column.role == role]

    @property
    def measured_inputs(self) -> list[Column]:
        return self.columns[: self.config.past_target] + self.with_role("past")

    @property
    def calendar(self) -> list[str]:
        return [
            name
            for name in dict.fromkeys(self.config.calendar)
            if name != "day" or self.step < 86400
        ]

    @property
    def feature_names(self) -> list[str]:
        target = self.columns[0].name
        names = [target, f"{target} change"] if self.config.past_target else []
        for role in ("past", "ahead"):
            channels = [name for column in self.with_role(role) for name in column.channels]
            names += self.scalers[role].names(channels, role) if channels else []
        waves = [f"time of {period} {wave}" for period in self.calendar for wave in ("sin", "cos")]
        return [*names, *waves, "missing"]

    def to_json(self) -> str:
        return self.model_dump_json()

    @classmethod
    def from_json(cls, text: str) -> Self:
        record = json.loads(text)
        refuse_newer("The preparation", record["version"], FORMAT_VERSION)
        return cls.model_validate(record)

    def clean(self, table: Table, weather: Table | None, grid: Grid) -> Cleaned:
        main = [column for column in self.columns if not column.from_weather]
        cleaned = clean(main, table, self.native["data"], grid, self.config.horizon)
        if weather is not None:
            joined = [column for column in self.columns if column.from_weather]
            more = clean(joined, weather, self.native["weather"], grid, self.config.horizon)
            for part in ("now", "ahead", "impossible"):
                getattr(cleaned, part).update(getattr(more, part))
        return cleaned

    def assemble(self, cleaned: Cleaned, grid: Grid) -> tuple[Dataset, Array]:
        """The dataset, still without periods, and the rows at which a forecast can be issued."""
        features = build_features(self, cleaned, grid)
        target = cleaned.now[self.columns[0].name][:, 0]
        seen = last_seen(np.isfinite(target))
        ready = features.foreseen
        if self.config.past_target:
            reach = self.config.fill_limit + (self.native["data"] - 1) // self.step
            ready = ready & (seen >= 0) & (np.arange(grid.length) - seen <= reach)
        nothing = np.empty(0, int)
        dataset = Dataset(
            preparation=self,
            time=grid.time,
            rows=features.rows,
            tail=features.tail,
            target=target,
            last=np.where(seen >= 0, target[seen], self.scalers["target"].mean[0]),
            train=nothing,
            validation=nothing,
            test=nothing,
            measured=nothing,
            steps=[(f"Input values filled ({self.config.fill})", features.filled)],
            warnings=[],
            digest="",
        )
        return dataset, ready

    def apply(self, source: Any, weather: Any = None, **options: Any) -> Dataset:
        """New data, prepared as in training. Its one ``test`` origin is the time of issue."""
        table, joined = self._read(source, weather, options)
        horizon, target = self.config.horizon, self.columns[0]
        grid = Grid.covering(
            table.time, step=self.step, phase=self.phase, native=self.native["data"]
        )
        origin = grid.length - 1
        grid = dataclasses.replace(grid, length=grid.length + horizon)
        cleaned = self.clean(table, joined, grid)
        if any(not column.from_weather for column in self.with_role("ahead")):
            # The file runs on past the time of issue, with only its known-ahead columns.
            own = [c for c in self.columns if c.role != "ahead" and not c.from_weather]
            measured = last_seen(np.isfinite(stacked(cleaned, own, grid.length)).sum(axis=1) > 0)[
                -1
            ]
            origin = measured if measured >= 0 else max(origin - horizon, 0)
        dataset, ready = self.assemble(cleaned, grid)
        issued = stamp(grid.time[origin])
        for column in self.with_role("ahead"):
            values = cleaned.now[column.name][origin + 1 : origin + 1 + horizon]
            values = cleaned.ahead[column.name][origin] if column.name in cleaned.ahead else values
            if (absent := np.isnan(values).any(axis=1)).any():
                raise InputError(
                    f"The known-ahead column {column.name!r} has no value for "
                    f"{stamp(grid.time[origin + 1 + np.argmax(absent)])}. A forecast issued at "
                    f"{issued} needs it for the next {horizon} steps, in rows that leave the "
                    "measured columns empty or in the weather file."
                )
        if not ready[origin]:
            raise InputError(
                f"{target.name!r} is missing at {issued} and for more than "
                f"{self.config.fill_limit} "
                "steps before, which is longer than the gaps that this forecaster fills."
            )
        warnings = table.warnings + (joined.warnings if joined else [])
        for column in self.with_role("past"):
            if np.isnan(
                cleaned.now[column.name][: origin + 1][-1 - self.config.fill_limit :]
            ).all():
                warnings.append(
                    f"{column.name} has no recent value, so its training mean stands in."
                )
        return dataclasses.replace(dataset, test=np.array([origin]), warnings=warnings)

    def _read(
        self, source: Any, weather: Any, options: dict[str, Any]
    ) -> tuple[Table, Table | None]:
        target = self.columns[0]

        def again(name: str, given: Any, before: Reading, more: dict[str, Any]) -> Table:
            kept = before.model_dump(include=set(Reading.model_fields) - {"start_date"})
            summed = target.name if self.config.past_target and name == "data" else None
            table = read(given, Reading.parse(kept | more), target=summed, hints=self.hints[name])
            table = without_repeats(table)
            if (count := table.how.get("summed")) != (trained := self.hints[name].get("summed")):
                raise InputError(
                    f"The {name} sums {count} series, and summed {trained} in training."
                )
            step = step_of(table.time)
            differs = 0 < step < self.native[name] or (
                len(table.time) > 3 and step > self.native[name]
            )
            if table.lead is None and differs:
                raise InputError(
                    f"The {name} has a step of {duration(step)}, and the forecaster was trained on "
                    f"a step of {duration(self.native[name])}. Give it the same step."
                )
            return table

        table = again("data", source, self.config, options)
        if table.utc != self.utc:
            had = "gave" if self.utc else "gave no"
            remedy = (
                "Say this file's zone with --timezone." if self.utc else "Write them the same way."
            )
            raise InputError(f"The training stamps {had} offsets from UTC, unlike these. {remedy}")
        if not self.config.past_target:
            try:
                find(target.name, table.numbers, partly=False)
            except InputError:
                table.numbers[target.name] = np.full(len(table.time), np.nan)
                table.units[target.name] = target.unit
        if (weather is None) != (self.config.weather is None):
            need = "needs weather" if weather is None else "takes no weather"
            raise InputError(f"This forecaster {need} from a second file (--weather).")
        if self.config.weather is None:
            return table, None
        joined = again("weather", weather, self.config.weather, {})
        prefixed = [
            c.name.removeprefix(_WEATHER) for c in self.columns if c.name.startswith(_WEATHER)
        ]
        return table, renamed_weather(joined, prefixed)
