"""Weather whose step is coarser than the grid's, throughout or only at its later leads."""

import dataclasses

import numpy as np

from windtune.arrays import Array
from windtune.data.weather import check_size
from windtune.io import Table
from windtune.io.table import step_of

_LONGEST_STEP = 6 * 3600  # the coarsest output of weather models within ten days


def lead_step(issued: Array, lead: Array) -> int:
    """The usual distance between a table's leads, or between its times if it has one lead."""
    return max(step_of(np.unique(lead)) or step_of(np.unique(issued + lead)), 1)


def runs_on_grid(
    time: Array, issued: Array, lead: Array, values: Array, directions: list[bool]
) -> tuple[Array, Array, Array]:
    """Each run's values at all the grid's stamps ``time`` that it reaches.

    They are interpolated within the run, so nothing is used before it is known. A run's last
    value holds for the usual distance between leads.

    Args:
        issued, lead, values: For each row of a table of runs; ``values`` is (rows, columns).
        directions: Which columns are in degrees, and so are interpolated on the circle.

    Returns:
        The same three, with a row for each run and stamp.
    """
    lasts = lead_step(issued, lead)
    leads = np.unique(lead)
    longest_gap = max(_LONGEST_STEP, np.diff(leads).max(initial=0))
    # One rising key orders all rows by run and lead, with a wide gap between runs.
    runs, run = np.unique(issued, return_inverse=True)
    width = int(np.ptp(leads) + lasts + 2 * longest_gap)
    keys, rows = np.unique(run * width + lead, return_index=True)

    first = np.searchsorted(time, runs + leads[0])
    counts = np.searchsorted(time, runs + leads[-1] + lasts) - first
    check_size(int(counts.sum()) * values.shape[1])
    of_run = np.repeat(np.arange(len(runs)), counts)
    places = first[of_run] + _counting_up(counts)
    new_lead = time[places] - runs[of_run]
    wanted = of_run * width + new_lead
    columns = [
        _interpolated(keys, column[rows], wanted, longest_gap, lasts, is_direction=is_direction)
        for column, is_direction in zip(values.T, directions, strict=True)
    ]
    return runs[of_run], new_lead, np.column_stack(columns)


def _interpolated(
    keys: Array, values: Array, wanted: Array, longest_gap: int, lasts: int, *, is_direction: bool
) -> Array:
    keys = keys[np.isfinite(values)]
    values = values[np.isfinite(values)]
    if not len(keys):
        return np.full(len(wanted), np.nan)
    before = np.maximum(np.searchsorted(keys, wanted, side="right") - 1, 0)
    after = np.minimum(before + 1, len(keys) - 1)
    since = wanted - keys[before]
    gap = keys[after] - keys[before]
    between = (gap > 0) & (gap <= longest_gap)
    change = values[after] - values[before]
    if is_direction:
        change = (change + 180) % 360 - 180
    found = values[before] + np.where(between, change * since / np.maximum(gap, 1), 0)
    return np.where((since >= 0) & (between | (since < lasts)), found, np.nan)


def with_coarse_values_held(table: Table, step: int) -> Table:
    """A table with one row for each time, at every ``step`` where its values come less often.

    That is a 3-hourly model's columns beside an hourly one's, or rows that thin out. A value holds
    until the next is due. A lone gap is no coarser step, and stays.
    """
    if table.lead is not None or not 0 < step < _LONGEST_STEP:
        return table
    held = {name: _held(table.time, values, step) for name, values in table.numbers.items()}
    if not any(len(time) for time, _ in held.values()):
        return table
    time = np.unique(np.concatenate([table.time, *(added for added, _ in held.values())]))
    numbers = {name: np.full(len(time), np.nan) for name in held}
    for name, (added, values) in held.items():
        numbers[name][np.searchsorted(time, table.time)] = table.numbers[name]
        numbers[name][np.searchsorted(time, added)] = values
    return dataclasses.replace(table, time=time, numbers=numbers, labels={}, written={})


def _held(time: Array, values: Array, step: int) -> tuple[Array, Array]:
    """The stamps to add to one column, and their values."""
    time = time[np.isfinite(values)]
    values = values[np.isfinite(values)]
    gaps = np.diff(time)
    if len(gaps) < 2:
        return time[:0], values[:0]
    gaps = np.append(gaps, gaps[-1] if gaps[-1] == gaps[-2] else step)
    regular = (gaps == np.roll(gaps, 1)) | (gaps == np.append(gaps[1:], 0))
    counts = np.where(regular & (gaps <= _LONGEST_STEP), np.maximum(gaps // step - 1, 0), 0)
    row = np.repeat(np.arange(len(time)), counts)
    return time[row] + (1 + _counting_up(counts)) * step, values[row]


def _counting_up(counts: Array) -> Array:
    """The ranges of these lengths, one after the other.

    >>> _counting_up(np.array([2, 0, 3])).tolist()
    [0, 1, 0, 1, 2]
    """
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
