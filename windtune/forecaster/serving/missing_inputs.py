"""Says which inputs a forecast lacks, or has only in an old version."""

from collections import defaultdict

import numpy as np

from windtune.arrays import Array
from windtune.data.building.source_tables import Tables, about
from windtune.data.building.to_panel import Assembled
from windtune.data.cases import Cases
from windtune.data.cleaning import weather_file
from windtune.data.clock import DAY
from windtune.data.findings import Findings
from windtune.data.grid import last_seen
from windtune.data.panel import Panel
from windtune.data.weather import EARLIER_RUNS
from windtune.errors import InputError
from windtune.io.durations import duration

_OF_USUAL_RUN_AGE = 1.5  # a run that is a little late is no fault


def is_complete(panel: Panel, cases: Cases) -> Array:
    """(cases,), whether each has a recent target and all its known-ahead values."""
    every = panel.complete_cases
    width = len(panel.names)
    return np.isin(cases.origins * width + cases.series, every.origins * width + every.series)


def refuse_impossible_target(assembled: Assembled, cases: Cases) -> None:
    """Refuse a time of issue at which no series has a recent target, since those are impossible.

    That is no late input. Either the unit or the plant has changed, and nothing shows which.
    """
    panel = assembled.panel
    plan = panel.plan
    is_recent = panel.has_recent_target[cases.series, cases.origins]
    stale = cases[~np.isin(cases.origins, cases.origins[is_recent])]
    for series, origin in zip(stale.series, stale.origins, strict=True):
        first = max(origin - plan.config.fill_limit, 0)
        if assembled.impossible[series, first : origin + 1, 0].any():
            target = plan.target
            raise InputError(
                f"{about(panel.names[series])}{target.name!r} has impossible values at "
                f"{plan.stamp(panel.issue_time[origin])} and before: they are outside the range "
                f"from {target.low or 0:g} to {target.high or np.inf:g}. Is it in another unit "
                "than in training? If the plant has grown, run the experiment with its capacity."
            )


def servable(panel: Panel, cases: Cases, findings: Findings, *, can_fall_back: bool) -> Array:
    """(cases,), which get a forecast. What the incomplete ones lack is a problem.

    Raises:
        InputError: At some time no series is complete, and there is no fallback.
    """
    complete = is_complete(panel, cases)
    lacking = cases[~complete]
    names_by_reason = defaultdict(list)
    for series, first in zip(*np.unique(lacking.series, return_index=True), strict=True):
        for reason in _reasons(panel, series, lacking.origins[first]):
            names_by_reason[reason].append(panel.names[series])
    outcome = "It is forecast from what there is." if can_fall_back else "It gets no forecast."
    for reason, names in names_by_reason.items():
        concerned = [""] if len(names) == len(panel.names) else names
        for name in concerned:
            findings.problem(f"{about(name)}{reason} {outcome}")
    if can_fall_back:
        return np.ones(len(cases), bool)
    if not np.isin(lacking.origins, cases.origins[complete]).all():
        findings.refuse_problems()
    return complete


def _reasons(panel: Panel, series: int, origin: int) -> list[str]:
    """One for each file whose known-ahead values are lacking, and one for an old target."""
    plan = panel.plan
    issued = plan.stamp(panel.issue_time[origin])
    leads = plan.leads[panel.delivered(np.array([origin]))[0]]
    absent = np.isnan(panel.known_ahead(series, np.array([origin]), leads))
    by_file: dict[str, str] = {}
    for lead, number in np.argwhere(absent):
        place = plan.column_indices("ahead")[number]
        column = plan.columns[place]
        if column.file in by_file:
            continue
        if place in panel.run_places:
            where = f"from a run of the {column.file} that is known by then"
        elif column.from_weather:
            where = f"from the {column.file}"
        else:
            where = "in rows that leave the measured columns empty or in the weather file"
        by_file[column.file] = (
            f"The known-ahead column {column.name!r} has no value for "
            f"{plan.stamp(panel.time[origin + leads[lead]])}. A forecast issued at {issued} needs "
            f"it for the next {leads[-1]} steps, {where}."
        )
    reasons = list(by_file.values())
    if not panel.has_recent_target[series, origin]:
        seen = last_seen(np.isfinite(panel.values[series, : origin + 1, 0]))[-1]
        age = f"; its last value is {duration(int(origin - seen) * plan.step)} old"
        reasons.append(
            f"{plan.target.name!r} is missing at {issued} and for more than "
            f"{plan.config.fill_limit} steps before{age if seen >= 0 else ''}."
        )
    return reasons


def late_runs(panel: Panel, tables: Tables, cases: Cases, findings: Findings) -> Array:
    """(cases,), by how many steps the newest run is overdue, as a mean over the sources."""
    plan = panel.plan
    overdue = np.zeros(len(cases))
    issued = panel.issue_time[cases.origins]
    for source, options in plan.config.sources.items():
        usual_age = plan.run_ages.get(weather_file(source))
        if usual_age is None:
            continue
        ages = np.zeros(len(cases))
        for series in np.unique(cases.series):
            arrivals = tables.arrivals(source, panel.names[series], options.delay_seconds)
            newest = np.searchsorted(arrivals, issued, "right") - 1
            own = (cases.series == series) & (newest >= 0)
            ages[own] = issued[own] - arrivals[newest[own]]
        # At other times of day than training's, an older run is usual.
        stale = ages > _OF_USUAL_RUN_AGE * (usual_age + plan.step)
        stale &= panel.scheduled[cases.origins]
        if not stale.any():
            continue
        overdue[stale] += (ages[stale] - usual_age) / plan.step / len(plan.run_ages)
        names = ", ".join(c.name for c in plan.columns if c.file == weather_file(source))
        findings.problem(
            f"The newest weather run ({names}) is stale: at {plan.stamp(issued[stale][0])} it is "
            f"{duration(int(ages[stale][0]))} old, and in training it was seldom over "
            f"{duration(usual_age + plan.step)}."
        )
    return overdue


def too_few_runs(
    panel: Panel,
    tables: Tables,
    cases: Cases,
    findings: Findings,
    *,
    history: int,
    compares_runs: bool,
) -> Array:
    """(cases,), which have a source whose runs begin too late for what the models read.

    They read the weather of the last ``history`` steps, and with ``compares_runs`` what earlier
    runs said of the coming ones.
    """
    plan = panel.plan
    lacking = np.zeros(len(cases), bool)
    series = panel.names[cases.series[0]]
    for source, options in plan.config.sources.items():
        table = tables.weather_of(source, series)
        arrivals = tables.arrivals(source, series, options.delay_seconds)
        if table is None or table.lead is None or not len(arrivals):
            continue
        first_run = arrivals[0] - options.delay_seconds
        known_runs = np.searchsorted(arrivals, panel.issue_time[cases.origins], "right")
        short = arrivals[0] > panel.issue_time[np.maximum(cases.origins + 1 - history, 0)]
        if compares_runs:
            apart = np.diff(arrivals).min() if len(arrivals) > 1 else 0
            reach_of_run_before = first_run - apart + table.lead.max()
            is_needed = reach_of_run_before >= panel.time[cases.origins + plan.leads[0]]
            short |= is_needed & (known_runs <= EARLIER_RUNS)
        short &= known_runs > 0
        if short.any():
            findings.problem(
                f"The {weather_file(source)} has no run before that of {plan.stamp(first_run)}. "
                "The models also read the runs before, and are less accurate without them. Give "
                f"those of the last {duration(max(history * plan.step, EARLIER_RUNS * DAY))} at "
                "least."
            )
        lacking |= short
    return lacking
