"""The keys of ``[data]`` and ``[data.weather]`` that say how a file is read."""

import datetime
import os
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from windtune._settings import Settings
from windtune.data.durations import seconds
from windtune.errors import InputError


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


Text = Annotated[str, BeforeValidator(_text)]
Moment = Annotated[str, BeforeValidator(checked_moment)]
Texts = Annotated[list[str], BeforeValidator(_list)]
Names = Annotated[str | list[str], BeforeValidator(_one_or_list)]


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
    series: Names | None = None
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
    delay: str | None = None
    """How long after its time of issue a run is known."""
