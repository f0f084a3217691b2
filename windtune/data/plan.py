"""What was decided about the user's files, so that new files become a panel in the same way."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pydantic

from windtune.arrays import Array
from windtune.data.cleaning import Column, Role
from windtune.data.clock import DAY, CalendarStep, from_wall_clock, wall_clock
from windtune.data.config import DataConfig
from windtune.data.grid import Grid
from windtune.errors import InputError
from windtune.io import ReadingPlan, Table
from windtune.io.table import stamp
from windtune.io.zone_names import zone_named

TOTAL = "total"
"""The name of the series that is a fleet's sum."""
SHUFFLED = "The split is shuffled, so the models have seen the neighbours of each scored row."
"""The entry of `PanelPlan.leaks` for ``data.shuffle``."""


class GridPlan(pydantic.BaseModel):
    """The part of a `PanelPlan` that concerns time: the grid, the clock and the times of issue.

    Attributes:
        config: The ``[data]`` table, with what the data decided, such as a ``delivery``'s leads.
        utc: Whether moments are in UTC; if not, they are as the file wrote them.
        zone: That of ``data.timezone``, or of the data's stamps.
        step, phase, calendar_step: The grid; see `windtune.data.grid.Grid.covering`.
        offsets: By how many seconds a series' own stamps come before the grid's, where they do.
        file_steps: Each file's own step, in seconds. The keys are those of `Column.file`.
    """

    config: DataConfig
    utc: bool
    zone: str | None
    step: int
    phase: int
    calendar_step: CalendarStep | None
    offsets: dict[str, int]
    file_steps: dict[str, int]

    @property
    def leads(self) -> Array:
        """The leads that are forecast, in steps."""
        return np.arange(self.config.first_lead, self.config.horizon + 1)

    @property
    def clock(self) -> str | None:
        """The zone of the times that the user writes; None for UTC, or for a file's own clock."""
        return self._shown_zone or self.config.timezone

    @property
    def _shown_zone(self) -> str | None:
        if self.calendar_step and self.calendar_step.zone:
            return self.calendar_step.zone
        return self.zone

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
        return wall_clock(time, self.clock) % DAY

    def grid(self, data: Mapping[str, Table], beyond: int = 0) -> Grid:
        """The grid that covers these series' measurements, and ``beyond`` rows more."""
        each = [table.time + self.offsets.get(name, 0) for name, table in data.items()]
        return Grid.covering(
            np.unique(np.concatenate(each)),
            step=self.step,
            phase=self.phase,
            file_step=self.file_steps["data"],
            calendar=self.calendar_step,
            beyond=beyond,
            starts=self.config.stamps == "start",
        )

    def issue_times(self, time: Array) -> Array:
        """When the steps with the grid's stamps ``time`` end, and so a forecast can be issued."""
        if self.config.stamps == "end":
            return time
        return np.append(time[1:], time[-1:] + self.step)

    def is_scheduled(self, issue_times: Array) -> Array:
        """Which of these are times of ``data.issue_at``. All are, if that is not set."""
        times_of_day = self.config.issue_seconds
        if not times_of_day:
            return np.ones(len(issue_times), bool)
        if self.step >= DAY:
            return np.isin(self.time_of_day(issue_times), times_of_day)
        # Each is due once a day, also on a day when the clock repeats or skips it.
        midnights = np.unique(wall_clock(issue_times, self.clock) // DAY) * DAY
        due = from_wall_clock((midnights[:, None] + times_of_day).ravel(), self.clock)
        return np.isin(issue_times, due)


class PanelPlan(GridPlan):
    """The series, the columns and the grid of a panel. A forecaster keeps it.

    Attributes:
        reading: How each file was read. The keys are those of `Column.file`.
        series: The series' names. A lone series is called ``""``.
        newcomers: The series that had too little data to be learned from.
        run_ages: For each file of weather runs, the seconds that its newest known run was seldom
            older than at a time of issue.
        columns: The target, then the columns of the data file, then those of the weather files.
        components: The names of the pairs of columns that are a wind's two components.
        rivals: The names of the columns that hold someone else's forecast.
        availability: The column that says how much of the plant could produce, if any.
        capacity_column: The column that says how large the plant is, if any.
        capacities: Each series' capacity, unless that is one number for all. With a column, it
            is the size at the end of training, to which the target is scaled.
        peaks: Each series' usual largest target, at which it may rest without being stuck.
        weather_utc: For each weather file, whether its stamps were known to be in UTC.
        interpolate_weather: Whether a run is interpolated between its leads, and coarser columns
            are filled. Otherwise a run's values are held from one lead to the next.
        power_curve: Whether models may turn the forecast wind into power, as a further input.
        leaks: The reasons why the scores are better than a real forecast's would be, if any.
    """

    reading: dict[str, ReadingPlan]
    series: list[str]
    newcomers: list[str]
    run_ages: dict[str, int]
    columns: list[Column]
    components: list[tuple[str, str]]
    rivals: list[str]
    availability: Column | None
    capacity_column: Column | None
    capacities: dict[str, float]
    peaks: dict[str, float]
    weather_utc: dict[str, bool]
    interpolate_weather: bool
    power_curve: bool
    leaks: list[str]

    @property
    def target(self) -> Column:
        return self.columns[0]

    def column_indices(self, role: Role) -> list[int]:
        """Where the columns with this role are in `columns`."""
        return [place for place, column in enumerate(self.columns) if column.role == role]

    @property
    def given_capacity(self) -> Array:
        """(series,), each one's capacity, or NaN where none is given."""
        usual = self.config.one_capacity or np.nan
        return np.array([self.capacities.get(name, usual) for name in self.series])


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
