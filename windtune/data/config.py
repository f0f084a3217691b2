"""The ``[data]`` table of an experiment file."""

import datetime
import math
import os
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from windtune._settings import Count, Settings
from windtune.errors import InputError

_SECONDS = {"s": 1, "sec": 1, "min": 60, "m": 60, "h": 3600, "hour": 3600, "d": 86400, "day": 86400}


def seconds(text: str) -> int:
    """A duration such as ``10min`` or ``1h``."""
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)?\s*([a-z]+?)s?\s*", text.lower())
    length = float(match[1] or 1) * _SECONDS.get(match[2], 0) if match else 0
    if length < 1 or length % 1:
        raise InputError(f"{text!r} is not a duration. Write it like 30s, 10min, 1h or 1d.")
    return int(length)


def duration(length: int) -> str:
    units = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
    unit, size = next(u for u in units if length % u[1] == 0 or length > 3 * u[1] > 180)
    return f"{round(length / size, 1):g} {unit}"


def _text(value: Any) -> Any:
    """TOML has dates and numbers of its own, and Python has paths."""
    plain = isinstance(value, datetime.date | os.PathLike | int | float)
    return str(value) if plain and not isinstance(value, bool) else value


def _moment(value: Any) -> Any:
    try:
        datetime.datetime.fromisoformat(str(value))
    except ValueError:
        raise InputError(
            f"{value!r} is not a date. Write it like 2024-01-31 or 2024-01-31T06:00."
        ) from None
    return str(value)


def _list(value: Any) -> Any:
    return [_text(item) for item in (value if isinstance(value, list | tuple) else [value])]


Text = Annotated[str, BeforeValidator(_text)]
Moment = Annotated[str, BeforeValidator(_moment)]
Texts = Annotated[list[str], BeforeValidator(_list)]


class Reading(Settings):
    """Overrides for what the reader guesses. docs/data.md describes each."""

    path: Texts | None = None
    time: Texts | None = None
    time_format: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: Text | None = None
    start_date: Moment | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    header_line: Annotated[int, Field(strict=True, ge=0)] | None = None
    sheet: Text | None = None
    missing: Texts | None = None
    series: Text | None = None
    series_column: str | None = None
    lead: str | None = None
    lead_unit: str = "1h"

    @field_validator("lead_unit", "step", check_fields=False)
    @classmethod
    def _a_duration(cls, text: str | None) -> str | None:
        if text is not None:
            seconds(text)
        return text


class WeatherConfig(Reading):
    columns: Texts | None = None
    known_ahead: bool | None = None
    """Whether a row is known before its stamp. By default it is, unless the columns name leads."""


class DataConfig(Reading):
    target: str
    inputs: Texts | None = None
    known_ahead: Texts = []
    past_target: bool = True
    directions: Texts | None = None
    horizon: Annotated[int, Field(strict=True, ge=1, le=1000)] = 6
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

    @field_validator("split", mode="before")
    @classmethod
    def _three_periods(cls, split: Any) -> Any:
        parts = list(split) if isinstance(split, list | tuple) else []
        shares = len(parts) == 3 and all(isinstance(part, float) and part > 0 for part in parts)
        if shares and math.isclose(sum(parts), 1, abs_tol=1e-3):
            return parts
        if len(parts) == 2 and not isinstance(parts[0], int | float):
            return [_moment(part) for part in parts]
        raise InputError(
            "Give three shares that add up to 1, such as [0.6, 0.2, 0.2], or the two dates on "
            f"which validation and test begin, not {split!r}."
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.shuffle and self.folds > 1:
            raise InputError("Folds keep the order of time, so they cannot go with shuffle.")
        return self

    def without_paths(self) -> Self:
        weather = self.weather and self.weather.model_copy(update={"path": None})
        return self.model_copy(update={"path": None, "weather": weather})
