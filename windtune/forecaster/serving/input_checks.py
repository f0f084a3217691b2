"""Leaves out the input of a forecast that cannot be right, and says which forecasts that touches.

`windtune.forecaster.serving.faults` has the rules.
"""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.source_tables import about
from windtune.data.building.to_panel import Assembled
from windtune.data.cases import Cases
from windtune.data.findings import Findings
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.data.weather import Runs
from windtune.errors import InputError
from windtune.forecaster.serving.faults import STUCK, Fault, find_faults, spells, trailing_count
from windtune.forecaster.serving.profile import ColumnProfile, Profile
from windtune.models.plain import Floats

_RECENT_STEPS = 24  # at least; a column that lacks most of these is reported


def without_faults(
    assembled: Assembled, cases: Cases, profile: Profile, history: int, findings: Findings
) -> tuple[Panel, Array]:
    """The panel with its faulty values missing, and (cases,), which forecasts lack input.

    Each series is judged by what was known at its last origin. A fault or a gap is a problem only
    if it touches a forecast, which reads ``history`` steps.
    """
    panel = assembled.panel
    faulty = np.zeros(panel.values.shape, bool)
    degraded = np.zeros(len(cases), bool)
    for series in np.unique(cases.series).tolist():
        own = cases.series == series
        origins = cases.origins[own]
        profiles = profile.columns[series] if series < len(profile.columns) else {}
        faults = _faults(assembled, series, origins[-1], profiles)
        remaining = faults
        if of_runs := [f for f in faults if f.places[0] in panel.run_places and f.rows.any()]:
            panel = _with_earlier_runs(panel, series, origins[-1], of_runs)
            repaired = dataclasses.replace(assembled, panel=panel)
            remaining = _faults(repaired, series, origins[-1], profiles)
        for fault in remaining:
            fault.mark(faulty[series])
        for touched, text in _problems(panel, series, origins, faults, profiles, history):
            findings.problem(about(panel.names[series]) + text)
            degraded[own] |= touched
    return without_cells(panel, faulty), degraded


def to_learn_from(panel: Panel, old: PanelPlan, profile: Profile, findings: Findings) -> Panel:
    """The panel of an update, without the values that the old forecaster's profile shows wrong.

    Raises:
        InputError: Most of a column is wrong, so it is in another unit.
    """
    plan = panel.plan
    profiles = dict(zip(old.series, profile.columns, strict=True))
    faulty = np.zeros(panel.values.shape, bool)
    for series, name in enumerate(panel.names):
        values = _as_known(panel, series, len(panel.time) - 1 - panel.horizon)
        none = np.zeros(values.shape, bool)
        for fault in find_faults(plan, values, none, profiles.get(name, {}), to_learn_from=True):
            given = np.isfinite(values[:, fault.places[0]])
            rows = np.flatnonzero(fault.rows & given)
            if 2 * len(rows) > given.sum():
                raise InputError(
                    f"{about(name)}Most of {fault.name} {fault.reason} Convert it to the unit of "
                    "training, or run a new experiment."
                )
            fault.mark(faulty[series])
            findings.problem(
                f"{about(name)}{fault.name} is left out in {len(rows):,} steps between "
                f"{plan.stamp(panel.time[rows[0]])} and {plan.stamp(panel.time[rows[-1]])}: it "
                f"{fault.reason}"
            )
    return without_cells(panel, faulty)


def _faults(
    assembled: Assembled, series: int, origin: int, profiles: Mapping[str, ColumnProfile]
) -> list[Fault]:
    """Those that reading the file has found, and those that the profiles show."""
    panel = assembled.panel
    values = _as_known(panel, series, origin)
    if not panel.plan.config.past_target:  # so it must not change the forecast in this way either
        values[:, 0] = np.nan
    impossible = assembled.impossible[series, : len(values)] > 0
    stuck = [
        Fault(column.name, [place], assembled.stuck[series, : len(values), place], STUCK)
        for place, column in enumerate(panel.plan.columns)
    ]
    faults = stuck + find_faults(panel.plan, values, impossible, profiles)
    for number, fault in enumerate(faults):
        # A frozen logger's first value was measured, but a flat forecast's may be a code too.
        if fault.reason == STUCK and fault.places[0] in panel.plan.column_indices("ahead"):
            faults[number] = fault._replace(rows=fault.rows | np.append(fault.rows[1:], False))
    return faults


def _as_known(panel: Panel, series: int, origin: int) -> Floats:
    """(rows, columns): the rows up to ``origin``, and the horizon with what is known ahead."""
    values = panel.values[series, : origin + 1 + panel.horizon].astype(float)
    values[:, 0] = panel.target[series, : len(values)]  # a plant that is down may report anything
    values[origin + 1 :] = np.nan
    if ahead := panel.plan.column_indices("ahead"):
        leads = np.arange(1, panel.horizon + 1)
        values[origin + 1 :, ahead] = panel.known_ahead(series, np.array([origin]), leads)
    return values


def _problems(
    panel: Panel,
    series: int,
    origins: Array,
    faults: list[Fault],
    profiles: Mapping[str, ColumnProfile],
    history: int,
) -> Iterator[tuple[Array, str]]:
    """At most one for each column: which of the ``origins`` it touches, and its text."""
    plan = panel.plan
    inputs = {*plan.column_indices("past"), *plan.column_indices("ahead")}
    if plan.config.past_target:
        inputs.add(0)
    for fault in faults:
        touched = _touched(panel, fault, origins, history)
        if touched.any() and inputs.issuperset(fault.places):
            inputs -= set(fault.places)
            first_read = origins[touched][0] - max(history, plan.config.fill_limit + 1)
            start, end = next(spell for spell in spells(fault.rows) if spell[1] > first_read)
            spell = f"from {plan.stamp(panel.time[start])} to {plan.stamp(panel.time[end - 1])}"
            yield touched, f"{fault.name} is left out {spell}: it {fault.reason}"
    for place in sorted(inputs - set(plan.column_indices("ahead"))):
        name = plan.columns[place].name
        usually_missing = profiles[name].missing if name in profiles else 0.0
        touched, text = _gaps(panel, series, place, origins, history, usually_missing)
        if touched.any():
            yield touched, f"{name}, up to {plan.stamp(panel.time[origins[touched][0]])}, {text}"


def _touched(panel: Panel, fault: Fault, origins: Array, history: int) -> Array:
    """Which forecasts read more faulty rows than a gap that is simply filled, or a coming one."""
    plan = panel.plan
    fill_limit = plan.config.fill_limit
    touched = trailing_count(fault.rows, max(history, fill_limit + 1))[origins] > fill_limit
    if plan.columns[fault.places[0]].role == "ahead":
        coming = fault.rows[origins[:, None] + plan.leads] & panel.delivered(origins)
        touched |= coming.any(axis=1)
    return np.asarray(touched)


def _gaps(
    panel: Panel, series: int, place: int, origins: Array, history: int, usually_missing: float
) -> tuple[Array, str]:
    """Which forecasts lack much of a measured column, and the words for the first of them."""
    lacking = np.isnan(panel.values[series, :, place])
    if panel.availability is not None:
        lacking &= ~(panel.availability[series] < 1)
    too_old = panel.plan.config.fill_limit + 1
    is_late = (trailing_count(lacking, too_old)[origins] == too_old) & (place > 0)
    window = max(history, _RECENT_STEPS)
    steps = np.minimum(window, origins + 1)
    counts = trailing_count(lacking, window)[origins]
    touched = is_late | (counts / steps > (1 + usually_missing) / 2)
    first = touched.argmax()
    if is_late[first]:
        return touched, "has no recent value, so an estimate stands in."
    return touched, f"is missing in {counts[first]} of the last {steps[first]} steps."


def _with_earlier_runs(panel: Panel, series: int, origin: int, faults: list[Fault]) -> Panel:
    """The panel in which each faulty value of a weather run gives way to that of the run before."""
    assert panel.runs is not None
    shape = (len(panel.names), *panel.runs.values.shape[1:])
    vintages = np.broadcast_to(panel.runs.values, shape).copy()
    values = panel.values.copy(order="K")
    known = _as_known(panel, series, origin)
    for fault in faults:
        rows = np.flatnonzero(fault.rows)
        for place in fault.places:
            column = panel.run_places.index(place)
            newest_first = pd.DataFrame(vintages[series, rows, :, column])
            earlier = newest_first.mask(newest_first == known[rows, place, None]).bfill(axis=1)
            vintages[series, rows, :, column] = earlier
            values[series, rows, place] = earlier[0]
    runs = Runs(values=vintages, known_from=np.broadcast_to(panel.runs.known_from, shape[:3]))
    return dataclasses.replace(panel, values=values, runs=runs)


def without_cells(panel: Panel, cells: Array) -> Panel:
    """The panel with these (series, rows, columns) missing, in every weather run too."""
    if not cells.any():
        return panel
    values = panel.values.copy(order="K")
    values[cells] = np.nan
    runs = panel.runs
    if runs and cells[:, :, panel.run_places].any():
        vintages = np.where(cells[:, :, None, panel.run_places], np.float32("nan"), runs.values)
        known_from = np.broadcast_to(runs.known_from, vintages.shape[:3])
        runs = Runs(values=vintages, known_from=known_from)
    target = np.where(cells[:, :, 0], np.nan, panel.target)
    return dataclasses.replace(panel, target=target, values=values, runs=runs)
