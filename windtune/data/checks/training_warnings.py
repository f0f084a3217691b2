"""Warnings about training data that would leak the future into a model, or mislead it."""

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.checks.curtailment import idle_stretches
from windtune.data.clock import DAY
from windtune.data.panel import Panel
from windtune.io.durations import duration

_NEARLY_EQUAL = 0.98
_EQUAL = 0.9995  # a published load forecast comes to 0.995, and only a copy nearer
_NOISE_PERSISTS = 0.5  # a sensor's errors come and go, and a forecast's last for hours
# The share of a target's innovations that a column explains: at most 0.18 for the real forecasts of
# GEFCom2014, Horns Rev and Elia, and from 0.77 up for two turbines' anemometers, however smoothed.
_EXPLAINS_INNOVATIONS = 0.7
# A load has a daily cycle, and a forecaster knows the holidays that its past cannot tell.
_DAILY_CYCLE, _EXPLAINS_ALL = 0.6, 0.95
_STEPS_BACK, _STEPS_ON = 6, 3  # enough to undo a running mean, centred or trailing
_LONGEST_STEP_TO_JUDGE = 3 * 3600  # means over longer steps are well forecast, changes and all
_ROWS_TO_JUDGE = (100, 20_000)
# So many steps, at least half of which change, do not recur by chance at one and the same distance.
_RUN_STEPS = 12
_COPIED_SHARE = 0.2  # of a period; less would hardly move its score


def _correlation(first: Array, second: Array) -> float:
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < _ROWS_TO_JUDGE[0] // 10 or not np.ptp(first[both]) or not np.ptp(second[both]):
        return 0.0
    return float(np.corrcoef(first[both], second[both])[0, 1])


def _earlier(values: Array, steps: int) -> Array:
    return pd.Series(values).shift(steps).to_numpy()


def _has_daily_cycle(target: Array, day: int) -> bool:
    """Whether it changes as it did a day before. A wind's level may last as long, but not that."""
    changes = target - _earlier(target, max(day // 8, 1))
    return _correlation(changes, _earlier(changes, day)) > _DAILY_CYCLE


def _is_a_noisy_copy(values: Array, target: Array, day: int) -> bool:
    """Whether they are nearly equal apart from the daily cycle, with errors that do not last."""
    ours, theirs = (part - _earlier(part, day) for part in (values, target))
    if abs(level := _correlation(ours, theirs)) <= _NEARLY_EQUAL:
        return False
    errors = theirs / np.nanstd(theirs) - level * ours / np.nanstd(ours)
    return _correlation(errors, _earlier(errors, 1)) < _NOISE_PERSISTS


def _innovations_explained(values: Array, target: Array, day: int) -> float:
    """The partial R² of ``values`` for the target, given the target's own past.

    A forecast gets the level and the daily cycle right, and not the gusts of each step. This is
    the partial R² of the column's nearby steps, beside the target's earlier steps and days.
    """
    both = np.isfinite(values) & np.isfinite(target)
    if both.sum() < _ROWS_TO_JUDGE[0]:
        return 0.0
    # Matching quantiles undoes the power curve, which is possible between rest and full power.
    low, high = np.quantile(target[both], [0.02, 0.98])
    free = np.abs(target - (low + high) / 2) < 0.47 * (high - low)
    levels = np.linspace(0, 1, 101)
    own, wind = (np.quantile(part[both], levels) for part in (target, values))
    curve = wind if _correlation(values, target) > 0 else wind[::-1]
    undone = np.interp(target, own, curve)
    cycles = [day, 7 * day] if len(target) > 28 * day else [day]
    lags = [*range(1, _STEPS_BACK + 1), *(cycle + n for cycle in cycles for n in (0, 1))]
    past = [np.ones(len(target)), *(_earlier(undone, lag) for lag in lags)]
    nearby = [_earlier(values, lag) for lag in range(-_STEPS_ON, _STEPS_BACK + 1)]
    table = np.column_stack([undone, *past, *nearby])
    usable = np.isfinite(table).all(axis=1) & (pd.Series(free).rolling(3).sum() == 3).to_numpy()
    if usable.sum() < _ROWS_TO_JUDGE[0]:
        return 0.0

    def variance_left(count: int) -> float:
        x, y = table[usable, 1 : 1 + count], table[usable, 0]
        return float(np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2)) / (len(y) - count)

    before = variance_left(len(past))
    return 1 - variance_left(len(past) + len(nearby)) / before if before > 0 else 0.0


def measured_as_known_ahead(panel: Panel, rows: int) -> list[str]:
    """A warning for each known-ahead column that follows the target too well to be a forecast.

    It looks at the last of the first ``rows`` rows, in the series that has most targets there.
    """
    plan, span = panel.plan, slice(max(rows - _ROWS_TO_JUDGE[1], 0), rows)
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
    found, day = [], max(DAY // plan.step, 1)
    is_cyclic = _has_daily_cycle(target, day)
    too_much = _EXPLAINS_ALL if is_cyclic else _EXPLAINS_INNOVATIONS
    for name, values in inputs.items():
        level = _correlation(values, target)
        if abs(level) > _EQUAL or _is_a_noisy_copy(values, target, day):
            sign = f"all but equals the target (r = {level:.3f})"
        elif plan.step > _LONGEST_STEP_TO_JUDGE:
            continue
        elif (share := _innovations_explained(values, target, day)) > too_much:
            sign = (
                "follows the target from step to step, as no forecast does: it explains "
                f"{share:.0%} of what the target's own past cannot"
            )
        else:
            continue
        found.append(
            f"The known-ahead column {name} {sign}. If it is measured and not forecast, the "
            "scores are too good."
        )
    return found


def _copied_runs(target: Array, start: int, end: int) -> tuple[float, int]:
    """The share of the rows from ``start`` to ``end`` that copy ones before, and how far back."""
    values = pd.Series(target[:end])
    changes = (values.diff().abs() > 0).rolling(_RUN_STEPS).sum()
    # Each row's key stands for the run of values that ends at it. The sums wrap around.
    hashes, sums = pd.util.hash_array(target[:end]), np.zeros(end, np.uint64)
    for back in range(_RUN_STEPS):
        sums += np.roll(hashes, back) * np.uint64(2 * back + 1)
    keys = pd.Series(sums)[changes >= _RUN_STEPS // 2]
    rows = keys.index.to_series()
    later, first = rows[rows >= start], rows.groupby(keys).transform("min")
    distances = (later - first[later.index])[first < start].value_counts()
    return (distances.iloc[0] / len(later), distances.index[0]) if len(distances) else (0.0, 0)


def copied_periods(panel: Panel, starts: tuple[int, int]) -> list[str]:
    """A warning for each scored period whose targets are a copy of earlier ones.

    Files are sometimes padded with a repeated year. It looks at the series that has most targets.
    """
    plan, found = panel.plan, []
    target = panel.target[np.isfinite(panel.target).sum(axis=1).argmax()]
    for period, (start, end) in {"validation": starts, "test": (starts[1], len(target))}.items():
        share, distance = _copied_runs(target, start, end)
        if share > _COPIED_SHARE:
            found.append(
                f"In the {period} period, {plan.target.name} largely repeats its values of "
                f"{duration(int(distance) * plan.step)} before. The models learn from those, so "
                "the scores are too good. Leave the copy out with data.end."
            )
    return found


def unmarked_curtailment(panel: Panel) -> list[str]:
    """A warning if there is no availability, and the plant stood still in good measured wind."""
    plan = panel.plan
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
        f"in {len(stretches)} stretches; the longest begins at {plan.stamp(panel.time[start])}"
        f"{f' in {name!r}' if name else ''}. If those are outages or curtailment, name a column "
        "that marks them in data.available."
    ]
