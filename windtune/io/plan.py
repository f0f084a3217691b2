"""How a file was read, so that later files of the same kind are read alike."""

from typing import Any, Literal, Self

import pydantic


class ReadingPlan(pydantic.BaseModel):
    """The answers that the first reading of a source found.

    A later file may be too short to give those answers itself: the first three rows of a day show
    neither the order of day and month, nor how many periods a day has. So it follows the plan.
    None means that a question is still open, and ``ReadingPlan()`` is the plan before any file.

    What every file shows for itself, such as its separator, is only recorded. A later file may
    therefore be saved by another program, or be a DataFrame.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    # The container.
    format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    sorted: bool = False
    """Whether the rows had to be put in the order of time."""

    # The shape of the table.
    layout: Literal["table", "matrix"] | None = None
    transposed: bool | None = None
    """Whether the dates run across the header."""

    # The timestamps.
    time: list[str] = []
    """The columns that they are read from."""
    date_order: str | None = None
    time_of_day: Literal["hour", "hhmm", "period"] | None = None
    """What a column of numbers beside the date counts."""
    periods_per_day: int | None = None
    first_hour: int | None = None
    """0 or 1, where the hours are divided into numbered intervals."""
    interval: int | None = None
    """If each row is stamped at the start of an interval such as ``10:00 - 10:15``, its seconds."""
    local_offsets: bool = False
    """Whether the file gives offsets from UTC other than zero."""
    fixed_offset: int | None = None
    """The seconds ahead of UTC, if the file gives one and the same offset for all its stamps."""
    zone_names: dict[str, str] = {}
    """The zone or the offset that each name in the stamps stands for, such as ``EST``."""
    utc_by_name: bool = False
    """Whether a column's name, such as ``HourUTC``, says that they are in UTC."""
    ignore_zone_names: bool = False
    """Whether, without ``timezone``, they stay as written although the text names their zone.

    That is for a model that was trained on the local clock.
    """

    # Weather runs.
    issue_and_valid: list[str] = []
    """The two columns that hold the time of issue and the valid time."""
    lead: str | None = None
    """The column that holds the leads."""
    issued: str | None = None
    """Where the times of issue come from, if the file does not give them."""
    previous_days: bool | None = None
    """Whether columns such as ``wind_previous_day1`` are read as earlier runs."""
    reanalysis: bool = False
    """Whether a grid says that it was made afterwards from measurements, and so is no forecast."""
    levels: dict[str, str] = {}
    """For a grid's variables, the level whose column has the variable's plain name."""
    points: dict[str, list[float]] = {}
    """The latitude and longitude of the grid point that was read for each series."""

    # The values.
    decimal: str | None = None
    missing_codes: dict[str, list[float]] = {}
    """By column, the numbers that stand for a missing value."""
    real_up_to: dict[str, float] = {}
    """By column, the largest usual code that its readings reach. Up to there, none is a code."""
    true_false: list[str] = []
    """The columns of words such as yes and no."""
    tenths: list[str] = []
    """The columns that were converted from tenths of m/s."""
    keep_tenths: bool = False
    """Whether tenths of m/s stay as they are, for a model that was trained on them."""

    # The series.
    series_column: str | None = None
    series_from: str | None = None
    """What names the series if no column does, such as ``file names``."""
    series_matched: dict[str, str] = {}
    """In a fleet's weather, the name that a series goes by, if that is another."""
    summed: int | None = None
    """How many series were added up."""
    summed_as: dict[str, str] = {}
    """The kind of each column, which decides whether it is added up or averaged."""

    @property
    def has_runs(self) -> bool:
        """Whether the source holds weather runs, each with its time of issue."""
        return bool(self.lead or self.issue_and_valid or self.previous_days)

    def updated(self, **answers: Any) -> Self:
        """A copy in which these fields are replaced."""
        return self.model_validate(dict(self) | answers)

    def joined(self, later: Self) -> Self:
        """The plan of two files that are read together. Where both answer, the first counts."""
        codes = dict(self.missing_codes)
        for name, found in later.missing_codes.items():
            codes[name] = list(dict.fromkeys([*codes.get(name, []), *found]))
        same_offset = self.fixed_offset == later.fixed_offset
        answers = self.model_dump(exclude_defaults=True) | {
            "missing_codes": codes,
            "zone_names": self.zone_names | later.zone_names,
            "local_offsets": self.local_offsets or later.local_offsets,
            "fixed_offset": self.fixed_offset if same_offset else None,
        }
        return later.updated(**answers)

    def summary(self) -> dict[str, Any]:
        """What is worth telling: the fields that are settled, and not in the ordinary way."""
        ordinary = {"layout": "table", "transposed": False, "previous_days": False}
        settled = self.model_dump(exclude_defaults=True)
        return {key: value for key, value in settled.items() if value != ordinary.get(key)}
