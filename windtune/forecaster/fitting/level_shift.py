"""Finds a lasting change in a plant's output, such as lost turbines, and evens it out.

After such a change, years of old rows would outvote months of new ones. So `update` brings the old
rows to the present level. A change is told from a season by the wind: week by week, the power is
compared with what the plant's own power curve gives for it.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from windtune.arrays import Array
from windtune.data.clock import DAY
from windtune.data.panel import Panel
from windtune.forecaster.serving.profile import signals
from windtune.models.plain import Floats

_BLOCK_SECONDS = 7 * DAY  # over a week, a weather model's errors mostly cancel
_MIN_BLOCKS = 3  # on each side; a shorter change may be an outage
_MIN_CHANGE = 1.2  # the seasons move a power curve by less
_MIN_PEAK_CHANGE = 1.1
_CURVE_BINS = 20
_MAX_SHIFTS = 3


@dataclass(frozen=True)
class Shift:
    """From ``row`` on, the series produces ``factor`` times what it did in the same wind."""

    series: int
    row: int
    factor: float


def at_present_level(panel: Panel) -> tuple[Panel, list[Shift]]:
    """The panel with each series' earlier targets rescaled, and the shifts that were found."""
    target, shifts = panel.target.copy(), []
    block = _BLOCK_SECONDS // panel.plan.step
    if panel.plan.target.kind == "speed" or block < _MIN_BLOCKS:
        return panel, []
    for series, power in enumerate(target):
        wind = _best_wind(panel, series)
        for _ in range(0 if wind is None else _MAX_SHIFTS):
            if wind is None or not (found := _largest_shift(power, wind, block)):
                break
            shifts.append(Shift(series, *found))
            power[: found[0]] *= found[1]
    return (dataclasses.replace(panel, target=target) if shifts else panel), shifts


def _best_wind(panel: Panel, series: int) -> Floats | None:
    """The input that rises most surely with the target, if one does."""
    best, found = 0.5, None  # a weaker rank correlation makes no power curve
    for signal in signals(panel.plan, panel.values[series]):
        both = np.isfinite(signal.values) & np.isfinite(panel.target[series])
        if signal.place and signal.kind in ("speed", "other") and both.sum() > _CURVE_BINS:
            ranks = (x[both].argsort().argsort() for x in (signal.values, panel.target[series]))
            # A column that is no speed may be the plant's own, and would have shifted with it.
            is_outside = signal.kind == "speed" or panel.plan.columns[signal.place].role == "ahead"
            if is_outside and (strength := np.corrcoef(*ranks)[0, 1]) > best:
                best, found = strength, signal.values
    return found


def _power_curve(power: Floats, wind: Floats) -> Floats:
    """What each row's wind gives on average."""
    bins = np.searchsorted(np.quantile(wind, np.arange(1, _CURVE_BINS) / _CURVE_BINS), wind)
    return (np.bincount(bins, power) / np.maximum(np.bincount(bins), 1))[bins]


def _largest_shift(power: Floats, wind: Floats, block: int) -> tuple[int, float] | None:
    rows = np.flatnonzero(np.isfinite(power) & np.isfinite(wind))
    least = _MIN_BLOCKS * block
    if len(rows) < 2 * least:
        return None
    actual, expected = power[rows], _power_curve(power[rows], wind[rows])
    # Least squares for one factor before a cut and another after it, for every cut at once.
    cross, square = np.cumsum(actual * expected), np.cumsum(expected**2)
    explained = cross**2 / np.maximum(square, 1e-30)
    explained += (cross[-1] - cross) ** 2 / np.maximum(square[-1] - square, 1e-30)
    cut = 1 + int(np.argmax(explained[:-1]))
    if min(cut, len(rows) - cut) < least:
        return None
    before, after = (
        _weekly_ratios(actual[part], expected[part], block)
        for part in (slice(cut), slice(cut, None))
    )
    if min(np.median(before), np.median(after)) <= 0.05:  # at a standstill, nothing has a level
        return None
    factor = float(np.median(after) / np.median(before))
    peaks = np.quantile(actual[cut:], 0.995) / np.quantile(actual[:cut], 0.995)
    low, high = np.quantile(before, [0.1, 0.9])
    latest = np.median(after[-_MIN_BLOCKS:])
    fell = factor < 1 / _MIN_CHANGE and peaks < 1 / _MIN_PEAK_CHANGE and latest < low
    rose = factor > _MIN_CHANGE and peaks > _MIN_PEAK_CHANGE and latest > high
    return (int(rows[cut]), factor) if fell or rose else None


def _weekly_ratios(actual: Floats, expected: Floats, block: int) -> Floats:
    weeks: Array = np.arange(len(actual)) * (len(actual) // block) // len(actual)
    return np.bincount(weeks, actual * expected) / np.maximum(
        np.bincount(weeks, expected**2), 1e-30
    )
