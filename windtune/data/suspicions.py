"""Warnings about training data that would flatter a model or mislead it."""

import numpy as np

from windtune.data.columns import Array
from windtune.data.curtailment import idle_stretches
from windtune.data.panel import Panel
from windtune.data.reading.table import stamp

_ALL_BUT_EQUAL = 0.98
# A weather model gets the level of the wind right, and not its changes from one step to the next.
# On the GEFCom farms, changes of forecast wind and of power have a rank correlation of at most
# 0.4; with a turbine's own anemometer it is above 0.85.
_CHANGES_IN_STEP = 0.75
_LONGEST_STEP_TO_JUDGE = 3 * 3600  # means over longer steps are well forecast, changes and all
_ROWS_TO_JUDGE = (50, 20_000)


def _correlation(first: Array, second: Array) -> float:
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < _ROWS_TO_JUDGE[0] // 5 or not np.ptp(first[both]) or not np.ptp(second[both]):
        return 0.0
    return float(np.corrcoef(first[both], second[both])[0, 1])


def _correlation_of_changes(values: Array, target: Array) -> float:
    """By ranks, over the steps at which the target is neither at rest nor at its limit."""
    ours, theirs = np.diff(values), np.diff(target)
    low, high = np.nanquantile(target, [0.02, 0.98])
    level = (target[1:] + target[:-1]) / 2
    free = np.isfinite(ours) & (np.abs(level - (low + high) / 2) < 0.4 * (high - low))
    if free.sum() < _ROWS_TO_JUDGE[0] or np.mean(ours[free] == 0) > 0.5:
        return 0.0
    return _correlation(*(part[free].argsort().argsort() for part in (ours, theirs)))


def measured_as_known_ahead(panel: Panel, rows: int) -> list[str]:
    """A warning for each known-ahead column that follows the target too well to be a forecast.

    It looks at the last of the first ``rows`` rows, in the series that has most targets there.
    """
    plan, span = panel.preparation, slice(max(rows - _ROWS_TO_JUDGE[1], 0), rows)
    series = int(np.isfinite(panel.target[:, span]).sum(axis=1).argmax())
    target = panel.target[series, span]
    inputs = {
        repr(plan.columns[place].name): panel.values[series, span, place].astype(float)
        for place in plan.places("ahead")
        if place not in panel.run_places and plan.columns[place].kind != "direction"
    }
    for u, v in ((repr(u), repr(v)) for u, v in plan.components):
        if u in inputs and v in inputs:
            inputs[f"{u}, as a speed with {v},"] = np.hypot(inputs[u], inputs[v])
    found = []
    for name, values in inputs.items():
        if abs(level := _correlation(values, target)) > _ALL_BUT_EQUAL:
            sign = f"all but equals the target (r = {level:.3f})"
        elif plan.step > _LONGEST_STEP_TO_JUDGE or np.isnan(target).all():
            continue
        elif abs(changes := _correlation_of_changes(values, target)) > _CHANGES_IN_STEP:
            sign = f"follows the target from step to step (r = {changes:.2f}), as no forecast does"
        else:
            continue
        found.append(
            f"The known-ahead column {name} {sign}. If it is measured and not forecast, the "
            "scores are too good."
        )
    return found


def unmarked_curtailment(panel: Panel) -> list[str]:
    """A warning if there is no availability, and the plant stood still in good measured wind."""
    plan = panel.preparation
    speeds = [place for place in plan.places("past") if plan.columns[place].kind == "speed"]
    if plan.availability or plan.target.kind == "speed" or not speeds:
        return []
    stretches = [
        (end - start, start, name)
        for name, values in zip(panel.names, panel.values, strict=True)
        for start, end in idle_stretches(values[:, 0], values[:, speeds[0]], plan.step)
    ]
    if not stretches:
        return []
    _, start, name = max(stretches)
    return [
        f"{plan.target.name} is near zero in good wind for {sum(s[0] for s in stretches):,} rows, "
        f"in {len(stretches)} stretches; the longest begins at {stamp(panel.time[start])}"
        f"{f' in {name!r}' if name else ''}. If those are outages or curtailment, name a column "
        "that marks them in data.available."
    ]
