"""Finds the values in new input that cannot be right, by comparing them with training's.

A false alarm throws good input away, so each rule asks for what no weather, outage or curtailment
brings about. ``benchmarks/false_alarms.py`` measures both kinds of error.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.checks.stuck import WATCHED_KINDS, stuck_values
from windtune.data.clock import DAY
from windtune.data.plan import PanelPlan
from windtune.forecaster.serving.profile import ColumnProfile, Signal, signals
from windtune.models.plain import Floats

STUCK = "is stuck at one value."
_OUT_OF_RANGE = "is impossible, or far outside its range in training. A code, or another unit?"
_TOO_SMALL = "is far smaller than in training. Is it in another unit?"
_OTHER_SPEED = "does not fit the power, or the winds in training. Is it in another unit?"

_HOUR = 3600
_WEEK = 7 * DAY
_MIN_ROWS = 6  # in any window, however long a step is

# A value is out of range if it is this many widths of training's range beyond it. A season that
# training lacked stays within two, unless the column is mostly zero, as rain is.
_WIDTHS = 2
_WIDTHS_TO_LEARN_FROM = 10
_WIDTHS_IF_MOSTLY_ZERO = 100
_MOSTLY_ZERO = 0.05  # the mean, as a share of the range
# Power has physical limits, here as shares of its peak. With more spikes in a day, it has grown.
_BELOW_STANDBY = 0.1
_SPIKE = 1.3
_MAX_SPIKES = 2

# Shares of training's peak, and the seconds for which a column cannot stay under them while it
# goes on moving. Megawatts for kilowatts are 0.1%, and a share for a percentage is 1%.
# Power is also written as the energy of a quarter of an hour, or as a percentage.
_TINY = ((0.002, 6 * _HOUR), (0.02, _WEEK))
_TINY_POWER = ((0.002, 2 * _HOUR), (0.02, _WEEK), (0.27, 4 * _WEEK))
_MOST_RADIANS = 6.3  # a full circle, rounded up
_RADIANS_SECONDS = 12 * _HOUR  # a real north wind can stay under 6.3 degrees for ten hours
_GOOD_WIND = 0.8  # of the speed at part load; in less, a plant may well give next to nothing

# A window in seconds; the factors by which a speed in it must be off the power curve, in the median
# and in nine rows of ten; and its least correlation with the curve's speed. Knots are 1.9 times
# m/s, and km/h 3.6 times. Curtailment moves the median too, but it leaves some rows on the curve,
# and power that is capped does not follow the wind.
_OFF_THE_CURVE = ((DAY, 2.6, 2.0, 0.5), (_WEEK, 1.65, 1.15, 0.3))
_ON_THE_SLOPE = (0.1, 0.85)  # of the peak power
# No day's mean speed is half again the highest speed in training. Nor is it over both that highest
# speed and a strong gale's, in m/s.
_OF_THE_HIGHEST_SPEED = (1.1, 1.5)
_GALE = 22.0


class Fault(NamedTuple):
    """The ``rows`` (a mask) in which a `Signal` is wrong. ``reason`` follows its name."""

    name: str
    places: list[int]
    rows: Array
    reason: str

    def mark(self, cells: Array, value: float = True) -> None:
        """Set its cells in an array of (rows, the plan's columns)."""
        cells[np.flatnonzero(self.rows)[:, None], self.places] = value


def find_faults(
    plan: PanelPlan,
    values: Floats,
    impossible: Array,
    profiles: Mapping[str, ColumnProfile],
    *,
    to_learn_from: bool = False,
) -> list[Fault]:
    """The faults of one series.

    Args:
        values: (rows, the plan's columns), as they were known at the time of issue.
        impossible: Like ``values``: where a value was impossible, and is missing already.
        profiles: The series' columns in training.
        to_learn_from: Let through a range that has widened, so that it can be learned.
    """
    widths = _WIDTHS_TO_LEARN_FROM if to_learn_from else _WIDTHS
    values = values.copy()
    found: list[Fault] = []
    # Each check relies on other columns only as far as those before it have left them.
    for faults in (
        _out_of_range(plan, values, profiles, impossible, widths),
        _flat_forecasts(plan, values, profiles),
        _tiny(plan, values, profiles),
        _other_speeds(plan, values, profiles),
    ):
        for fault in faults:
            if fault.rows.any():
                fault.mark(values, np.nan)
                found.append(fault)
    return found


def _profiled(
    plan: PanelPlan, values: Floats, profiles: Mapping[str, ColumnProfile]
) -> list[tuple[Signal, ColumnProfile]]:
    """The signals that varied in training, each with its profile."""
    known = [(s, profiles[s.name]) for s in signals(plan, values) if s.name in profiles]
    return [(signal, profile) for signal, profile in known if profile.high > profile.low]


def _out_of_range(
    plan: PanelPlan,
    values: Floats,
    profiles: Mapping[str, ColumnProfile],
    impossible: Array,
    widths: int,
) -> Iterator[Fault]:
    """Codes, and units that are far larger. Of the latter, the calm hours look possible."""
    day = _rows_in(DAY, plan)
    for signal, profile in _profiled(plan, values, profiles):
        if len(signal.places) > 1:
            continue
        margin = profile.high - profile.low
        margin *= _WIDTHS_IF_MOSTLY_ZERO if _is_mostly_zero(profile) else widths
        if signal.kind == "direction":  # which a short training may have seen from one side only
            margin = np.inf
        wrong = (signal.values < profile.low - margin) | (signal.values > profile.high + margin)
        if signal.kind == "power":
            wrong |= signal.values < profile.low - _BELOW_STANDBY * profile.high
        if signal.kind == "power" and signal.places == [0] and widths == _WIDTHS:
            is_over = signal.values > _SPIKE * profile.high
            wrong |= is_over & (trailing_count(is_over, day) <= _MAX_SPIKES)
        wrong |= impossible[:, signal.places[0]] & np.isnan(signal.values)
        if not wrong.any():
            continue
        mostly_wrong = _in_windows(trailing_count(wrong, day) > day / 2, day)
        between_wrong = (trailing_count(wrong, day) > 0) & _in_windows(wrong, day)
        yield Fault(signal.name, signal.places, wrong | mostly_wrong & between_wrong, _OUT_OF_RANGE)


def _flat_forecasts(
    plan: PanelPlan, values: Floats, profiles: Mapping[str, ColumnProfile]
) -> Iterator[Fault]:
    """Weather and known-ahead columns that are stuck. Reading a file checks what is measured."""
    if "stuck" in plan.config.allow:
        return
    for signal, profile in _profiled(plan, values, profiles):
        column = plan.columns[signal.places[0]]
        if not column.from_weather and column.role != "ahead":
            continue
        known = signal.values[np.isfinite(signal.values)]
        is_continuous = signal.kind == "other" and 2 * len(np.unique(known)) > len(known)
        kind = "speed" if signal.kind == "component" else signal.kind
        if is_continuous or signal.name in plan.rivals:
            kind = "power"  # which may rest at either end of its range
        if kind in WATCHED_KINDS:
            name = signal.name
            stuck = stuck_values(
                {name: signal.values},
                {name: kind},
                plan.step,
                peaks={name: profile.high},
                forecasts=[name],
            )
            yield Fault(name, signal.places, stuck[name], STUCK)


def _tiny(
    plan: PanelPlan, values: Floats, profiles: Mapping[str, ColumnProfile]
) -> Iterator[Fault]:
    """Units that are far smaller. They look like a standstill, but go on moving in good wind."""
    profiled = _profiled(plan, values, profiles)
    strongest_wind = np.full(len(values), np.nan)
    for signal, profile in profiled:
        if profile.part_load:
            strongest_wind = np.fmax(strongest_wind, signal.values / profile.part_load)
    is_calm = strongest_wind < _GOOD_WIND
    for signal, profile in profiled:
        if _is_mostly_zero(profile) or profile.low < -0.1 * profile.high:
            continue
        is_wind_forecast = signal.kind == "speed" and plan.columns[signal.places[0]].role == "ahead"
        rows = np.zeros(len(values), bool)
        for limit, seconds in _tiny_limits(signal.kind, profile.high):
            for run in _runs(signal.values, limit, _rows_in(seconds, plan)):
                if is_wind_forecast:  # no weather model is so still, so even zeros are a code
                    rows[run] = True
                elif _moves(signal.values[run]):
                    rows[run] |= seconds >= _WEEK or not is_calm[run].all()
        yield Fault(signal.name, signal.places, rows, _TOO_SMALL)


def _tiny_limits(kind: str, peak: float) -> list[tuple[float, int]]:
    """Values, each with the seconds for which a column of this ``kind`` cannot stay under it."""
    if kind == "direction":
        return [(_MOST_RADIANS, _RADIANS_SECONDS)] if peak > _MOST_RADIANS else []
    shares = _TINY_POWER if kind == "power" else _TINY
    return [(share * peak, seconds) for share, seconds in shares]


def _runs(values: Floats, limit: float, least: int) -> list[Array]:
    """The rows of each run of at least ``least`` values within ``limit`` of 0, apart from gaps."""
    known = np.flatnonzero(np.isfinite(values))
    small = spells(np.abs(values[known]) <= limit)
    return [known[start:end] for start, end in small if end - start >= least]


def _moves(values: Floats) -> bool:
    """Whether they are like a plant's output, and not like its standby load or a sensor's noise."""
    is_mostly_positive = np.mean(values > 0) > 0.5 and values.max() > -10 * values.min()
    return bool(is_mostly_positive and len(np.unique(values)) >= _MIN_ROWS)


def _other_speeds(
    plan: PanelPlan, values: Floats, profiles: Mapping[str, ColumnProfile]
) -> Iterator[Fault]:
    """Other units of speed, which mostly stay in range."""
    load = _load(plan, values, profiles)
    on_the_slope = (load > _ON_THE_SLOPE[0]) & (load < _ON_THE_SLOPE[1])
    # Power rises with the cube of the speed, and `part_load` is the speed at about half of it.
    curve = np.where(on_the_slope, np.cbrt(2 * load), np.nan)
    day = _rows_in(DAY, plan)
    for signal, profile in _profiled(plan, values, profiles):
        if signal.kind != "speed":
            continue
        windiest_day = np.clip(_GALE, *np.multiply(_OF_THE_HIGHEST_SPEED, profile.high))
        means = pd.Series(signal.values).rolling(day, min_periods=day // 2).mean()
        rows = _in_windows(means.to_numpy() > windiest_day, day)
        if profile.part_load:
            rows |= _off_the_curve(plan, signal.values, profile.part_load * curve)
        yield Fault(signal.name, signal.places, rows & np.isfinite(signal.values), _OTHER_SPEED)


def _load(plan: PanelPlan, values: Floats, profiles: Mapping[str, ColumnProfile]) -> Floats:
    """(rows,), the power as a share of its peak: as measured, or as a rival forecasts it."""
    load = np.full(len(values), np.nan)
    for signal, profile in _profiled(plan, values, profiles):
        if signal.name in (plan.target.name, *plan.rivals) and profile.high > 0:
            load = np.fmax(load, signal.values / profile.high)  # since either may be curtailed
    return load


def _off_the_curve(plan: PanelPlan, speeds: Floats, expected: Floats) -> Array:
    """The rows of the windows in which ``speeds`` follow the curve's, but at another scale."""
    ratios = speeds / expected
    rows = np.zeros(len(ratios), bool)
    for seconds, in_the_median, in_most_rows, least_correlation in _OFF_THE_CURVE:
        length = _rows_in(seconds, plan)
        count = trailing_count(np.isfinite(ratios), length)
        is_off = np.zeros(len(ratios), bool)
        for factors in (ratios, 1 / np.maximum(ratios, 1e-9)):
            in_half = trailing_count(factors > in_the_median, length) > 0.5 * count
            is_off |= in_half & (trailing_count(factors > in_most_rows, length) > 0.9 * count)
        is_off &= count >= max(length // 4, _MIN_ROWS)
        if is_off.any():
            windows = pd.Series(speeds).rolling(length, min_periods=_MIN_ROWS)
            follows = windows.corr(pd.Series(expected)).to_numpy() > least_correlation
            rows |= _in_windows(is_off & follows, length)
    return rows


def _is_mostly_zero(profile: ColumnProfile) -> bool:
    return profile.size < _MOSTLY_ZERO * (profile.high - profile.low)


def _rows_in(seconds: int, plan: PanelPlan) -> int:
    return max(seconds // plan.step, _MIN_ROWS)


def spells(mask: Array) -> Array:
    """(spells, 2), the row at which each run of true values starts, and the one after it."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def trailing_count(mask: Array, length: int) -> Array:
    """For each row, how many of the ``length`` rows up to it are true."""
    total = np.cumsum(mask)
    return total - np.concatenate([np.zeros(length, int), total])[: len(total)]


def _in_windows(ends: Array, length: int) -> Array:
    """The rows of the windows of ``length`` rows that end where ``ends`` is true."""
    return trailing_count(ends[::-1], length)[::-1] > 0
