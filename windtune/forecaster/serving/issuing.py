"""From new files to the cases that `Forecaster.predict` forecasts."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from windtune.data.cases import Cases
from windtune.data.clock import known_zone, moment
from windtune.data.columns import Array
from windtune.data.grid import last_seen
from windtune.data.panel import Panel
from windtune.data.preparation import Preparation
from windtune.data.reading.table import stamp
from windtune.data.source_tables import Tables
from windtune.data.to_panel import Assembled, assemble
from windtune.errors import InputError
from windtune.models.plain import Floats

_MOST_STEPS_PAST_THE_DATA = 100_000  # a time further on is a slip, and would fill the memory


@dataclass(frozen=True, kw_only=True)
class Request:
    """The forecasts that were asked for and can be made.

    Attributes:
        share: (cases, leads), how much of the plant is known to be available.
        problems: Why a fleet's other series get no forecast.
    """

    assembled: Assembled
    cases: Cases
    share: Floats
    problems: list[str]


def request(plan: Preparation, tables: Tables, issued: Any, *, history: int) -> Request:
    """The cases for the times ``issued``, or for the end of the data if that is None.

    Raises:
        InputError: At one of the times, no series can be forecast.
    """
    moments = None if issued is None else _moments(plan, issued)
    late = 0 if moments is None else max((moments[-1] - tables.time[-1]) // plan.step + 1, 0)
    if late > _MOST_STEPS_PAST_THE_DATA:
        raise InputError(
            f"The time of issue is long after the data's end, {stamp(tables.time[-1])}."
        )
    beyond = plan.config.horizon + int(late)
    assembled = assemble(plan, tables, beyond=beyond)
    panel = assembled.panel
    end = _end_of_measurements(assembled, len(panel.time) - 1 - beyond)
    origins = np.array([end])
    if moments is not None:
        origins = np.unique(np.searchsorted(panel.time, moments, side="right") - 1)
        origins = np.minimum(origins, len(panel.time) - 1 - panel.horizon)
    if origins[0] + 1 < history:
        raise InputError(
            f"Too short a history: the data has {origins[0] + 1} steps up to the time of issue, "
            f"and this forecaster needs {history}. Give it a longer stretch."
        )
    present = [place for place, name in enumerate(plan.series) if name in tables.data]
    if not present:
        raise InputError(
            f"The data has none of this forecaster's series, such as {plan.series[0]!r}. It has "
            f"{next(iter(tables.data))!r}. `windtune update` fits a forecaster to other series."
        )
    every = panel.issuable
    cases = every[np.isin(every.origins, origins) & np.isin(every.series, present)]
    problems = _series_that_differ(plan, tables) + _left_out(assembled, cases, origins, present)
    return Request(
        assembled=assembled, cases=cases, share=known_share(panel, cases, end), problems=problems
    )


def known_share(panel: Panel, cases: Cases, end: int | None = None) -> Floats:
    """(cases, leads), the availability where it was known at the origin, and else 1.

    It is known if ``data.known_ahead`` lists it, or if it is given for rows after the ``end`` of
    the measurements.
    """
    column = panel.preparation.availability
    if column is None or panel.availability is None:
        return np.ones(cases.mask.shape)
    known = (
        np.full(len(cases), True) if column.role == "ahead" else cases.origins >= (end or np.inf)
    )
    share = np.nan_to_num(panel.availability[cases.series[:, None], cases.rows], nan=1.0)
    return np.where(known[:, None], share, 1.0)


def _moments(plan: Preparation, issued: Any) -> Array:
    """Sorted. A time without an offset is on the clock of ``data.timezone``, if that is set."""
    given = (
        list(issued) if isinstance(issued, Iterable) and not isinstance(issued, str) else [issued]
    )
    if not given:
        raise InputError("issued is empty. Give one or more times.")
    zone = known_zone((plan.calendar_step and plan.calendar_step.zone) or plan.config.timezone)
    moments = []
    for value in given:
        seconds, has_offset = moment(value), pd.Timestamp(value).tz is not None
        if has_offset and not plan.utc:
            raise InputError(
                f"{value} has an offset from UTC, and the data's stamps have none. Write it on "
                "the data's own clock."
            )
        if zone and not has_offset:
            local = pd.Timestamp(value).tz_localize(
                zone, ambiguous=True, nonexistent="shift_forward"
            )
            seconds = moment(local)
        moments.append(seconds)
    return np.sort(moments)


def _end_of_measurements(assembled: Assembled, last_row: int) -> int:
    """A file may run on past the time of issue, with only what is known ahead."""
    panel, plan = assembled.panel, assembled.panel.preparation
    own = [place for place, column in enumerate(plan.columns) if not column.from_weather]
    measured = [place for place in own if plan.columns[place].role != "ahead"]
    if measured == own and not plan.availability:
        return last_row
    reported = np.isfinite(panel.values[:, :, measured]) | (
        assembled.impossible[:, :, measured] > 0
    )
    last = int(last_seen(np.asarray(reported[:, : last_row + 1].any(axis=(0, 2))))[-1])
    return last if last >= 0 else max(last_row - panel.horizon, 0)


def _series_that_differ(plan: Preparation, tables: Tables) -> list[str]:
    absent = [name for name in plan.series if name not in tables.data]
    new = [name for name in tables.data if name not in plan.series]
    return [
        *(f"The series {name!r} is not in the data, and gets no forecast." for name in absent),
        *(
            f"The series {name!r} is new, and gets no forecast until `windtune update`."
            for name in new
        ),
    ]


def _left_out(assembled: Assembled, cases: Cases, origins: Array, present: list[int]) -> list[str]:
    """The first reason for each series that lacks a forecast. Raises if all lack one at a time."""
    for origin in np.setdiff1d(origins, cases.origins)[:1]:
        raise InputError(_why_not(assembled, present[0], int(origin)))
    return [
        f"{_why_not(assembled, series, int(origin))} It gets no forecast."
        for series in present
        for origin in np.setdiff1d(origins, cases.origins[cases.series == series])[:1]
    ]


def _why_not(assembled: Assembled, series: int, origin: int) -> str:
    panel, plan = assembled.panel, assembled.panel.preparation
    issued, name = stamp(panel.time[origin]), panel.names[series]
    about = f"The series {name!r}: " if name else ""
    for lead in plan.leads if plan.places("ahead") else ():
        absent = np.isnan(panel.known_ahead(series, np.array([origin]), lead)[0])
        if absent.any():
            place = plan.places("ahead")[absent.argmax()]
            column, when = plan.columns[place].name, stamp(panel.time[origin + lead])
            if assembled.impossible[series, origin + lead, place]:
                return f"{about}{column!r} is impossible at {when}. Is it in another unit?"
            where = "in rows that leave the measured columns empty or in the weather file"
            if place in panel.run_places:
                where = "from a weather run that is known by then. Is the newest run stale?"
            return (
                f"{about}The known-ahead column {column!r} has no value for {when}. A forecast "
                f"issued at {issued} needs it for the next {panel.horizon} steps, {where}"
                + "."
                * (not where.endswith("?"))
            )
    target, limit = plan.target, plan.config.fill_limit
    if assembled.impossible[series, max(origin - limit, 0) : origin + 1, 0].any():
        return (
            f"{about}{target.name!r} has impossible values at {issued} and before: they are "
            f"outside the range from {target.low or 0:g} to {target.high or np.inf:g}. Is it in "
            "another unit than in training?"
        )
    return (
        f"{about}{target.name!r} is missing at {issued} and for more than {limit} steps before, "
        "which is longer than the gaps that this forecaster fills."
    )
