"""The ``[data]`` table of an experiment file."""

import datetime
import math
import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from windtune._settings import Count
from windtune.data.durations import seconds
from windtune.data.reading_options import (
    Moment,
    Names,
    Reading,
    Texts,
    WeatherConfig,
    checked_moment,
)
from windtune.errors import InputError


class DataConfig(Reading):
    """What is forecast, from what, and when. docs/experiment.md describes each key."""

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
    partial_cases: bool = True
    step: str | None = None
    start: Moment | None = None
    end: Moment | None = None
    split: list[float] | list[Moment] = [0.6, 0.2, 0.2]
    folds: Annotated[int, Field(strict=True, ge=1, le=20)] = 1
    shuffle: bool = False
    fill: Literal["last", "neighbours", "knn"] = "last"
    fill_limit: Annotated[int, Field(strict=True, ge=0, le=200)] = 3
    scaling: Literal["zscore", "minmax", "zscore-max"] = "zscore"
    pca: Count | None = None
    calendar: list[Literal["day", "year"]] = ["day"]
    capacity: Annotated[float, Field(gt=0)] | None = None
    weather: WeatherConfig | None = None

    @field_validator("weather", mode="before")
    @classmethod
    def _path_or_table(cls, weather: Any) -> Any:
        return {"path": weather} if isinstance(weather, str | os.PathLike | list) else weather

    @model_validator(mode="before")
    @classmethod
    def _weather_at_the_same_places(cls, table: Any) -> Any:
        """Weather without coordinates of its own takes the data's, as ``--coordinates`` gives."""
        if isinstance(table, Mapping) and table.get("coordinates") is not None:
            weather = cls._path_or_table(table.get("weather"))
            if isinstance(weather, Mapping):
                return {**table, "weather": {"coordinates": table["coordinates"], **weather}}
        return table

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
        if self.shuffle and self.folds > 1:
            raise InputError("Folds keep the order of time, so they cannot go with shuffle.")
        if self.first_lead > self.horizon:
            raise InputError(
                f"first_lead ({self.first_lead}) is past the horizon ({self.horizon}), which is "
                "the last lead. Raise horizon."
            )
        if isinstance(self.target, list) and self._names_a_fleet:
            raise InputError("Give either several targets or several series, and not both.")
        _ = self.weather_delay  # refuses what is no duration
        return self

    @property
    def _names_a_fleet(self) -> bool:
        return self.series == "all" or isinstance(self.series, list)

    @property
    def is_fleet(self) -> bool:
        """Whether it asks for several series, each with a name."""
        return self._names_a_fleet or isinstance(self.target, list)

    @property
    def weather_delay(self) -> int:
        """The seconds after its time of issue from which a weather run is known."""
        delay = self.weather and self.weather.delay
        return 0 if not delay or re.fullmatch(r"0+\s*[a-z]*", delay) else seconds(delay)

    @property
    def issue_seconds(self) -> list[int]:
        """``issue_at`` as seconds after midnight."""
        times = map(datetime.time.fromisoformat, self.issue_at or ())
        return [3600 * time.hour + 60 * time.minute for time in times]

    def without_paths(self) -> Self:
        """A copy for a forecaster to keep, which is given its files anew each time."""
        weather = self.weather and self.weather.model_copy(update={"path": None})
        return self.model_copy(update={"path": None, "weather": weather})
