"""The user's series on one time grid, unscaled."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.delivery import is_next_day
from windtune.data.grid import last_seen
from windtune.data.plan import PanelPlan
from windtune.data.weather import Runs


@dataclass(frozen=True, kw_only=True, eq=False)
class Panel:
    """Targets, measured inputs and weather forecasts of one series or of a fleet.

    Every value has a row from which it is known. A measured one is known from its own row, one of
    a plain known-ahead column from ``horizon`` rows before, and one of a weather run from the row
    that `runs` gives. NaN is a value that is missing.

    Attributes:
        time: (rows,), the grid's moments.
        target: (series, rows). With an `availability`, it is the power of the whole plant.
        values: (series, rows, columns), the plan's columns as they were known at each row,
            in their own units and with directions in degrees.
        runs: The vintages of the last columns, if those come from weather runs.
        availability: (series, rows), the share of the plant that could produce, if it is given.
        size: (series, rows), the plant's capacity as a multiple of the plan's, if a column
            gives it. The target is divided by it, here and in `values`.
    """

    plan: PanelPlan
    time: Array
    target: Array
    values: Array
    runs: Runs | None = None
    availability: Array | None = None
    size: Array | None = None

    @property
    def names(self) -> list[str]:
        return self.plan.series

    @property
    def horizon(self) -> int:
        return self.plan.config.horizon

    @property
    def run_places(self) -> list[int]:
        """Which of the plan's columns come from `runs`."""
        count = self.values.shape[2]
        return list(range(count - self.runs.values.shape[3], count)) if self.runs else []

    def stamps(self, rows: Array) -> pd.DatetimeIndex:
        return self.plan.stamps(self.time[rows])

    @functools.cached_property
    def issue_time(self) -> Array:
        """(rows,), when each row's step has ended, and so a forecast from it is issued."""
        return self.plan.issue_times(self.time)

    @functools.cached_property
    def scheduled(self) -> Array:
        """(rows,), whether a forecast from the row is issued at a time of ``data.issue_at``."""
        return self.plan.is_scheduled(self.issue_time)

    def delivered(self, origins: Array) -> Array:
        """(origins, leads), which leads are asked for: all, or with a ``delivery`` its day's."""
        plan = self.plan
        wanted = np.ones((len(origins), len(plan.leads)), bool)
        if plan.config.delivery:
            due = self.scheduled[origins]
            times = self.time[origins[due, None] + plan.leads]
            wanted[due] = is_next_day(self.issue_time[origins[due]], times, plan.clock)
        return wanted

    def of_series(self, places: Array, plan: PanelPlan) -> "Panel":
        """A panel whose series, as ``plan`` names them, have the rows of these."""
        runs = self.runs
        if runs and len(runs.values) > 1:
            runs = Runs(values=runs.values[places], known_from=runs.known_from[places])
        return Panel(
            plan=plan,
            time=self.time,
            target=self.target[places],
            values=self.values[places],
            runs=runs,
            availability=None if self.availability is None else self.availability[places],
            size=None if self.size is None else self.size[places],
        )

    def truth(self, cases: Cases) -> Array:
        """(cases, leads), the targets, with NaN outside the cases' mask."""
        return np.where(cases.mask, self.target[cases.series[:, None], cases.rows], np.nan)

    @functools.cached_property
    def last(self) -> Array:
        """(series, rows), the latest target up to each row, or NaN before the first."""
        seen = last_seen(np.isfinite(self.target))
        return np.where(seen >= 0, np.take_along_axis(self.target, seen, axis=1), np.nan)

    def published(self, cases: Cases, columns: list[str]) -> Array:
        """(cases, leads, columns), these columns of forecasts as known at each case's origin."""
        names = [column.name for column in self.plan.columns]
        places = [names.index(name) for name in columns]
        values = np.empty((*cases.mask.shape, len(columns)))
        for series in np.unique(cases.series):
            own = cases.series == series
            origins, leads = np.broadcast_arrays(cases.origins[own, None], cases.leads)
            found = self._as_known(series, origins.ravel(), leads.ravel(), places)
            values[own] = found.reshape(*leads.shape, -1)
        return values

    def vintage(
        self, series: int, rows: Array | slice, vintage: Array | int, places: list[int]
    ) -> Array:
        """(rows, places), with those of the columns that come from `runs` at this vintage."""
        values = self.values[series, rows][:, places]
        if self.runs:
            among_runs = np.array(places, int) - self.run_places[0]
            of_runs = self.runs.of(series)[0][rows, vintage]
            values[:, among_runs >= 0] = of_runs[:, among_runs[among_runs >= 0]]
        return values

    def known_ahead(self, series: int, origins: Array, lead: Array | int) -> Array:
        """(origins, columns), the known-ahead columns ``lead`` steps on, as known at origin."""
        return self._as_known(series, origins, lead, self.plan.column_indices("ahead"))

    def _as_known(self, series: int, origins: Array, lead: Array | int, places: list[int]) -> Array:
        """(origins, places), columns of forecasts ``lead`` steps on, as known at each origin."""
        rows: Array = origins + lead
        vintage = self.runs.latest(series, rows, origins) if self.runs else 0
        return self.vintage(series, rows, vintage, places)

    @functools.cached_property
    def has_recent_target(self) -> Array:
        """(series, rows): whether the target, if it is an input, was seen within the fill limit."""
        plan = self.plan
        if not plan.config.past_target:
            return np.ones(self.target.shape, bool)
        reported = np.isfinite(self.values[:, :, 0])
        if self.availability is not None:  # a plant that is known to be down need not report
            reported |= (self.availability < 1) & np.isfinite(self.last)
        seen = last_seen(reported)
        reach = plan.config.fill_limit + (plan.file_steps["data"] - 1) // plan.step
        return (seen >= 0) & (np.arange(len(self.time)) - seen <= reach)

    @functools.cached_property
    def _has_weather(self) -> Array:
        """(series, origins): whether every known-ahead value that a forecast needs is known."""
        origins = np.arange(max(len(self.time) - self.horizon, 0))
        ready = np.ones((len(self.names), len(origins)), bool)
        if self.plan.column_indices("ahead"):
            unwanted = ~self.delivered(origins)
            for series, lead in np.ndindex(len(self.names), len(self.plan.leads)):
                ahead = self.known_ahead(series, origins, self.plan.leads[lead])
                ready[series] &= np.isfinite(ahead).all(axis=1) | unwanted[:, lead]
        return ready

    @functools.cached_property
    def complete_cases(self) -> Cases:
        """Every forecast that could be issued: its target is recent and its weather is known."""
        ready = self._has_weather & self.has_recent_target[:, : self._has_weather.shape[1]]
        origins, places = np.nonzero(ready.T)
        return self.cases(places, origins)

    def learnable(self) -> Cases:
        """The forecasts that a model learns from. Only those that are `complete_cases` are scored.

        With weather runs, they include those issued during a gap in the target. Runs come only a
        few times a day, so the hours after each gap would otherwise be lost.
        """
        if self.runs is None or self.plan.config.shuffle:
            return self.scorable(self.complete_cases)
        origins, places = np.nonzero(self._has_weather.T)
        return self.scorable(self.cases(places, origins))

    def with_recent_target(self, cases: Cases) -> Cases:
        """Those of the ``cases`` that are not issued during a gap in the target."""
        return cases[self.has_recent_target[cases.series, cases.origins]]

    def cases(self, series: Array, origins: Array) -> Cases:
        """The forecasts of ``series[i]`` from ``origins[i]``, for the experiment's leads."""
        leads = self.plan.leads
        measured = np.isfinite(self.target)
        mask = np.stack([measured[series, origins + lead] for lead in leads], axis=1)
        return Cases(
            series=series, origins=origins, leads=leads, mask=mask & self.delivered(origins)
        )

    def scorable(self, cases: Cases) -> Cases:
        """Those with a measured target; or with all of them, if partial cases do not count."""
        enough = np.asarray(cases.mask.any(axis=1))
        if not self.plan.config.partial_cases:
            enough &= (cases.mask == self.delivered(cases.origins)).all(axis=1)
        return cases[enough]

    def at_issue_times(self, cases: Cases) -> Cases:
        """Those that are issued at one of the times in ``data.issue_at``, if that is set."""
        return cases[self.scheduled[cases.origins]] if self.plan.config.issue_at else cases
