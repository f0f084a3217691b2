"""What an earlier reading settled, so that a later file of the same kind is read alike."""

from collections.abc import Mapping
from typing import Any, Self

import pydantic

from windtune.io.plan import ReadingPlan

VERSION = 3
"""Goes up whenever a new guess would change the values or stamps of a file that was accepted."""


class Hints(pydantic.BaseModel):
    """The entries of `Table.how` that a short file may be unable to settle for itself."""

    model_config = pydantic.ConfigDict(frozen=True)

    reader: int = VERSION
    repeated: bool = False
    """Whether this repeats an earlier reading, whose doubts have been voiced already."""
    time: list[str] = []
    date_order: str | None = None
    time_of_day: str | None = None
    periods_per_day: int | None = None
    first_hour: int | None = None
    issue_and_valid: list[str] = []
    issued: str | None = None
    levels: dict[str, str] = {}
    layout: str | None = None
    transposed: bool = False
    decimal: str | None = None
    missing_codes: dict[str, list[float]] = {}
    real_up_to: dict[str, float] = {}
    true_false: list[str] = []
    series_column: str | None = None
    series_from: str | None = None
    summed_as: dict[str, str] = {}

    @classmethod
    def of(cls, how: Mapping[str, Any]) -> Self:
        """Release 1.0 wrote no version, and its forecasters keep its guesses.

        ``reader`` alone asks for a first reading with that version's guesses.
        """
        if how.keys() <= {"reader"}:
            return cls(**how)
        return cls.model_validate({"reader": 1, **how, "repeated": True})

    @classmethod
    def following(cls, plan: ReadingPlan) -> Self:
        return cls.of({**plan.summary(), "reader": 2 if plan.keep_tenths else VERSION})

    @property
    def version_1(self) -> bool:
        return self.reader == 1

    @property
    def before_version_3(self) -> bool:
        return self.reader < 3

    def after(self, how: Mapping[str, Any]) -> Self:
        """With what the first of several files has settled."""
        return self.model_validate({**self.model_dump(), **how})
