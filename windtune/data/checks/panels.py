"""Checks of a panel that is to be learned from."""

import numpy as np

from windtune.data.building.learnable import MIN_TO_UPDATE
from windtune.data.building.source_tables import Tables, about
from windtune.data.building.to_panel import Assembled
from windtune.data.checks.curtailment import note_held_back
from windtune.data.checks.tables import note_blanked
from windtune.data.checks.units import check_units
from windtune.data.findings import Findings
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.io.durations import duration

_MOSTLY = 20  # times as many as the rest, which then stands for nothing
_MANY_LOST = 0.02  # of the forecasts; a few at the weather's start and end are always lost


def check_training(
    assembled: Assembled, tables: Tables, starts: tuple[int, int], findings: Findings
) -> list[tuple[str, int]]:
    """Check an experiment's panel, whose validation and test begin at the rows ``starts``.

    Returns:
        What each step of assembling did, and to how many rows or values.

    Raises:
        InputError: A time of issue is not on the grid, or the wrong rows would be scored.
    """
    panel = assembled.panel
    plan = panel.plan
    _check_issue_times(panel)
    check_units(plan, tables)
    _check_periods(assembled, starts)
    _note_untested_series(panel, starts[1], findings)
    if not plan.availability and plan.target.kind != "speed":
        measured = [own for own in plan.columns if own.role == "past" and not own.from_weather]
        speeds = [column.name for column in measured if column.kind == "speed"]
        note_held_back(tables.data, plan.target.name, speeds, findings)
    for reason in plan.leaks:
        findings.problem(f"The result LEAKS, so its scores are no forecast's. {reason}")
    unmeasured = int(np.isnan(panel.values[:, :, 0]).sum())
    unavailable = int(np.isnan(panel.target).sum()) - unmeasured
    directions = sum(column.kind == "direction" for column in plan.columns)
    return [
        *_count_repeats(plan, tables, findings),
        (f"Rows on the grid of {duration(plan.step)}", panel.target.size),
        *_count_impossible(assembled, findings),
        ("Grid rows without a measured target", unmeasured),
        ("Rows with too little of the plant available", unavailable),
        ("Directions turned into sine and cosine", directions),
        ("Pairs of wind components", len(plan.components)),
        *_count_lost_cases(panel, findings),
    ]


def check_update(assembled: Assembled, tables: Tables, findings: Findings) -> None:
    """Refuse a panel that is too short to update a forecaster with, or is in another unit."""
    panel = assembled.panel
    check_units(panel.plan, tables)
    _count_repeats(panel.plan, tables, findings)
    most = np.bincount(panel.scorable(panel.complete_cases).series).max(initial=0)
    if most < MIN_TO_UPDATE:
        raise InputError(
            f"Too few rows: there are {most} forecasts to learn from, and {MIN_TO_UPDATE} are "
            "needed. Give the whole history."
        )


def _check_periods(assembled: Assembled, starts: tuple[int, int]) -> None:
    """Refuse a scored period that has hardly a measurement left."""
    panel = assembled.panel
    name = panel.plan.target.name
    first, second = starts
    for period, rows in {"validation": slice(first, second), "test": slice(second, None)}.items():
        target = panel.target[:, rows]
        if assembled.stuck[:, rows, 0].sum() > _MOSTLY * np.isfinite(target).sum():
            raise InputError(
                f"In the {period} period, nearly all values of {name} are stuck, or copies of "
                "earlier rows. Choose another split, or leave them out with data.end."
            )


def _count_repeats(plan: PanelPlan, tables: Tables, findings: Findings) -> list[tuple[str, int]]:
    used = [column.name for column in plan.columns]
    found = [own for own in tables.blanked if own.column in used and own.series in plan.series]
    return note_blanked(found, plan.clock, findings)


def _check_issue_times(panel: Panel) -> None:
    plan = panel.plan
    if not plan.config.issue_at:
        return
    on_grid = np.unique(plan.time_of_day(panel.issue_time))
    for text, time in zip(plan.config.issue_at, plan.config.issue_seconds, strict=True):
        nearest = on_grid[np.argmin(np.abs(on_grid - time))]
        if nearest != time:
            raise InputError(
                f"issue_at: {text} is not on the grid, whose step is {duration(plan.step)}. "
                f"The nearest time that is, is {nearest // 3600:02}:{nearest // 60 % 60:02}."
            )


def _note_untested_series(panel: Panel, test_start: int, findings: Findings) -> None:
    if panel.plan.newcomers:
        findings.note(
            f"{about(*panel.plan.newcomers)}Not in the test. Until `windtune update` finds enough "
            "data, `predict` serves it with the model of the series that is most like it."
        )
    is_tested = [np.isfinite(target[test_start:]).any() for target in panel.target]
    ended = [name for name, tested in zip(panel.names, is_tested, strict=True) if not tested]
    if ended and any(is_tested):
        findings.note(f"{about(*ended)}It has no value in the test period.")


def _count_impossible(assembled: Assembled, findings: Findings) -> list[tuple[str, int]]:
    steps = []
    counts = assembled.impossible.sum(axis=(0, 1)).tolist()
    for column, count in zip(assembled.panel.plan.columns, counts, strict=True):
        if count:
            steps.append((f"Impossible values of {column.name}, made missing", count))
            findings.note(f"{column.name}: {count:,} impossible values were made missing.")
    return steps


def _count_lost_cases(panel: Panel, findings: Findings) -> list[tuple[str, int]]:
    """How many forecasts are not scored for want of a known-ahead value."""
    if not panel.plan.column_indices("ahead"):
        return []
    due = int((panel.has_recent_target & panel.scheduled)[:, : -panel.horizon].sum())
    lost = due - len(panel.at_issue_times(panel.complete_cases))
    if lost > max(_MANY_LOST * due, 2 * len(panel.names)):
        text = (
            f"{lost / due:.0%} of the forecasts are left out, since a known-ahead value is missing"
        )
        if panel.runs:
            delays = {source.delay for source in panel.plan.config.sources.values() if source.delay}
            text += (
                ", or no weather run reaches their last lead once its delay of "
                f"{' or '.join(sorted(delays))} has passed. Check delay and horizon"
            )
        if lost > _MOSTLY * (due - lost):
            raise InputError(f"{text}.")
        findings.problem(f"{text}.")
    return [("Forecasts without all their known-ahead values, left out", lost)]
