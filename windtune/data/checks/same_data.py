"""Compares a stored dataset with what its plan makes of the user's files now."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.to_panel import Assembled
from windtune.data.clock import wall_clock
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel

# Of the values. Other rules of cleaning lose or keep a few, and a user who edits a file many.
_MAX_OTHER_GAPS = 0.01
_ROUNDING = 1e-4  # of a column's largest value, which may have been scaled and unscaled again


def has_same_values(stored: Dataset, replayed: Assembled) -> bool:
    """Whether the values are equal.

    Unless the dataset `Dataset.replays_exactly`, they may differ by rounding, in a few gaps, in
    values that are now seen to be stuck, and in an hour that the local clock repeats.
    """
    old = stored.panel
    new = replayed.panel
    if not np.array_equal(old.time, new.time) or (old.runs is None) != (new.runs is None):
        return False
    if stored.replays_exactly:
        pairs = zip(_arrays(old), _arrays(new), strict=True)
        return all(np.array_equal(before, now, equal_nan=True) for before, now in pairs)

    local = wall_clock(old.time, old.plan.clock)
    repeated = pd.Series(local).duplicated(keep=False).to_numpy()
    for place, column in enumerate(old.plan.columns):
        compared = ~(repeated | replayed.stuck[:, :, place])
        before, now = (panel.values[:, :, place][compared] for panel in (old, new))
        if not _are_close(before, now, is_direction=column.kind == "direction"):
            return False
    for before, now in ((old.availability, new.availability), (old.size, new.size)):
        if before is not None and now is not None and not _are_close(before, now):
            return False

    cases = stored.split.test.union(stored.split.known).thinned(10_000)
    for place in old.run_places:
        column = old.plan.columns[place]
        before, now = (panel.published(cases, [column.name]) for panel in (old, new))
        if not _are_close(before, now, is_direction=column.kind == "direction"):
            return False
    return True


def _arrays(panel: Panel) -> Iterator[Array]:
    yield panel.values
    yield from (array for array in (panel.availability, panel.size) if array is not None)
    if panel.runs:
        yield panel.runs.values
        yield panel.runs.known_from


def _are_close(before: Array, now: Array, *, is_direction: bool = False) -> bool:
    if np.sum(np.isnan(before) != np.isnan(now)) > max(_MAX_OTHER_GAPS * before.size, 1):
        return False
    both = np.isfinite(before) & np.isfinite(now)
    differences = now[both] - before[both]
    if is_direction:
        differences = (differences + 180) % 360 - 180
    return bool(np.all(np.abs(differences) <= _ROUNDING * np.abs(before[both]).max(initial=0)))
