"""What was decided about the user's files, so that new files become a panel in the same way."""

from typing import Any

import numpy as np
import pandas as pd
import pydantic

from windtune.data.cleaning import Column, Role
from windtune.data.clock import CalendarStep, known_zone, wall_clock
from windtune.data.columns import Array
from windtune.data.config import DataConfig


class Preparation(pydantic.BaseModel):
    """The series, the columns and the grid of a panel. A forecaster keeps it.

    Attributes:
        hints: How the ``data`` and the ``weather`` file were read.
        series: The series' names. A lone series is called ``""``.
        utc: Whether moments are in UTC; if not, they are as the file wrote them.
        step, phase, calendar_step: The grid; see `windtune.data.grid.Grid.covering`.
        native: Each file's own step, in seconds.
        columns: The target, then the columns of the data file, then those of the weather file.
        components: The names of the pairs of columns that are a wind's two components.
        availability: The column that says how much of the plant could produce, if any.
    """

    config: DataConfig
    hints: dict[str, dict[str, Any]]
    series: list[str] = [""]
    utc: bool
    step: int
    phase: int
    calendar_step: CalendarStep | None = None
    native: dict[str, int]
    columns: list[Column]
    components: list[tuple[str, str]] = []
    availability: Column | None = None

    @property
    def target(self) -> Column:
        return self.columns[0]

    @property
    def leads(self) -> Array:
        """The leads that are forecast, in steps."""
        return np.arange(self.config.first_lead, self.config.horizon + 1)

    def places(self, role: Role) -> list[int]:
        """Where the columns with this role are in `columns`."""
        return [place for place, column in enumerate(self.columns) if column.role == role]

    def stamps(self, time: Array) -> pd.DatetimeIndex:
        """Moments as pandas shows them: in UTC, or on the local clock that whole days follow."""
        index = pd.DatetimeIndex(np.asarray(time).astype("M8[s]"))
        if not self.utc:
            return index
        zone = self.calendar_step and self.calendar_step.zone
        return index.tz_localize("UTC").tz_convert(zone or "UTC")

    def time_of_day(self, time: Array) -> Array:
        """Seconds after midnight, on the clock of ``data.timezone`` if that is set."""
        zone = (self.calendar_step and self.calendar_step.zone) or self.config.timezone
        return wall_clock(time, known_zone(zone)) % 86400
