"""The user's series on one time grid, unscaled."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from windtune.data.cases import Cases
from windtune.data.columns import Array
from windtune.data.grid import last_seen
from windtune.data.preparation import Preparation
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
        values: (series, rows, columns), the preparation's columns as they were known at each row,
            in their own units and with directions in degrees.
        runs: The vintages of the last columns, if those come from weather runs.
        availability: (series, rows), the share of the plant that could produce, if it is given.
    """

    preparation: Preparation
    time: Array
    target: Array
    values: Array
    runs: Runs | None = None
    availability: Array | None = None

    @property
    def names(self) -> list[str]:
        return self.preparation.series

    @property
    def horizon(self) -> int:
        return self.preparation.config.horizon

    @property
    def run_places(self) -> list[int]:
        """Which of the preparation's columns come from `runs`."""
        count = self.values.shape[2]
        return list(range(count - self.runs.values.shape[3], count)) if self.runs else []

    def stamps(self, rows: Array) -> pd.DatetimeIndex:
        return self.preparation.stamps(self.time[rows])

    def truth(self, cases: Cases) -> Array:
        """(cases, leads), the targets, with NaN outside the cases' mask."""
        return np.where(cases.mask, self.target[cases.series[:, None], cases.rows], np.nan)

    @functools.cached_property
    def last(self) -> Array:
        """(series, rows), the latest target up to each row, or NaN before the first."""
        seen = last_seen(np.isfinite(self.target))
        return np.where(seen >= 0, np.take_along_axis(self.target, seen, axis=1), np.nan)

    def known_ahead(self, series: int, origins: Array, lead: Array | int) -> Array:
        """(origins, columns), the known-ahead columns ``lead`` steps on, as known at origin."""
        rows: Array = origins + lead
        values = self.values[series, rows][:, self.preparation.places("ahead")]
        if self.runs:
            vintages = self.runs.of(series)[0]
            values[:, -vintages.shape[2] :] = vintages[
                rows, self.runs.latest(series, rows, origins)
            ]
        return values

    @functools.cached_property
    def has_recent_target(self) -> Array:
        """(series, rows): whether the target, if it is an input, was seen within the fill limit."""
        plan = self.preparation
        if not plan.config.past_target:
            return np.ones(self.target.shape, bool)
        reported = np.isfinite(self.values[:, :, 0])
        if self.availability is not None:  # a plant that is known to be down need not report
            reported |= (self.availability < 1) & np.isfinite(self.last)
        seen = last_seen(reported)
        reach = plan.config.fill_limit + (plan.native["data"] - 1) // plan.step
        return (seen >= 0) & (np.arange(len(self.time)) - seen <= reach)

    @functools.cached_property
    def issuable(self) -> Cases:
        """Every forecast that could be issued: its target is recent and its weather is known."""
        origins = np.arange(max(len(self.time) - self.horizon, 0))
        ready = self.has_recent_target[:, : len(origins)].copy()
        if self.preparation.places("ahead"):
            for series, lead in np.ndindex(len(self.names), len(self.preparation.leads)):
                ahead = self.known_ahead(series, origins, self.preparation.leads[lead])
                ready[series] &= np.isfinite(ahead).all(axis=1)
        origins, places = np.nonzero(ready.T)
        return self.cases(places, origins)

    def cases(self, series: Array, origins: Array) -> Cases:
        """The forecasts of ``series[i]`` from ``origins[i]``, for the experiment's leads."""
        leads, measured = self.preparation.leads, np.isfinite(self.target)
        mask = np.stack([measured[series, origins + lead] for lead in leads], axis=1)
        return Cases(series=series, origins=origins, leads=leads, mask=mask)

    def scorable(self, cases: Cases) -> Cases:
        """Those with a measured target; or with all of them, if partial cases do not count."""
        enough = np.any if self.preparation.config.partial_cases else np.all
        return cases[np.asarray(enough(cases.mask, axis=1))]

    def at_issue_times(self, cases: Cases) -> Cases:
        """Those that are issued at one of the times in ``data.issue_at``, if that is set."""
        times = self.preparation.config.issue_seconds
        if not times:
            return cases
        return cases[np.isin(self.preparation.time_of_day(self.time), times)[cases.origins]]
