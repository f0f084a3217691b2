"""The keys of ``[data]`` and ``[data.weather]`` that say how a file is read."""

import datetime
import math
import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from windtune._settings import Settings
from windtune.errors import InputError
from windtune.io.durations import seconds

SOURCE_NAME = re.compile(r"\w[\w-]{0,39}")


def _text(value: Any) -> Any:
    """TOML has dates and numbers of its own, and Python has paths."""
    plain = isinstance(value, datetime.date | os.PathLike | int | float)
    return str(value) if plain and not isinstance(value, bool) else value


def checked_moment(value: Any) -> Any:
    try:
        datetime.datetime.fromisoformat(str(value))
    except ValueError:
        raise InputError(
            f"{value!r} is not a date. Write it like 2024-01-31 or 2024-01-31T06:00."
        ) from None
    return str(value)


def _list(value: Any) -> Any:
    return [_text(item) for item in (value if isinstance(value, list | tuple) else [value])]


def _one_or_list(value: Any) -> Any:
    return _list(value) if isinstance(value, list | tuple) else _text(value)


def _coordinates(value: Any) -> list[float]:
    try:
        latitude, longitude = map(float, value.split(",") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        latitude = longitude = math.nan
    if not (-90 <= latitude <= 90 and -180 <= longitude <= 360):
        raise InputError(
            f"{value!r} is not a place. Give the latitude and then the longitude, in degrees north "
            "and east, like [54.2, -3.5]."
        )
    return [latitude, longitude]


Duplicates = Literal["last", "first", "mean"]
Coordinates = list[float]
Text = Annotated[str, BeforeValidator(_text)]
Moment = Annotated[str, BeforeValidator(checked_moment)]
Texts = Annotated[list[str], BeforeValidator(_list)]
Names = Annotated[str | list[str], BeforeValidator(_one_or_list)]


class Reading(Settings):
    """Overrides for what the reader guesses. docs/reference/reading.md describes each."""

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
    layout: Literal["table", "matrix"] | None = None
    missing: Texts | None = None
    series: Names | None = None
    series_column: str | None = None
    duplicates: Duplicates | None = None
    """Which value counts where rows share a stamp: by default the last that is not empty."""
    lead: str | None = None
    lead_unit: str = "1h"
    coordinates: Coordinates | dict[str, Coordinates] | None = None
    """Where to read a grid: ``[latitude, longitude]``, or a table of them by series."""

    @field_validator("coordinates", mode="before")
    @classmethod
    def _checked_coordinates(cls, value: Any) -> Any:
        if isinstance(value, Mapping) and value:
            return {str(name): _coordinates(place) for name, place in value.items()}
        return None if value is None else _coordinates(value)

    @field_validator("lead_unit", "step", check_fields=False)
    @classmethod
    def _a_duration(cls, text: str | None) -> str | None:
        if text is not None:
            seconds(text)
        return text


class WeatherConfig(Reading):
    """One source of weather: ``[data.weather]``, or one of several ``[[data.weather]]``."""

    name: str | None = None
    """Tells it from other sources, and begins the names of its columns."""
    columns: Texts | None = None
    known_ahead: bool | None = None
    """Whether a row is known before its stamp. By default it is, unless the columns name leads."""
    delay: str | None = None
    """How long after its time of issue a run is known."""
    stamps: Literal["start", "end"] | None = None
    """Which end of its interval a stamp is, if not the same as in the data."""

    @field_validator("name")
    @classmethod
    def _a_word(cls, name: str | None) -> str | None:
        if name is not None and not SOURCE_NAME.fullmatch(name):
            raise InputError(f"{name!r} cannot name a source. Use letters, digits, - and _.")
        return name

    @property
    def delay_seconds(self) -> int:
        """``delay``, or 0. It raises `InputError` if that is no duration."""
        is_zero = not self.delay or re.fullmatch(r"0+\s*[a-z]*", self.delay)
        return 0 if is_zero else seconds(str(self.delay))
