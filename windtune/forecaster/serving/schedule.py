"""Which time of issue is meant by "now", or by none. Late data must not move the delivery day.

The end of the measurements shows only that it is no earlier than that. For recent files the clock
says the rest. For older ones the forecast inputs must agree with that end, or the user must choose.
"""

import time
from dataclasses import dataclass
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.building.source_tables import Tables
from windtune.data.clock import DAY, from_wall_clock, wall_clock
from windtune.data.findings import Findings
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.io.durations import duration

NOW = "now"
_HOUR = 3600
LOOKS_AHEAD = 3 * DAY
"""How far past the data and the clock a panel must reach for `Present.origin`."""
_RECENT = 7 * DAY  # a file that ends earlier is an old export, and not a feed that is late
_LEEWAY = 3 * _HOUR  # by which a job may run before or after its time of issue
_SHORTEST_DAY = 23 * _HOUR
_MAX_UTC_OFFSET = 14 * _HOUR


@dataclass(frozen=True, kw_only=True)
class Present:
    """What shows how late it is, apart from the measurements.

    Attributes:
        clock: The time now, if the data is recent. For stamps without a zone it is this machine's
            local time, and may be off by hours.
        newest_run: When the newest weather run was issued, if there are runs.
    """

    clock: int | None
    newest_run: int | None

    @classmethod
    def of(cls, plan: PanelPlan, tables: Tables, now: float) -> Self:
        """``now`` is in seconds since 1970."""
        clock = _on_the_datas_clock(plan, now)
        first, last = tables.time[[0, -1]]
        runs = [
            int(arrivals[-1])
            for source in tables.weather
            for series in tables.data
            if len(arrivals := tables.arrivals(source, series, delay=0))
        ]
        is_recent = first <= clock <= last + _RECENT
        return cls(clock=clock if is_recent else None, newest_run=max(runs, default=None))

    def origin(self, panel: Panel, end: int, findings: Findings) -> int:
        """The row to forecast from, for measurements that end at row ``end``.

        Raises:
            InputError: The inputs fit several delivery days, and the clock fits none.
        """
        plan = panel.plan
        measured_until = int(panel.issue_time[end])
        clock = self._clock_after(plan, measured_until)
        due = np.flatnonzero(panel.scheduled[: -panel.horizon])
        if not plan.config.issue_at or not len(due):
            self._check_not_past(panel, end, clock, findings)
            return end
        if clock is None:
            origin = _nearest(panel, due, measured_until)
            origin = self._by_the_inputs(panel, due, origin, measured_until)
        elif plan.utc:
            origin = _due_at(panel, due, clock)
        else:  # the nearest allows for a clock that is off by up to half of the time between issues
            origin = _nearest(panel, due, clock)
        if origin != end:
            gap = duration(abs(origin - end) * plan.step)
            findings.note(
                f"The forecast is for the scheduled issue at {plan.stamp(panel.issue_time[origin])}"
                f". The data ends {gap} {'before' if origin > end else 'after'} that."
            )
        return origin

    def _clock_after(self, plan: PanelPlan, measured_until: int) -> int | None:
        """The time now, which is no earlier than the last measurement. None for old files."""
        if self.clock is None or self.clock < measured_until - _MAX_UTC_OFFSET:
            return None
        is_daily = len(plan.config.issue_at or ()) == 1
        zone_may_explain = self.clock < measured_until + _MAX_UTC_OFFSET
        if not plan.utc and not is_daily and zone_may_explain:
            return measured_until
        return max(self.clock, measured_until)

    def _check_not_past(
        self, panel: Panel, origin: int, clock: int | None, findings: Findings
    ) -> None:
        """Without a schedule the forecast starts where the data ends, even if that is long ago."""
        now = self.newest_run if clock is None else clock
        last = panel.issue_time[origin + panel.horizon]
        if now is not None and now > last + _LEEWAY:
            findings.problem(
                f"The data ends at {panel.plan.stamp(panel.time[origin])}, so all of this forecast "
                f"is over by {panel.plan.stamp(now)}. Choose the time with --issued."
            )

    def _by_the_inputs(self, panel: Panel, due: Array, origin: int, measured_until: int) -> int:
        """``origin``, unless the forecast inputs are those of a later day."""
        next_day = _a_day_later(panel, due, origin)
        if not self._inputs_reach(panel, next_day, measured_until):
            return origin
        is_past_origin = measured_until > panel.issue_time[origin] + _LEEWAY
        day_after = _a_day_later(panel, due, next_day)
        if is_past_origin and not self._inputs_reach(panel, day_after, measured_until):
            assert next_day is not None
            return next_day
        plan = panel.plan
        raise InputError(
            f"The measurements end at {plan.stamp(measured_until)}, and the forecast inputs go on "
            "as for a later day, so the delivery day is not clear. Give the time of issue with "
            f"--issued, such as --issued {plan.stamps(panel.issue_time[[origin]])[0]:%FT%R} "
            "if the measurements are up to date."
        )

    def _inputs_reach(self, panel: Panel, origin: int | None, measured_until: int) -> bool:
        """Whether the forecast inputs are as they would be at ``origin``, or later."""
        if origin is None:
            return False
        if self.newest_run is not None:
            day_before = panel.issue_time[origin] - DAY
            return bool(self.newest_run > max(measured_until, day_before + _LEEWAY))
        origins = np.array([origin])
        leads = panel.plan.leads[panel.delivered(origins)[0]]
        return any(
            np.isfinite(panel.known_ahead(series, origins, leads)).all(axis=0).any()
            for series in range(len(panel.names))
        )


def latest_issue(plan: PanelPlan, now: float) -> int:
    """The latest time of ``issue_at`` up to ``now``, or without such times, ``now`` itself."""
    clock = _on_the_datas_clock(plan, now)
    if not plan.config.issue_at:
        return clock
    midnight = wall_clock(np.array([clock]), plan.clock)[0] // DAY * DAY
    times = np.add.outer([midnight - DAY, midnight], plan.config.issue_seconds).ravel()
    issues = from_wall_clock(times, plan.clock)
    return int(issues[issues <= clock].max())


def _on_the_datas_clock(plan: PanelPlan, now: float) -> int:
    """Stamps without a zone are taken to be in this machine's."""
    return int(now) if plan.utc else int(now) + time.localtime(now).tm_gmtoff


def _nearest(panel: Panel, due: Array, moment: int) -> int:
    """Of two rows that are as near, the later."""
    latest_first = due[::-1]
    return int(latest_first[np.argmin(np.abs(panel.issue_time[latest_first] - moment))])


def _due_at(panel: Panel, due: Array, clock: int) -> int:
    """The issue that is about to be due, or else the last that was."""
    not_too_early = due[panel.issue_time[due] <= clock + _LEEWAY]
    return _nearest(panel, not_too_early if len(not_too_early) else due, clock)


def _a_day_later(panel: Panel, due: Array, origin: int | None) -> int | None:
    if origin is None:
        return None
    later = due[panel.issue_time[due] >= panel.issue_time[origin] + _SHORTEST_DAY]
    return int(later[0]) if len(later) else None
