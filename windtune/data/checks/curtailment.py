"""Finds rows in which the plant gave less than its wind allowed: standstills and curtailment.

They are judged by the plant's own power curve, from measured wind, so no unit or turbine type need
be known. Unlike stuck values they were measured, so they are always scored. Whether a model should
learn from them differs by site, and the setting ``clean`` lets the search decide. A forecaster
keeps the curve, and judges its recent history by it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pydantic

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


class MeasuredCurve(pydantic.BaseModel, frozen=True):
    """What one series gives in the wind that was measured. Power is a share of ``full``.

    Attributes:
        usual, by_scatter: At each of the ``speeds``, the curve and the lower end of its scatter.
        storm: The speed above which the plant may stop to protect itself.
    """

    full: float
    storm: float
    speeds: list[float]
    usual: list[float]
    by_scatter: list[float]

    @classmethod
    def fit(cls, power: Array, speed: Array) -> Self | None:
        """From rows that may have gaps. None if they are too few, or the plant never ran."""
        known = np.isfinite(power) & np.isfinite(speed)
        power = power[known]
        speed = speed[known]
        full = peak_of(power)
        is_good = power > _GOOD_POWER * full
        if len(power) < _MIN_ROWS or not is_good.any():
            return None
        every = len(power) // _MAX_ROWS + 1
        rows = pd.DataFrame({"share": power[::every] / full, "speed": speed[::every]})
        width = peak_of(speed) / _BINS or 1.0
        bins = rows.groupby(np.minimum(rows["speed"] // width, _BINS))
        is_filled = (bins.size() >= _MIN_ROWS_IN_A_BIN).to_numpy()
        if not is_filled.any():
            return None
        # More wind never gives less, though the strongest winds are the most often curtailed.
        usual = np.maximum.accumulate(bins["share"].quantile(_CURVE).to_numpy()[is_filled])
        top = np.maximum.accumulate(bins["share"].quantile(_TOP).to_numpy()[is_filled])
        return cls(
            full=full,
            storm=float(np.quantile(speed[is_good], _STORM)),
            speeds=bins["speed"].median().to_numpy()[is_filled].tolist(),
            usual=usual.tolist(),
            by_scatter=(usual - _SPREADS_BELOW * (top - usual)).tolist(),
        )

    def held_back(self, power: Array, speed: Array, step: int) -> tuple[Array, Array]:
        """Which rows are a standstill, and which are curtailed. They are ``step`` seconds apart."""
        share = power / self.full
        usual = np.interp(speed, self.speeds, self.usual)
        by_scatter = np.interp(speed, self.speeds, self.by_scatter)
        by_wind = np.interp(_OF_THE_WIND * speed, self.speeds, self.usual)
        least = np.minimum(by_scatter, by_wind) - _MARGIN
        shortest = max(_SHORTEST_ROWS, _SHORTEST_SECONDS / max(step, 1))

        produces = share > _NO_POWER
        curtailed = np.zeros(len(power), bool)
        for start, end in stretches(produces & (share < least)):
            curtailed[start:end] = end - start >= shortest

        is_measured = np.isfinite(power)
        is_good_wind = (usual >= _GOOD_POWER) & (least > -_MARGIN) & (speed <= self.storm)
        should_produce = is_measured & is_good_wind
        standstill = np.zeros(len(power), bool)
        for start, end in stretches(~produces):
            if end - start < shortest:
                continue
            idle = start + np.flatnonzero(should_produce[start:end])
            if len(idle) >= shortest:
                standstill[idle[0] : idle[-1] + 1] = True
        return standstill & is_measured, curtailed


class MeasuredCurves(pydantic.BaseModel, frozen=True):
    """Those of a panel's series.

    Attributes:
        speed: The place of the measured wind among the plan's columns.
    """

    speed: int
    curves: list[MeasuredCurve | None]

    @classmethod
    def fit(cls, panel: Panel, rows: int | None = None) -> Self | None:
        """From the first ``rows`` rows, or all. None if the target follows no measured wind."""
        target = panel.target[:, :rows]
        values = panel.values[:, :rows]
        fullest = int(np.isfinite(target).sum(axis=1).argmax())
        places = _measured_speeds(panel.plan)
        best = _best_speed(target[fullest], [values[fullest, :, place] for place in places])
        if best is None:
            return None
        speeds = values[:, :, places[best]]
        return cls(speed=places[best], curves=list(map(MeasuredCurve.fit, target, speeds)))

    def held_back(self, panel: Panel, series: int, rows: slice) -> tuple[Array, Array]:
        """`MeasuredCurve.held_back` for some rows of one series. No other row has any effect."""
        power = panel.target[series, rows]
        speed = panel.values[series, rows, self.speed]
        return _held_back(self.curves[series], power, speed, panel.plan.step)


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
    curves = MeasuredCurves.fit(panel, rows)
    if curves is None:
        return SuspectRows(standstill, curtailed, None)
    for series in range(len(panel.names)):
        found = curves.held_back(panel, series, slice(rows))
        standstill[series, :rows] = found[0]
        curtailed[series, :rows] = found[1]
    return SuspectRows(standstill, curtailed, curves.speed)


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
    kinds = (f"no power in good wind ({speeds[best]})", "far less than the power curve")
    said = [
        f"{kind} in {_percent(share)}" for kind, share in zip(kinds, shares, strict=True) if share
    ]
    length, start, series = max(found)
    where = f" in {series!r}" if series else ""
    findings.note(
        f"{power}: {', and '.join(said)} of the rows. The longest stretch, from "
        f"{stamp(start, model.zone)}{where}, is {duration(length * step)}. The hyperparameter "
        "clean can leave such rows out of training. If a column marks them, name it in "
        "data.available."
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "under 0.1%"


def held_back(power: Array, speed: Array, step: int) -> tuple[Array, Array]:
    """Which of one series' rows are a standstill, and which are curtailed, by their own curve.

    Args:
        power: The plant's output, with NaN where it is missing.
        speed: The wind speed at the same rows.
        step: The seconds from one row to the next.
    """
    return _held_back(MeasuredCurve.fit(power, speed), power, speed, step)


def _held_back(
    curve: MeasuredCurve | None, power: Array, speed: Array, step: int
) -> tuple[Array, Array]:
    if curve is None:
        return np.zeros(len(power), bool), np.zeros(len(power), bool)
    return curve.held_back(power, speed, step)


def _measured_speeds(plan: PanelPlan) -> list[int]:
    if plan.target.kind == "speed":
        return []
    columns = {place: plan.columns[place] for place in plan.column_indices("past")}
    return [place for place, own in columns.items() if own.kind == "speed" and not own.from_weather]


def _best_speed(power: Array, speeds: list[Array]) -> int | None:
    """Which of the speeds the power follows best, if it follows any."""
    if not speeds:
        return None
    every = len(power) // _MAX_ROWS + 1
    ranks = pd.DataFrame(np.column_stack([power, *speeds])[::every]).rank()
    correlations = ranks.corr()[0].fillna(0).to_numpy()[1:]
    if not np.any(correlations >= _MIN_CORRELATION):
        return None
    return int(correlations.argmax())
