"""The ``[data]`` table of an experiment file."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from windtune._settings import Count
from windtune.data.reading_options import Moment, Reading, Texts, WeatherConfig, checked_moment
from windtune.errors import InputError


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
            return [checked_moment(part) for part in parts]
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
