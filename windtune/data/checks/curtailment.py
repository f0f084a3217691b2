"""Finds rows in which the plant gave less than its wind allowed: standstills and curtailment.

They are judged by the plant's own power curve, from measured wind, so no unit or turbine type need
be known. Unlike stuck values they were measured, so they are always scored. Whether a model should
learn from them differs by site, and the setting ``clean`` lets the search decide.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.source_tables import longest
from windtune.data.cases import Cases
from windtune.data.cleaning import peak_of
from windtune.data.findings import Findings
from windtune.data.grid import stretches
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.io import Table
from windtune.io.durations import duration
from windtune.io.table import stamp, step_of

CLEAN_CHOICES = ("none", "standstills", "curtailment")
"""What `without_suspect_rows` can leave out. Each includes the one before."""

_MIN_ROWS = 100  # fewer give no power curve
_MAX_ROWS = 20_000  # a sample of so many draws the curve as well
_MIN_CORRELATION = 0.5  # of the ranks; below it, the target does not live on this wind
_BINS = 25
_MIN_ROWS_IN_A_BIN = 10

# The curve is a high quantile of each bin, which curtailment of most of its rows leaves in place.
_CURVE = 0.75
_TOP = 0.95
# A sound row lies no further below the curve than so many times the top's distance above it, which
# is 2.2 standard deviations below the mean of normal scatter.
_SPREADS_BELOW = 3
# Nor is it below the curve at this share of its wind, since icy or dense air shifts the curve.
_OF_THE_WIND = 0.85

# As shares of full power:
_MARGIN = 0.1  # one turbine of ten may be in service
_NO_POWER = 0.02  # an idle turbine reads a little above or below zero
_GOOD_POWER = 0.2  # what the plant gives in a good wind, at least

_STORM = 0.99  # the quantile of the winds with power, above which turbines protect themselves
_SHORTEST_SECONDS = 3600  # restarts and the untwisting of cables take less
_SHORTEST_ROWS = 3


@dataclass(frozen=True)
class SuspectRows:
    """The rows of a panel in which the plant was held back.

    Attributes:
        standstill: (series, rows), no power in a good wind, and any lull within such a stretch.
        curtailed: (series, rows), some power, but far below the curve.
        speed: The place of the measured wind among the plan's columns, if any was of use.
    """

    standstill: Array
    curtailed: Array
    speed: int | None

    @property
    def any(self) -> Array:
        """(series, rows), either of the two."""
        return self.standstill | self.curtailed


def has_power_curve(plan: PanelPlan) -> bool:
    """Whether there is a measured wind, and a target that it may drive."""
    return bool(_measured_speeds(plan))


def suspect_rows(panel: Panel, rows: int | None = None) -> SuspectRows:
    """Judge the first ``rows`` rows, or all. No later row has any effect, and none is suspect."""
    standstill = np.zeros(panel.target.shape, bool)
    curtailed = np.zeros(panel.target.shape, bool)
    target = panel.target[:, :rows]
    values = panel.values[:, :rows]
    fullest = int(np.isfinite(target).sum(axis=1).argmax())
    places = _measured_speeds(panel.plan)
    best = _best_speed(target[fullest], [values[fullest, :, place] for place in places])
    if best is None:
        return SuspectRows(standstill, curtailed, None)
    for series, power in enumerate(target):
        found = held_back(power, values[series, :, places[best]], panel.plan.step)
        standstill[series, :rows] = found[0]
        curtailed[series, :rows] = found[1]
    return SuspectRows(standstill, curtailed, places[best])


def without_suspect_rows(panel: Panel, cases: Cases, clean: str) -> Cases:
    """The ``cases`` without the targets that ``clean``, one of `CLEAN_CHOICES`, leaves out.

    Only the rows up to their last are judged. The inputs stay as they were, as in a real forecast.
    """
    if clean == "none":
        return cases
    found = suspect_rows(panel, cases.last_row + 1)
    suspect = found.standstill if clean == "standstills" else found.any
    cleaned = cases.masked(~suspect[cases.series[:, None], cases.rows])
    return cleaned[np.flatnonzero(cleaned.mask.any(axis=1))]


def note_held_back(
    tables: Mapping[str, Table], power: str, speeds: list[str], findings: Findings
) -> None:
    """Say how much of the time these series stood still or were curtailed, if any was."""
    model = longest(tables)
    step = step_of(model.time)
    best = _best_speed(model.numbers[power], [model.numbers[name] for name in speeds])
    if best is None:
        return
    counts = np.zeros(2)
    found = []
    for series, table in tables.items():
        standstill, curtailed = held_back(table.numbers[power], table.numbers[speeds[best]], step)
        counts += standstill.sum(), curtailed.sum()
        for start, end in stretches(standstill | curtailed):
            found.append((end - start, int(table.time[start]), series))
    if not found:
        return
    shares = counts / sum(len(table.time) for table in tables.values())
    length, start, series = max(found)
    where = f" in {series!r}" if series else ""
    findings.note(
        f"{power}: no power in good wind ({speeds[best]}) in {shares[0]:.1%} of the rows, and far "
        f"less than the power curve in {shares[1]:.1%}. The longest stretch, from "
        f"{stamp(start, model.zone)}{where}, is {duration(length * step)}. The search decides "
        "whether to learn from such rows. If a column marks them, name it in data.available."
    )


def held_back(power: Array, speed: Array, step: int) -> tuple[Array, Array]:
    """Which of one series' rows are a standstill, and which are curtailed.

    Args:
        power: The plant's output, with NaN where it is missing.
        speed: The wind speed at the same rows.
        step: The seconds from one row to the next.
    """
    standstill = np.zeros(len(power), bool)
    curtailed = np.zeros(len(power), bool)
    known = np.isfinite(power) & np.isfinite(speed)
    full = peak_of(power[known])
    if known.sum() < _MIN_ROWS or not np.any(power[known] > _GOOD_POWER * full):
        return standstill, curtailed
    share = power / full
    usual, least = _power_curve(share[known], speed[known], speed)
    shortest = max(_SHORTEST_ROWS, _SHORTEST_SECONDS / max(step, 1))

    produces = share > _NO_POWER
    for start, end in stretches(produces & (share < least)):
        curtailed[start:end] = end - start >= shortest

    storm = np.quantile(speed[known & (share > _GOOD_POWER)], _STORM)
    should_produce = known & (usual >= _GOOD_POWER) & (least > -_MARGIN) & (speed <= storm)
    for start, end in stretches(~produces):
        idle = start + np.flatnonzero(should_produce[start:end]) if end - start >= shortest else []
        if len(idle) >= shortest:
            standstill[idle[0] : idle[-1] + 1] = True
    return standstill & np.isfinite(power), curtailed


def _power_curve(share: Array, speed: Array, at: Array) -> tuple[Array, Array]:
    """For the speeds ``at``: the usual share of full power, and the least that is still sound."""
    every = len(share) // _MAX_ROWS + 1
    rows = pd.DataFrame({"share": share[::every], "speed": speed[::every]})
    width = peak_of(speed) / _BINS or 1.0
    bins = rows.groupby(np.minimum(rows["speed"] // width, _BINS))
    is_filled = (bins.size() >= _MIN_ROWS_IN_A_BIN).to_numpy()
    if not is_filled.any():
        return np.zeros(len(at)), np.full(len(at), -np.inf)
    speeds = bins["speed"].median().to_numpy()[is_filled]
    # More wind never gives less, though the strongest winds are the most often curtailed.
    curve = np.maximum.accumulate(bins["share"].quantile(_CURVE).to_numpy()[is_filled])
    top = np.maximum.accumulate(bins["share"].quantile(_TOP).to_numpy()[is_filled])
    by_scatter = np.interp(at, speeds, curve - _SPREADS_BELOW * (top - curve))
    by_wind = np.interp(_OF_THE_WIND * at, speeds, curve)
    return np.interp(at, speeds, curve), np.minimum(by_scatter, by_wind) - _MARGIN


def _measured_speeds(plan: PanelPlan) -> list[int]:
    if plan.target.kind == "speed":
        return []
    columns = {place: plan.columns[place] for place in plan.column_indices("past")}
    return [place for place, own in columns.items() if own.kind == "speed" and not own.from_weather]


def _best_speed(power: Array, speeds: list[Array]) -> int | None:
    """Which of the speeds the power follows best, if it follows any."""
    every = len(power) // _MAX_ROWS + 1
    ranks = pd.DataFrame(np.column_stack([power, *speeds])[::every]).rank()
    correlations = ranks.corr()[0].fillna(0).to_numpy()[1:]
    if not np.any(correlations >= _MIN_CORRELATION):
        return None
    return int(correlations.argmax())
