"""From new tables to the cases that `Forecaster.predict` forecasts: which series, and when."""

import dataclasses
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.planning import plan_for_serving
from windtune.data.building.source_tables import Tables, about, any_of
from windtune.data.building.to_panel import Assembled, assemble
from windtune.data.cases import Cases
from windtune.data.clock import DAY, moment, wall_clock
from windtune.data.delivery import counts_out_a_day
from windtune.data.findings import Findings
from windtune.data.grid import last_seen
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.forecaster.serving.schedule import LOOKS_AHEAD, NOW, Present, latest_issue
from windtune.io.durations import duration

_MAX_STEPS_PAST_THE_DATA = 100_000  # a time further on is a slip, and would fill the memory
_STEPS_BEFORE_AN_END = 24  # a series that lacks most of these is sparse, and its end means little


@dataclass(frozen=True, kw_only=True)
class ForecastRequest:
    """The forecasts that were asked for. Some of them may lack inputs.

    Attributes:
        assembled: Its panel has the forecaster's series, and then any new ones in the data.
        end: The last row that is measured.
    """

    assembled: Assembled
    cases: Cases
    end: int


def request(
    plan: PanelPlan,
    tables: Tables,
    issued: Any,
    findings: Findings,
    *,
    history: int,
    all_series: bool,
) -> ForecastRequest:
    """The cases for the times ``issued``, or if that is None, for the present time of issue.

    With ``all_series``, those that are absent have cases too, and all are issued at one time.

    Raises:
        InputError: The data has none of the series, is too short for the time, or does not show
            which time of issue is meant.
    """
    if not any(name in tables.data for name in plan.series):
        raise InputError(
            f"The data has none of this forecaster's series, such as {plan.series[0]!r}. It has "
            f"{next(iter(tables.data))!r}. `windtune update` fits a forecaster to other series."
        )
    for name in plan.series:
        if name not in tables.data and not all_series:
            findings.problem(f"The series {name!r} is not in the data, and gets no forecast.")

    last = int(tables.time[-1])
    present = Present.of(plan, tables, time.time())
    moments = None if issued is None else moments_of(plan, issued, any_of(tables.data).zone)
    latest = last
    if moments is not None:
        latest = moments[-1]
    elif plan.config.issue_at:
        latest = max(last, present.clock or last) + LOOKS_AHEAD
    late_steps = int(max((latest - last) // plan.step + 1, 0))
    if late_steps > _MAX_STEPS_PAST_THE_DATA:
        raise InputError(f"The time of issue is long after the data's end, {plan.stamp(last)}.")
    beyond = plan.config.horizon + late_steps
    served = plan_for_serving(plan, tables, findings, new_series=True)
    assembled = assemble(served, tables, beyond=beyond)
    panel = assembled.panel

    wanted = np.flatnonzero([all_series or name in tables.data for name in panel.names])
    if present.clock is not None and plan.utc:  # an export may be padded to the end of the day
        has_row = assembled.has_row & (panel.issue_time <= present.clock)
        assembled = dataclasses.replace(assembled, has_row=has_row)
    ends = _ends(assembled, len(panel.time) - 1 - beyond, len(plan.series))
    if moments is not None:
        rows = np.unique(_rows_at(panel, moments))
        cases = panel.cases(np.tile(wanted, len(rows)), np.repeat(rows, len(wanted)))
    else:
        if all_series:
            ends[:] = ends.max()
        cases = _present_cases(panel, wanted, ends[wanted], present, findings)
    if cases.origins[0] + 1 < history:
        raise InputError(
            f"Too short a history: the data has {cases.origins[0] + 1} steps up to the time of "
            f"issue, and this forecaster needs {history}. Give it a longer stretch."
        )
    _check_clock_changes(panel, cases, findings)
    return ForecastRequest(assembled=assembled, cases=cases, end=int(ends.min()))


def _present_cases(
    panel: Panel, series: Array, ends: Array, present: Present, findings: Findings
) -> Cases:
    """A case for each of the ``series``, whose measurements end at the rows ``ends``."""
    origin_by_end = {end: present.origin(panel, end, findings) for end in np.unique(ends).tolist()}
    origins = np.array([origin_by_end[end] for end in ends.tolist()])
    for place in series[origins > origins.min()]:
        findings.problem(
            f"{about(panel.names[place])}Its rows go on after most others end, so it is forecast "
            f"from {panel.plan.stamp(panel.issue_time[origins.max()])}. Choose one time for all "
            "with --issued."
        )
    order = np.lexsort((series, origins))
    return panel.cases(series[order], origins[order])


def moments_of(plan: PanelPlan, issued: Any, zone_of_data: str | None) -> Array:
    """The times of issue, sorted. One without an offset is on the plan's clock, or the data's."""
    is_several = isinstance(issued, Iterable) and not isinstance(issued, str)
    given = list(issued) if is_several else [issued]
    if not given:
        raise InputError("issued is empty. Give one or more times.")
    if any(isinstance(value, str) and value == NOW for value in given):
        if len(given) > 1:
            raise InputError(f"Give {NOW!r} as the only time of issue.")
        return np.array([latest_issue(plan, time.time())])
    moments = [moment(value, plan.clock or zone_of_data) for value in given]
    for value in given:
        if pd.Timestamp(value).tz is not None and not plan.utc:
            raise InputError(
                f"{value} has an offset from UTC, and the data's timestamps have none. Write it on "
                "the data's own clock."
            )
    return np.sort(moments)


def _rows_at(panel: Panel, moments: Array) -> Array:
    """The origins for these times of issue. A ``delivery`` is only issued on its schedule."""
    plan = panel.plan
    rows = np.searchsorted(panel.issue_time, moments, side="right") - 1
    rows = np.minimum(rows, len(panel.time) - 1 - panel.horizon)
    if not plan.config.delivery or rows[0] < 0:
        return rows
    due = last_seen(panel.scheduled)[rows]
    day_due = wall_clock(panel.issue_time[due], plan.clock) // DAY
    too_early = (due < 0) | (day_due != wall_clock(moments, plan.clock) // DAY)
    if too_early.any():
        raise InputError(
            f"The next day is forecast at {', '.join(plan.config.issue_at or ())}, and "
            f"{plan.stamp(moments[too_early][0])} is before that. Give one of those times."
        )
    return due


def _ends(assembled: Assembled, last_row: int, known: int) -> Array:
    """(series,), the row at which each one's measurements are taken to end.

    That is the latest at which one of the first ``known`` series is measured. One that is sparse,
    or stamped between the others, has no say in it. A few that run on far beyond the rest have a
    later end of their own, so that they cannot make the others stale.
    """
    panel = assembled.panel
    reported = _reported(assembled)[:, : last_row + 1]
    own_ends = last_seen(reported)[:, -1]
    if own_ends.max() < 0:
        return np.full(len(own_ends), max(last_row - panel.horizon, 0))
    is_known = np.arange(len(own_ends)) < known
    is_on_the_grid = np.array([name not in panel.plan.offsets for name in panel.names])
    is_dense = np.zeros(len(own_ends), bool)
    for series in np.flatnonzero(own_ends >= 0):
        end = own_ends[series]
        is_dense[series] = (
            reported[series, max(end - _STEPS_BEFORE_AN_END, 0) : end + 1].mean() > 0.5
        )

    voting = own_ends >= 0
    for preferred in (is_known, is_dense, is_on_the_grid):
        if np.any(voting & preferred):
            voting &= preferred
    median_end = np.sort(own_ends[voting])[voting.sum() // 2]
    runs_on = voting & (own_ends > median_end + panel.plan.config.fill_limit)
    return np.where(runs_on, own_ends[voting].max(), own_ends[voting & ~runs_on].max())


def _reported(assembled: Assembled) -> Array:
    """(series, rows). A file may run on past its measurements, with only what is known ahead."""
    panel = assembled.panel
    plan = panel.plan
    in_data = [place for place, column in enumerate(plan.columns) if not column.from_weather]
    measured = [place for place in in_data if plan.columns[place].role in ("target", "past")]
    has_value = np.isfinite(panel.values) | (assembled.impossible > 0) | assembled.stuck
    reported = np.asarray(has_value[:, :, measured].any(axis=2))
    if measured == in_data and not plan.availability and not plan.capacity_column:
        return reported | assembled.has_row
    return reported


def _check_clock_changes(panel: Panel, cases: Cases, findings: Findings) -> None:
    """Say if leads that were counted out for a day meet one of 23 or 25 hours."""
    plan = panel.plan
    if not counts_out_a_day(plan.config, plan.step):
        return
    origins = np.unique(panel.at_issue_times(cases).origins)
    first = panel.time[origins]
    last = panel.time[origins + panel.horizon]
    shifts = wall_clock(last, plan.clock) - wall_clock(first, plan.clock) - (last - first)
    for case in np.flatnonzero(shifts)[:1]:
        is_short = shifts[case] < 0
        say = findings.problem if is_short else findings.note
        say(
            f"The clocks change, so this forecast ends at {plan.stamp(last[case])}, "
            f"{duration(int(abs(shifts[case])))} {'before' if is_short else 'after'} the day "
            'does. Train with delivery = "next-day" in place of first_lead and horizon.'
        )
