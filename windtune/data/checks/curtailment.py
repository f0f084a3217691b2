"""Finds stretches of good wind and no power: curtailment, faults and maintenance."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.source_tables import longest
from windtune.data.findings import Findings
from windtune.io import Table
from windtune.io.durations import duration
from windtune.io.table import stamp, step_of

_MIN_ROWS = 100  # fewer give no power curve
_SPEED_BINS = 20
_NO_POWER = 0.02  # of full power; an idle turbine reads a little above or below zero
_GOOD_POWER = 0.2  # of full power: what the plant usually gives in a good wind, at least
_STORM_SHARE = 0.01  # the strongest winds, in which turbines shut down to protect themselves
_SHORTEST_SECONDS = 2 * 3600  # restarts and the untwisting of cables take less
_SHORTEST_ROWS = 3
_SAMPLE = 20_000  # rows, which are plenty to choose among the speeds


def note_standstills(
    tables: Mapping[str, Table], power: str, speeds: list[str], findings: Findings
) -> None:
    """Say if any series stood still in good wind, by the speed that follows the power best."""
    if not speeds:
        return
    model = longest(tables)
    step = step_of(model.time)
    sample = pd.DataFrame({name: model.numbers[name][:_SAMPLE] for name in (power, *speeds)})
    speed = str(sample.corr("spearman")[power][speeds].fillna(0).idxmax())
    stretches = [
        (end - start, int(table.time[start]), series)
        for series, table in tables.items()
        for start, end in idle_stretches(table.numbers[power], table.numbers[speed], step)
    ]
    if not stretches:
        return
    share = sum(rows for rows, _, _ in stretches) / sum(len(own.time) for own in tables.values())
    rows, start, series = max(stretches)
    where = f" in {series!r}" if series else ""
    findings.note(
        f"{power}: good wind ({speed}) and no power in {share:.1%} of the rows. The longest "
        f"stretch, from {stamp(start, model.zone)}{where}, is {duration(rows * step)}. If that is "
        "curtailment or an outage, name a column that marks it in data.available."
    )


def idle_stretches(power: Array, speed: Array, step: int) -> list[tuple[int, int]]:
    """Where the plant stood still for hours in a wind that usually makes it produce.

    A good wind is judged from the data's own power curve, so the units do not matter. A stretch
    runs from the first such row to the last of one standstill, over any lull or gap within it.

    Args:
        power: The plant's output, with NaN where it is missing.
        speed: The wind speed at the same rows.
        step: The seconds from one row to the next.

    Returns:
        The first row of each stretch, and the row after its last.
    """
    known = np.isfinite(power) & np.isfinite(speed)
    if known.sum() < _MIN_ROWS:
        return []
    every = known.sum() // 100_000 + 1  # a sample draws the curve as well
    some_power = power[known][::every]
    some_speed = speed[known][::every]
    full = float(np.quantile(some_power, 0.99))
    if full <= 0:
        return []
    low, high = _good_wind(some_power / full, some_speed)
    idle = np.flatnonzero((power <= _NO_POWER * full) & (speed >= low) & (speed <= high))
    if not len(idle):
        return []
    standstill = np.cumsum(power > _NO_POWER * full)[idle]
    stretches = np.split(idle, np.flatnonzero(np.diff(standstill)) + 1)
    fewest = max(_SHORTEST_ROWS, _SHORTEST_SECONDS / max(step, 1))
    return [(int(rows[0]), int(rows[-1]) + 1) for rows in stretches if len(rows) >= fewest]


def _good_wind(share: Array, speed: Array) -> tuple[float, float]:
    """The speeds between which the plant usually gives a good share of its power."""
    order = np.argsort(speed)
    share = share[order]
    speed = speed[order]
    bins = np.array_split(np.arange(len(speed)), _SPEED_BINS)
    good = [rows for rows in bins if np.median(share[rows]) >= _GOOD_POWER]
    if not good:
        return np.inf, np.inf
    # Above the strongest wind in which it is seen to produce, a standstill is a storm's.
    producing = speed[share >= _GOOD_POWER]
    return float(speed[good[0][0]]), float(np.quantile(producing, 1 - _STORM_SHARE))
