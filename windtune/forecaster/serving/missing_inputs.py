"""Says in words which inputs a forecast lacks, or has only in an old version."""

from collections import defaultdict

import numpy as np

from windtune.arrays import Array
from windtune.data.building.source_tables import Tables, about
from windtune.data.building.to_panel import Assembled
from windtune.data.cases import Cases
from windtune.data.cleaning import weather_file
from windtune.data.clock import DAY, wall_clock
from windtune.data.delivery import counts_out_a_day
from windtune.data.grid import last_seen
from windtune.data.panel import Panel
from windtune.data.weather import EARLIER_RUNS
from windtune.errors import InputError
from windtune.io.durations import duration

OF_USUAL_RUN_AGE = 1.5  # a run that is a little late is no fault


def is_complete(panel: Panel, cases: Cases) -> Array:
    """(cases,), whether each has a recent target and all its known-ahead values."""
    every, width = panel.issuable, len(panel.names)
    return np.isin(cases.origins * width + cases.series, every.origins * width + every.series)


def servable(
    assembled: Assembled, cases: Cases, problems: list[str], *, can_fall_back: bool
) -> Cases:
    """The cases that get a forecast. What the others, and the incomplete ones, lack is a problem.

    Raises:
        InputError: At some time no series is complete, and there is no fallback or the values
            are impossible. That is no late input, but most likely another unit.
    """
    panel, complete = assembled.panel, is_complete(assembled.panel, cases)
    lacking = cases[~complete]
    for origin in np.setdiff1d(lacking.origins, cases.origins[complete]):
        series = int(lacking.series[lacking.origins == origin][0])
        if not can_fall_back or _impossible(assembled, series, origin):
            raise InputError(about(panel.names[series]) + _reasons(assembled, series, origin)[0])
    whose = defaultdict(list)
    for series, first in zip(*np.unique(lacking.series, return_index=True), strict=True):
        for reason in _reasons(assembled, series, lacking.origins[first]):
            whose[reason].append(panel.names[series])
    outcome = "It is forecast from what there is." if can_fall_back else "It gets no forecast."
    for reason, names in whose.items():
        concerned = [""] if len(names) == len(panel.names) else names
        problems += [f"{about(name)}{reason} {outcome}" for name in concerned]
    return cases if can_fall_back else cases[complete]


def _impossible(assembled: Assembled, series: int, origin: int) -> bool:
    first = max(origin - assembled.panel.plan.config.fill_limit, 0)
    return bool(assembled.impossible[series, first : origin + 1, 0].any())


def _reasons(assembled: Assembled, series: int, origin: int) -> list[str]:
    """One for each file whose known-ahead values are lacking, and one for an old target."""
    panel, plan = assembled.panel, assembled.panel.plan
    issued, reasons = plan.stamp(panel.issue_time[origin]), dict[str, str]()
    leads = plan.leads[panel.delivered(np.array([origin]))[0]]
    absent = np.isnan(panel.known_ahead(series, np.array([origin]), leads))
    for lead, column in np.argwhere(absent):
        place, row = plan.places("ahead")[column], origin + leads[lead]
        name, file = plan.columns[place].name, plan.columns[place].file
        if file in reasons:
            continue
        where = "in rows that leave the measured columns empty or in the weather file."
        if file != "data":
            where = f"from the {file}."
        if place in panel.run_places:
            where = f"from a run of the {file} that is known by then. Is the newest run stale?"
        reasons[file] = (
            f"The known-ahead column {name!r} has no value for {plan.stamp(panel.time[row])}. A "
            f"forecast issued at {issued} needs it for the next {leads[-1]} steps, {where}"
        )
        if assembled.impossible[series, row, place]:
            when = plan.stamp(panel.time[row])
            reasons[file] = f"{name!r} is impossible at {when}. Is it in another unit?"
    if panel.has_recent_target[series, origin]:
        return list(reasons.values())
    target, seen = plan.target, last_seen(np.isfinite(panel.values[series, : origin + 1, 0]))[-1]
    age = f"; its last value is {duration(int(origin - seen) * plan.step)} old" if seen >= 0 else ""
    old = (
        f"{target.name!r} is missing at {issued} and for more than {plan.config.fill_limit} steps "
        f"before{age}."
    )
    if _impossible(assembled, series, origin):
        old = (
            f"{target.name!r} has impossible values at {issued} and before: they are outside the "
            f"range from {target.low or 0:g} to {target.high or np.inf:g}. Is it in another unit "
            "than in training?"
        )
    return [*reasons.values(), old]


def late_runs(panel: Panel, tables: Tables, cases: Cases, problems: list[str]) -> Array:
    """(cases,), by how many steps the newest run is overdue, as a mean over the sources."""
    plan, overdue = panel.plan, np.zeros(len(cases))
    issued, scheduled = panel.issue_time[cases.origins], panel.scheduled[cases.origins]
    for source, options in plan.config.sources.items():
        if (usual := plan.run_ages.get(weather_file(source))) is None:
            continue
        ages = np.zeros(len(cases))
        for series in np.unique(cases.series):
            arrivals = tables.arrivals(source, panel.names[series], options.delay_seconds)
            own = (cases.series == series) & (issued >= arrivals.min(initial=issued.max() + 1))
            ages[own] = issued[own] - arrivals[np.searchsorted(arrivals, issued[own], "right") - 1]
        # At other times of day than training's, an older run is usual.
        stale = scheduled & (ages > OF_USUAL_RUN_AGE * (usual + plan.step))
        overdue[stale] += (ages[stale] - usual) / plan.step / len(plan.run_ages)
        names = ", ".join(c.name for c in plan.columns if c.file == weather_file(source))
        problems += [
            f"The newest weather run ({names}) is stale: at {plan.stamp(issued[case])} it is "
            f"{duration(int(ages[case]))} old, and in training it was seldom over "
            f"{duration(usual + plan.step)}."
            for case in np.flatnonzero(stale)[:1]
        ]
    return overdue


def too_few_runs(
    panel: Panel, tables: Tables, cases: Cases, *, history: int, compares_runs: bool
) -> list[str]:
    """A problem for each source whose runs begin too late for the models to see what they need.

    They read the weather of the last ``history`` steps, and with ``compares_runs`` what earlier
    runs said of the coming ones.
    """
    plan, problems = panel.plan, []
    origin, series = cases.origins[0], panel.names[cases.series[0]]
    for source, options in plan.config.sources.items():
        table = tables.weather_of(source, series)
        arrivals = tables.arrivals(source, series, options.delay_seconds)
        known = arrivals[arrivals <= panel.issue_time[origin]]
        if table is None or table.lead is None or not len(known):
            continue
        short = known[0] > panel.issue_time[max(origin + 1 - history, 0)]
        if compares_runs and len(known) <= EARLIER_RUNS:
            apart = np.diff(known).min() if len(known) > 1 else 0
            reach = known[0] - apart - options.delay_seconds + table.lead.max()
            short |= reach >= panel.time[origin + plan.leads[0]]
        if short:
            problems.append(
                f"The {weather_file(source)} has no run before that of "
                f"{plan.stamp(known[0] - options.delay_seconds)}. The models also read the runs "
                f"before, and are less accurate without them. Give those of the last "
                f"{duration(max(history * plan.step, EARLIER_RUNS * DAY))} at least."
            )
    return problems


def clock_changes(panel: Panel, cases: Cases, problems: list[str], notes: list[str]) -> None:
    """Say if leads that were counted out for a day meet one of 23 or 25 hours."""
    plan = panel.plan
    if not counts_out_a_day(plan.config, plan.step):
        return
    origins = np.unique(panel.at_issue_times(cases).origins)
    first, last = panel.time[origins], panel.time[origins + panel.horizon]
    local = wall_clock(last, plan.clock) - wall_clock(first, plan.clock)
    for case in np.flatnonzero(shift := local - (last - first))[:1]:
        (problems if shift[case] < 0 else notes).append(
            f"The clocks change, so this forecast ends at {plan.stamp(last[case])}, "
            f"{duration(int(abs(shift[case])))} {'before' if shift[case] < 0 else 'after'} the "
            'day does. Train with delivery = "next-day" in place of first_lead and horizon.'
        )
