"""The ``[data]`` table of an experiment file."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from windtune._settings import Count
from windtune.errors import InputError
from windtune.io.options import (
    Moment,
    Names,
    Reading,
    Texts,
    WeatherConfig,
    checked_moment,
)


def weather_tables(weather: Any) -> Any:
    """``data.weather`` as a table or a list of them. Anything else is short for the ``path``."""
    kinds = Mapping | WeatherConfig
    if isinstance(weather, list | tuple) and weather and all(isinstance(w, kinds) for w in weather):
        return list(weather)
    return weather if weather is None or isinstance(weather, kinds) else {"path": weather}


class DataConfig(Reading):
    """What is forecast, from what, and when. docs/reference/experiment.md describes each key."""

    target: Names
    inputs: Texts | None = None
    known_ahead: Texts = []
    past_target: bool = True
    directions: Texts | None = None
    components: list[tuple[str, str]] | None = None
    available: str | None = None
    horizon: Annotated[int, Field(strict=True, ge=1, le=1000)] = 6
    first_lead: Count = 1
    issue_at: list[str] | None = None
    delivery: Literal["next-day"] | None = None
    stamps: Literal["start", "end"] = "end"
    partial_cases: bool = True
    step: str | None = None
    start: Moment | None = None
    end: Moment | None = None
    split: list[float] | list[Moment] = [0.6, 0.2, 0.2]
    folds: Annotated[int, Field(strict=True, ge=1, le=20)] | Literal["auto"] = "auto"
    shuffle: bool = False
    allow: list[Literal["leaks", "stuck", "impossible"]] = []
    fill: Literal["last", "neighbours", "knn"] = "last"
    fill_limit: Annotated[int, Field(strict=True, ge=0, le=200)] = 3
    scaling: Literal["zscore", "minmax", "zscore-max"] = "zscore"
    pca: Count | None = None
    calendar: list[Literal["day", "year", "date"]] = ["day"]
    capacity: float | dict[str, float] | str | None = None
    rivals: Texts | None = None
    weather: WeatherConfig | list[WeatherConfig] | None = None

    @field_validator("weather", mode="before")
    @classmethod
    def _checked_sources(cls, weather: Any) -> Any:
        """Each table is checked here, so that a mistake is not reported for both of the types."""
        tables = weather_tables(weather)
        if isinstance(tables, Mapping):
            return WeatherConfig.parse(tables)
        if tables is None or isinstance(tables, WeatherConfig):
            return tables
        sources = [t if isinstance(t, WeatherConfig) else WeatherConfig.parse(t) for t in tables]
        names = [source.name for source in sources]
        if len(sources) > 1 and None in names:
            raise InputError(
                f"Source {names.index(None) + 1} of {len(names)} has no name. Give each "
                '[[data.weather]] one, such as name = "ecmwf".'
            )
        if len(set(names)) < len(names):
            raise InputError(f"Two sources have the name {max(names, key=names.count)!r}.")
        return sources

    @model_validator(mode="before")
    @classmethod
    def _weather_at_the_same_places(cls, table: Any) -> Any:
        """Weather without coordinates of its own takes the data's, as ``--coordinates`` gives."""
        if not isinstance(table, Mapping) or table.get("coordinates") is None:
            return table

        def placed(weather: Any) -> Any:
            if isinstance(weather, list):
                return list(map(placed, weather))
            is_table = isinstance(weather, Mapping)
            return {"coordinates": table["coordinates"], **weather} if is_table else weather

        return {**table, "weather": placed(weather_tables(table.get("weather")))}

    @field_validator("capacity", mode="before")
    @classmethod
    def _numbers_or_a_column(cls, given: Any) -> Any:
        def size(value: Any) -> float:
            try:
                number = float(value)
            except (TypeError, ValueError):
                number = math.nan
            if not 0 < number < math.inf:
                raise InputError(
                    "Give a number greater than 0, a table of them by series, or a column's name, "
                    f"not {value!r}."
                )
            return number

        if isinstance(given, Mapping):
            return {str(name): size(value) for name, value in given.items()}
        is_column = isinstance(given, str) and not re.fullmatch(r"[-+\d.eE\s]*", given)
        return given if given is None or is_column else size(given)

    @field_validator("allow", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return [word.strip() for word in given.split(",")] if isinstance(given, str) else given

    @field_validator("target")
    @classmethod
    def _distinct_targets(cls, target: str | list[str]) -> str | list[str]:
        if isinstance(target, str):
            return target
        if not target or len(set(target)) < len(target):
            raise InputError("List one or more columns, each once.")
        return target if len(target) > 1 else target[0]

    @field_validator("issue_at", mode="before")
    @classmethod
    def _times_of_day(cls, given: Any) -> list[str] | None:
        if given is None:
            return None
        parts = given if isinstance(given, list | tuple) else str(given).split(",")
        times = set()
        for part in parts or [""]:
            match = re.fullmatch(r"\s*([01]?\d|2[0-3]):([0-5]\d)(:00)?\s*", str(part))
            if not match:
                raise InputError(f'{part!r} is not a time of day. Write it like "06:00".')
            times.add(f"{int(match[1]):02}:{match[2]}")
        return sorted(times)

    @field_validator("split", mode="before")
    @classmethod
    def _three_periods(cls, split: Any) -> Any:
        parts = list(split) if isinstance(split, list | tuple) else []
        shares = len(parts) == 3 and all(isinstance(part, float) and part > 0 for part in parts)
        if shares and math.isclose(sum(parts), 1, abs_tol=1e-3):
            return parts
        if len(parts) == 2 and not isinstance(parts[0], int | float):
            return [checked_moment(part) for part in parts]
        raise InputError(
            "Give three shares that add up to 1, such as [0.6, 0.2, 0.2], or the two dates on "
            f"which validation and test begin, not {split!r}."
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.shuffle and self.folds not in (1, "auto"):
            raise InputError("Folds keep the order of time, so they cannot go with shuffle.")
        if self.first_lead > self.horizon and not self.delivery:
            raise InputError(
                f"first_lead ({self.first_lead}) is past the horizon ({self.horizon}), which is "
                "the last lead. Raise horizon."
            )
        if isinstance(self.target, list) and self._names_a_fleet:
            raise InputError("Give either several targets or several series, and not both.")
        if self.delivery and not self.issue_at:
            raise InputError('delivery needs the time of issue, such as issue_at = ["10:00"].')
        for source in self.sources.values():
            _ = source.delay_seconds  # refuses what is no duration
        return self

    @property
    def _names_a_fleet(self) -> bool:
        return self.series == "all" or isinstance(self.series, list)

    @property
    def is_fleet(self) -> bool:
        """Whether it asks for several series, each with a name."""
        return self._names_a_fleet or isinstance(self.target, list)

    @property
    def sources(self) -> dict[str, WeatherConfig]:
        """The sources of weather by name. A single one may have the name ``""``."""
        listed = self.weather if isinstance(self.weather, list) else [self.weather]
        return {source.name or "": source for source in listed if source is not None}

    @property
    def one_capacity(self) -> float | None:
        """``capacity``, if it is one number for all series and times."""
        return self.capacity if isinstance(self.capacity, float | int) else None

    @property
    def issue_seconds(self) -> list[int]:
        """``issue_at`` as seconds after midnight."""
        times = map(datetime.time.fromisoformat, self.issue_at or ())
        return [3600 * time.hour + 60 * time.minute for time in times]

    def with_sources(self, sources: Iterable[WeatherConfig]) -> Self:
        """A copy with these in place of its `sources`."""
        listed = list(sources)
        weather = listed if isinstance(self.weather, list) else next(iter(listed), None)
        return self.model_copy(update={"weather": weather})

    def without_paths(self) -> Self:
        """A copy for a forecaster to keep, which is given its files anew each time."""
        sources = (source.model_copy(update={"path": None}) for source in self.sources.values())
        return self.with_sources(sources).model_copy(update={"path": None})
