"""What a forecaster's inputs were like in training, so that it can tell when they go wrong."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.forecaster.serving.regression import Regression
from windtune.models.plain import Floats, PlainData

_EXTREME_SHARE = 0.002  # at each end, so that a few spikes do not widen a column's range
_PART_LOAD = (0.2, 0.8)  # of the peak; here the power curve is steep, and so pins the speed down
_MIN_AT_PART_LOAD = 12  # rows, for a median
# The ratio of the speed's quartiles at part load. An anemometer has 1.3, and a good forecast 1.5.
# A speed that scatters by the factor of knots cannot show its unit: sound weeks would be left out.
_MAX_SCATTER = 1.9


class Signal(NamedTuple):
    """A column, or the speed of two wind components. ``places`` are the columns that it is of."""

    name: str
    places: list[int]
    kind: str
    values: Floats


def signals(plan: PanelPlan, values: Floats) -> Iterator[Signal]:
    """From (rows, the plan's columns). The target is the first."""
    names = [column.name for column in plan.columns]
    for place, column in enumerate(plan.columns):
        is_component = any(column.name in pair for pair in plan.components)
        kind = "component" if is_component else column.kind
        yield Signal(column.name, [place], kind, values[:, place])
    for u, v in plan.components:
        places = [names.index(u), names.index(v)]
        yield Signal(f"{u} with {v}", places, "speed", np.hypot(*values[:, places].T))


class ColumnProfile(PlainData):
    """One series' values of one `Signal`.

    Attributes:
        missing: The share of rows without a value.
        low, high: Its range, without the most extreme values.
        size: The mean absolute value.
        part_load: For a wind speed beside power, its median while the plant is at part load.
            Unlike the mean speed, that has no seasons. None if the speed follows the power only
            loosely, as a weather model's wind near the ground may in hills.
    """

    missing: float
    low: float
    high: float
    size: float
    part_load: float | None = None

    @classmethod
    def of(cls, values: Floats) -> Self:
        """From values of which at least one is known."""
        rows = np.flatnonzero(np.isfinite(values))
        known = values[rows].astype(float)
        low, high = np.quantile(known, [_EXTREME_SHARE, 1 - _EXTREME_SHARE])
        return cls(
            missing=1 - len(rows) / (np.ptp(rows) + 1),
            low=low,
            high=high,
            size=np.abs(known).mean(),
        )


class Profile(PlainData):
    """Each field has an entry for each series.

    Attributes:
        columns: By the names that `signals` gives. One that is absent is not checked.
        regressions: What imputes a missing input. None if it could not be fitted.
        measured_rows: The number of rows in which the target was measured, or 0 if unknown.
        training_cases: The number of forecasts that there were to learn from, or 0 if unknown.
    """

    columns: list[dict[str, ColumnProfile]]
    regressions: list[Regression | None]
    measured_rows: list[int]
    training_cases: list[int]

    @classmethod
    def of(cls, panel: Panel, rows: int) -> Self:
        """From the first ``rows`` rows."""
        cases = panel.at_issue_times(panel.complete_cases).within(0, rows)
        count = len(panel.names)
        learned = panel.learnable().within(0, rows)
        return cls(
            columns=[_columns(panel.plan, values) for values in panel.values[:, :rows]],
            regressions=[Regression.fit(panel, cases, series, rows) for series in range(count)],
            measured_rows=np.isfinite(panel.target[:, :rows]).sum(axis=1).tolist(),
            training_cases=np.bincount(learned.series, minlength=count).tolist(),
        )


def _columns(plan: PanelPlan, values: Floats) -> dict[str, ColumnProfile]:
    """One series' profiles, from (rows, the plan's columns)."""
    profiles: dict[str, ColumnProfile] = {}
    for signal in signals(plan, values):
        if not np.isfinite(signal.values).any():
            continue
        profile = ColumnProfile.of(signal.values)
        power = profiles.get(plan.target.name)
        if signal.kind == "speed" and plan.target.kind != "speed" and power:
            speed = _speed_at_part_load(signal.values, values[:, 0], power.high)
            profile = profile.model_copy(update={"part_load": speed})
        profiles[signal.name] = profile
    return profiles


def _speed_at_part_load(speed: Floats, power: Floats, peak: float) -> float | None:
    at_part_load = (power > _PART_LOAD[0] * peak) & (power < _PART_LOAD[1] * peak)
    chosen = speed[at_part_load & np.isfinite(speed)]
    if len(chosen) < _MIN_AT_PART_LOAD:
        return None
    low, median, high = np.quantile(chosen, [0.25, 0.5, 0.75])
    return float(median) if high <= _MAX_SCATTER * low else None
