"""What was decided about the user's files, so that new files become a panel in the same way."""

from typing import Any

import numpy as np
import pandas as pd
import pydantic

from windtune.arrays import Array
from windtune.data.cleaning import Column, Role
from windtune.data.clock import CalendarStep, wall_clock
from windtune.data.config import DataConfig
from windtune.errors import InputError
from windtune.io.table import stamp
from windtune.io.zone_names import zone_named

TOTAL = "total"
"""The name of the series that is a fleet's sum."""
RULES = 3
"""The version of the rules by which new experiments prepare their data."""


class PanelPlan(pydantic.BaseModel):
    """The series, the columns and the grid of a panel. A forecaster keeps it.

    Attributes:
        rules: The version of the rules that it follows. Before 3, times are shown in UTC, and a
            weather run's values are held between its leads and not interpolated.
        config: With the leads that a ``delivery`` needs.
        hints: How the ``data`` and each weather file were read; see `Column.file`.
        series: The series' names. A lone series is called ``""``.
        newcomers: The series that had too little data to be learned from.
        utc: Whether moments are in UTC; if not, they are as the file wrote them.
        zone: That of ``data.timezone``, or of a DataFrame's stamps.
        step, phase, calendar_step: The grid; see `windtune.data.grid.Grid.covering`.
        offsets: By how many seconds a series' own stamps come before the grid's, where they do.
        native: Each file's own step, in seconds.
        run_ages: For each file of weather runs, the seconds that its newest known run was seldom
            older than at a time of issue.
        columns: The target, then the columns of the data file, then those of the weather files.
        components: The names of the pairs of columns that are a wind's two components.
        rivals: The names of the columns that hold someone else's forecast.
        availability: The column that says how much of the plant could produce, if any.
        capacity_column: The column that says how large the plant is, if any.
        capacities: Each series' capacity, unless that is one number for all. With a column, it
            is the size at the end of training, to which the target is scaled.
    """

    rules: int = 2
    config: DataConfig
    hints: dict[str, dict[str, Any]]
    series: list[str] = [""]
    newcomers: list[str] = []
    utc: bool
    zone: str | None = None
    step: int
    phase: int
    calendar_step: CalendarStep | None = None
    offsets: dict[str, int] = {}
    native: dict[str, int]
    run_ages: dict[str, int] = {}
    columns: list[Column]
    components: list[tuple[str, str]] = []
    rivals: list[str] = []
    availability: Column | None = None
    capacity_column: Column | None = None
    capacities: dict[str, float] = {}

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

    @property
    def given_capacity(self) -> Array:
        """(series,), each one's capacity, or NaN where none is given."""
        usual = self.config.one_capacity or np.nan
        return np.array([self.capacities.get(name, usual) for name in self.series])

    @property
    def clock(self) -> str | None:
        """The zone of the times that the user writes; None for UTC, or for a file's own clock."""
        return self._shown_zone or self.config.timezone

    @property
    def _shown_zone(self) -> str | None:
        return (self.calendar_step.zone if self.calendar_step else None) or self.zone

    def stamps(self, time: Array) -> pd.DatetimeIndex:
        """Moments as the user reads them, for a table."""
        index = pd.DatetimeIndex(np.asarray(time).astype("M8[s]"))
        if not self.utc:
            return index
        zone = self._shown_zone
        return index.tz_localize("UTC").tz_convert(zone_named(zone) if zone else "UTC")

    def stamp(self, moment: int) -> str:
        """A moment as the user reads it, for a message."""
        return stamp(moment, self.clock)

    def time_of_day(self, time: Array) -> Array:
        """Seconds after midnight on the user's clock."""
        return wall_clock(time, self.clock) % 86400


def check_total(plan: PanelPlan) -> None:
    """Refuse ``forecaster.total`` for series that cannot have one."""
    if not plan.config.is_fleet:
        raise InputError('total is the sum of a fleet. Name its series, such as series = "all".')
    if plan.target.kind == "speed":
        raise InputError(f"total adds the series up, and {plan.target.name!r} is a wind speed.")
    if TOTAL in (*plan.series, *plan.newcomers):
        raise InputError(
            f"A series is already named {TOTAL!r}. Rename it, or leave it out with data.series."
        )
