"""From new files to the cases that `Forecaster.predict` forecasts."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.planning import with_offsets
from windtune.data.building.source_tables import Tables, about, any_of
from windtune.data.building.to_panel import Assembled, assemble
from windtune.data.cases import Cases
from windtune.data.clock import DAY, moment, wall_clock
from windtune.data.grid import last_seen
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.io.durations import duration

_MAX_STEPS_PAST_THE_DATA = 100_000  # a time further on is a slip, and would fill the memory
_STEPS_BEFORE_AN_END = 24  # a series that lacks most of these is sparse, and its end means little


@dataclass(frozen=True, kw_only=True)
class ForecastRequest:
    """The forecasts that were asked for. Some of them may lack inputs.

    Attributes:
        assembled: Its panel has the forecaster's series, and then the newcomers that are present.
        end: The last row that is measured.
        problems: What looks wrong, and is an error under ``strict``.
        notes: What was assumed.
    """

    assembled: Assembled
    cases: Cases
    end: int
    problems: list[str]
    notes: list[str]


def request(
    plan: PanelPlan, tables: Tables, issued: Any, *, history: int, all_series: bool = False
) -> ForecastRequest:
    """The cases for the times ``issued``.

    If that is None, they are for the end of the data, or for the time of ``issue_at`` that is
    nearest to it. With ``all_series``, those that are absent have cases too, all at one time.

    Raises:
        InputError: The data has none of the series, or is too short for the time.
    """
    if not any(name in tables.data for name in plan.series):
        raise InputError(
            f"The data has none of this forecaster's series, such as {plan.series[0]!r}. It has "
            f"{next(iter(tables.data))!r}. `windtune update` fits a forecaster to other series."
        )
    problems, notes = _series_that_differ(plan, tables, all_series=all_series), list[str]()
    names = [*plan.series, *(name for name in plan.newcomers if name in tables.data)]
    data = {name: tables.data[name] for name in names if name in tables.data}
    last = Tables(data, {}).time[-1]
    moments = None if issued is None else _moments(plan, issued, any_of(data).zone)
    # Without a time, the next one of issue_at may be wanted, which comes within a long day.
    wanted = last + (DAY + 3600 if plan.config.issue_at else 0) if moments is None else moments[-1]
    late = int(max((wanted - last) // plan.step + 1, 0))
    if late > _MAX_STEPS_PAST_THE_DATA:
        raise InputError(f"The time of issue is long after the data's end, {plan.stamp(last)}.")
    beyond = plan.config.horizon + late
    served = with_offsets(plan.model_copy(update={"series": names}), data, problems)
    assembled = assemble(served, tables, beyond=beyond)
    panel = assembled.panel

    present = np.array([all_series or name in data for name in names])
    ends = _ends(assembled, len(panel.time) - 1 - beyond, len(plan.series))
    if moments is not None:
        rows = np.unique(_rows_at(panel, moments))
        origins, series = np.repeat(rows, present.sum()), np.tile(present.nonzero()[0], len(rows))
    else:
        ends[:] = ends.max() if all_series else ends
        due = {end: _scheduled_near(panel, end, notes) for end in np.unique(ends[present]).tolist()}
        series = np.flatnonzero(present)[np.argsort(ends[present], kind="stable")]
        origins = np.array([due[end] for end in ends[series].tolist()])
        problems += [
            f"{about(names[place])}Its rows go on after most others end, so it is forecast from "
            f"{plan.stamp(panel.issue_time[origins[-1]])}. Choose one time for all with --issued."
            for place in series[origins > origins[0]]
        ]
    if origins[0] + 1 < history:
        raise InputError(
            f"Too short a history: the data has {origins[0] + 1} steps up to the time of issue, "
            f"and this forecaster needs {history}. Give it a longer stretch."
        )
    order = np.lexsort((series, origins))
    cases = panel.cases(series[order], origins[order])
    return ForecastRequest(
        assembled=assembled, cases=cases, end=int(ends.min()), problems=problems, notes=notes
    )


def _series_that_differ(plan: PanelPlan, tables: Tables, *, all_series: bool) -> list[str]:
    absent = [name for name in plan.series if name not in tables.data and not all_series]
    new = [name for name in tables.data if name not in (*plan.series, *plan.newcomers)]
    return [
        *(f"The series {name!r} is not in the data, and gets no forecast." for name in absent),
        *(
            f"The series {name!r} is new, and gets no forecast until `windtune update`."
            for name in new
        ),
    ]


def _moments(plan: PanelPlan, issued: Any, zone_of_data: str | None) -> Array:
    """Sorted. A time without an offset is on the forecaster's clock, or else on the data's."""
    is_several = isinstance(issued, Iterable) and not isinstance(issued, str)
    given = list(issued) if is_several else [issued]
    if not given:
        raise InputError("issued is empty. Give one or more times.")
    zone = plan.clock or (zone_of_data if plan.rules >= 3 else None)
    moments = [moment(value, zone) for value in given]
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
    days = (wall_clock(time, plan.clock) // DAY for time in (panel.issue_time[due], moments))
    for early in moments[(due < 0) | np.not_equal(*days)][:1]:
        raise InputError(
            f"The next day is forecast at {', '.join(plan.config.issue_at or ())}, and "
            f"{plan.stamp(early)} is before that. Give one of those times."
        )
    return due


def _ends(assembled: Assembled, last_row: int, known: int) -> Array:
    """(series,), the row from which each is forecast if no time is given.

    That is the latest at which one of the ``known`` series is measured. One that is sparse, or
    stamped between the others, has no say in it. A few that run on far beyond the rest have a
    later end of their own, so that they cannot make the others stale.
    """
    panel, plan = assembled.panel, assembled.panel.plan
    reported = _reported(assembled)[:, : last_row + 1]
    own = last_seen(reported)[:, -1]
    if own.max() < 0:
        return np.full(len(own), max(last_row - panel.horizon, 0))
    recent = [
        r[max(end - _STEPS_BEFORE_AN_END, 0) : end + 1]
        for r, end in zip(reported, own, strict=True)
    ]
    voting = own >= 0
    for wanted in (
        np.arange(len(own)) < known,
        np.array([2 * rows.sum() > len(rows) for rows in recent]),
        np.array([name not in plan.offsets for name in panel.names]),
    ):
        voting = voting & wanted if np.any(voting & wanted) else voting
    middle = np.sort(own[voting])[voting.sum() // 2]
    ahead = voting & (own > middle + plan.config.fill_limit)
    return np.where(ahead, own[voting].max(), own[voting & ~ahead].max())


def _reported(assembled: Assembled) -> Array:
    """(series, rows). A file may run on past its measurements, with only what is known ahead."""
    panel, plan = assembled.panel, assembled.panel.plan
    own = [place for place, column in enumerate(plan.columns) if not column.from_weather]
    measured = [place for place in own if plan.columns[place].role in ("target", "past")]
    has_value = np.isfinite(panel.values[:, :, measured]) | (
        assembled.impossible[:, :, measured] > 0
    )
    reported = np.asarray(has_value.any(axis=2))
    if measured == own and not plan.availability and not plan.capacity_column:
        return reported | assembled.has_row
    return reported


def _scheduled_near(panel: Panel, end: int, notes: list[str]) -> int:
    """The origin for data that ends at row ``end``: late power must not move the delivery."""
    plan = panel.plan
    due = np.flatnonzero(panel.scheduled[: -panel.horizon])[::-1]
    if not len(due) or panel.scheduled[end]:
        return end
    nearest = int(due[np.argmin(np.abs(due - end))])
    if plan.rules < 3 and abs(nearest - end) > plan.config.fill_limit:
        return end
    side = "before" if nearest > end else "after"
    notes.append(
        f"The forecast is for the scheduled issue at {plan.stamp(panel.issue_time[nearest])}. The "
        f"data ends {duration(abs(nearest - end) * plan.step)} {side} that."
    )
    return nearest
