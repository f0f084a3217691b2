"""Checks of a panel that is to be learned from."""

import numpy as np

from windtune.data.building.learnable import MIN_TO_UPDATE
from windtune.data.building.source_tables import about
from windtune.data.building.to_panel import Assembled
from windtune.data.findings import Findings
from windtune.data.panel import Panel
from windtune.errors import InputError
from windtune.io.durations import duration

_MANY_LOST = 0.02  # of the forecasts; a few at the weather's start and end are always lost


def check_training(
    assembled: Assembled, test_start: int, findings: Findings
) -> list[tuple[str, int]]:
    """Check an experiment's panel, whose test period begins at the row ``test_start``.

    Returns:
        What each step of assembling did, and to how many rows or values.

    Raises:
        InputError: A time of issue is not on the grid.
    """
    panel = assembled.panel
    plan = panel.plan
    _check_issue_times(panel)
    _note_untested_series(panel, test_start, findings)
    unmeasured = int(np.isnan(panel.values[:, :, 0]).sum())
    unavailable = int(np.isnan(panel.target).sum()) - unmeasured
    directions = sum(column.kind == "direction" for column in plan.columns)
    return [
        (f"Rows on the grid of {duration(plan.step)}", panel.target.size),
        *_count_impossible(assembled, findings),
        ("Grid rows without a measured target", unmeasured),
        ("Rows with too little of the plant available", unavailable),
        ("Directions turned into sine and cosine", directions),
        ("Pairs of wind components", len(plan.components)),
        *_count_lost_cases(panel, findings),
    ]


def check_update(assembled: Assembled, findings: Findings) -> None:
    """Refuse a panel that is too short to update a forecaster with."""
    panel = assembled.panel
    most = np.bincount(panel.scorable(panel.issuable).series).max(initial=0)
    if most >= MIN_TO_UPDATE:
        return
    text = (
        f"Too few rows: there are {most} forecasts to learn from, and {MIN_TO_UPDATE} are needed. "
        "Give the whole history."
    )
    if impossible := assembled.impossible[:, :, 0].sum():
        name = panel.plan.target.name
        text += f" {impossible:,} values of {name} are impossible: is its unit another?"
    raise InputError(text)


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
    is_tested = np.isfinite(panel.target[:, test_start:]).any(axis=1)
    ended = [name for name, tested in zip(panel.names, is_tested, strict=True) if not tested]
    if ended and is_tested.any():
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
    if not panel.plan.places("ahead"):
        return []
    due = int((panel.has_recent_target & panel.scheduled)[:, : -panel.horizon].sum())
    lost = due - len(panel.at_issue_times(panel.issuable))
    if lost > max(_MANY_LOST * due, 2 * len(panel.names)):
        findings.problem(
            f"{lost / due:.0%} of the forecasts are left out, since a known-ahead value is missing "
            "or no weather run that was known reaches their last lead."
        )
    return [("Forecasts without all their known-ahead values, left out", lost)]
