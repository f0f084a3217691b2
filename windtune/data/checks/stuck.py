"""Finds values that were never measured: frozen, interpolated, or copied from earlier rows.

This is the one detector for ``inspect``, training, ``update``, ``predict`` and ``score``.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.cleaning import peak_of
from windtune.data.clock import DAY
from windtune.data.grid import stretches

WATCHED_KINDS = ("power", "speed", "direction", "temperature")
"""What never stays quite the same for long. A humidity, a pitch or a status may."""

# A run of equal values is stuck if it is so many times as long as the column's usual runs, and
# lasts so many seconds. Chance is far less likely to stop several columns at once.
_ALONE = (8, 3 * 3600)
_TOGETHER = (4, 3600)
_FORECAST = (8, 12 * 3600)  # one is flat for hours if it is interpolated between two equal values
_LONGEST_CALM = (24, DAY)  # an anemometer that reads just the same for longer is not turning
_USUAL_RUNS = 0.9  # the quantile of the runs' lengths, which is above 1 for coarse or held values
_NEAR_A_LIMIT = 0.05  # of the peak. Idling, a calm and full power may last for days.
_PEAK_RENEWAL = 4  # the peak is worked out anew whenever the rows have grown by a quarter
_STRAIGHT = 2e-4  # of the peak: the second difference of a straight line that was rounded
_MIN_RETURNS = 3  # a level of power that is held so often is a set point

# So many different values, none of them common, do not recur in one order by chance. A calm does,
# and so do the few levels of a coarse meter.
_COPIED_STEPS = 12
_COMMON = 0.02  # of a column's values
_MAX_DISTANCES = 100  # each takes a pass over the column
_LONGEST_SCHEDULE = 8 * DAY  # a series that only repeats its first week is a plan, and no copy


def stuck_values(
    columns: Mapping[str, Array],
    kinds: Mapping[str, str],
    step: int,
    *,
    peaks: Mapping[str, float] | None = None,
    forecasts: Collection[str] = (),
) -> dict[str, Array]:
    """For each of a series' columns, which values only repeat the one before.

    The first value of a frozen run was measured, and is not among them. Gaps are passed over.

    Args:
        columns: The values by name, in the order of time.
        kinds: Each column's kind, which is one of `WATCHED_KINDS`.
        step: The seconds from one row to the next.
        peaks: By column, the `peak_of` a longer history, where there is one. A short file's
            largest value would else be taken for full power.
        forecasts: The columns that the logger did not measure.
    """
    stuck = {}
    repeats = {}
    moves = {}
    for name, values in columns.items():
        known = np.flatnonzero(np.isfinite(values))
        repeats[name] = np.zeros(len(values), bool)
        repeats[name][known[1:]] = np.diff(values[known]) == 0
        peak = np.maximum(_peak_so_far(values), (peaks or {}).get(name, 0.0))
        moves[name] = np.isfinite(values) & ~_may_rest(values, repeats[name], kinds[name], peak)
        if kinds[name] == "speed":
            everywhere = np.ones(len(known), bool)
            moves[name][known] |= _long_runs(repeats[name][known], everywhere, step, *_LONGEST_CALM)
            moves[name] |= np.append(moves[name][1:] & repeats[name][1:], False)  # a run's first
        stuck[name] = np.zeros(len(values), bool)
        if kinds[name] == "direction":  # a nacelle rests, and some files know only a few bearings
            continue
        limit = _FORECAST if name in forecasts else _ALONE
        stuck[name][known] = _long_runs(repeats[name][known], moves[name][known], step, *limit)

    # If all that is measured stops at once, the logger has, even if some of it is at rest.
    has_value = {name: np.isfinite(columns[name]) for name in columns if name not in forecasts}
    main = [name for name in has_value if kinds[name] in ("power", "speed")]
    if main and len(has_value) > 1:
        all_repeat = np.all([repeats[name] | ~has_value[name] for name in has_value], axis=0)
        all_repeat &= np.sum(list(has_value.values()), axis=0) > 1
        should_move = np.any([moves[name] for name in main], axis=0)
        frozen = _long_runs(all_repeat, should_move, step, *_TOGETHER)
        for name in has_value:
            stuck[name] |= frozen & has_value[name]
    return stuck


def interpolated_values(values: Array, step: int) -> Array:
    """Which values lie on a straight line for hours, as in a gap that was filled.

    The line may also be level, and flicker in its last digit.
    """
    peak = _peak_so_far(values)
    is_straight = np.zeros(len(values), bool)
    is_straight[1:-1] = np.abs(np.diff(values, 2)) <= _STRAIGHT * peak[1:-1]
    is_exact = np.append(False, np.diff(values) == 0)
    moves = np.isfinite(values) & ~_may_rest(values, is_exact, "power", peak)
    # A line begins in the row before, which may be at rest: it is judged by its own first row.
    on_lines = _long_runs(is_straight, moves & np.roll(moves, -1), step, *_ALONE)
    return on_lines & ~(is_exact & np.roll(is_exact, -1) & np.roll(is_exact, 1))


def share_interpolated(values: Array) -> float:
    """The share of the changing rows that lie on a line between rows at which it bends sharply."""
    tolerance = _STRAIGHT * peak_of(values)
    bends = np.abs(np.diff(values, 2))[np.abs(np.diff(values))[1:] > 10 * tolerance]
    is_straight = bends <= tolerance
    is_sharp = bends > 10 * tolerance
    # A smooth curve, or one long ramp, has no such corners.
    if is_sharp.sum() < max(_COPIED_STEPS, np.sum(~is_straight) / 2):
        return 0.0
    return float(is_straight.mean())


def _peak_so_far(values: Array) -> Array:
    """At each row, the `peak_of` the rows up to it, so that a later uprating changes nothing."""
    peaks = np.zeros(len(values))
    row = 0
    while row < len(values):
        next_row = row + row // _PEAK_RENEWAL + 1
        peaks[row:next_row] = peak_of(values[: row + 1])
        row = next_row
    return peaks


def _may_rest(values: Array, repeats: Array, kind: str, peak: Array) -> Array:
    """Which values are ones that a sound sensor may report for long."""
    margin = _NEAR_A_LIMIT * peak
    if kind != "power":
        return np.abs(values) <= margin
    held = repeats & np.roll(repeats, 1) & np.roll(repeats, 2)
    levels, returns = np.unique(values[held & ~np.roll(held, 1)], return_counts=True)
    is_set_point = np.isin(values, levels[returns >= _MIN_RETURNS])
    return (values <= margin) | (values >= peak - margin) | is_set_point


def _long_runs(repeats: Array, should_move: Array, step: int, factor: int, seconds: int) -> Array:
    """Those of the ``repeats`` that belong to a run which is far too long."""
    starts = np.flatnonzero(~repeats)
    lengths = np.diff(starts, append=len(repeats))
    is_judged = should_move[starts]
    if not is_judged.any():
        return np.zeros(len(repeats), bool)
    usual = np.quantile(lengths[is_judged], _USUAL_RUNS, method="lower")
    too_long = is_judged & (lengths >= factor * usual) & (lengths * step >= seconds)
    return repeats & np.repeat(too_long, lengths)


def copied_values(time: Array, values: Array) -> Array:
    """Which values copy a stretch of earlier ones, as in a file padded with a repeated year."""
    copied = np.zeros(len(values), bool)
    known = np.flatnonzero(np.isfinite(values))
    values = values[known]
    if len(values) < 2 * _COPIED_STEPS:
        return copied
    levels, level_of_row, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_rare = counts[level_of_row] < max(_COMMON * len(values), 3)
    if len(levels) < _COPIED_STEPS:
        return copied

    for distance in _distances_of_repeats(values, is_rare):
        starts, ends = stretches(values[distance:] == values[:-distance]).T + distance
        is_long = ends - starts >= _COPIED_STEPS
        for start, end in zip(starts[is_long], ends[is_long], strict=True):
            if len(np.unique(values[start:end][is_rare[start:end]])) >= _COPIED_STEPS:
                copied[known[start:end]] = True

    originals = time[known][~copied[known]]
    is_schedule = np.ptp(originals) < _LONGEST_SCHEDULE and len(originals) < len(values) / 3
    return copied & (not is_schedule)


def _distances_of_repeats(values: Array, is_rare: Array) -> list[int]:
    """How many rows lie between equal stretches of changing, rare values. The commonest first."""
    # Each row's key stands for the stretch that ends at it. The sums wrap around.
    hashes = pd.util.hash_array(values)
    keys = np.zeros(len(values), np.uint64)
    for back in range(_COPIED_STEPS):
        keys += np.roll(hashes, back) * np.uint64(2 * back + 1)
    is_telling = pd.Series(is_rare & (np.diff(values, prepend=np.nan) != 0))
    # At least two, so that a column whose values are held for six steps has some.
    rows = np.flatnonzero(is_telling.rolling(_COPIED_STEPS).sum() >= 2)
    distances = pd.Series(rows).groupby(keys[rows]).diff().dropna().astype(int)
    return distances.value_counts().index[:_MAX_DISTANCES].tolist()
