"""Numbered periods of a day, such as settlement periods, and the days of a clock change."""

from dataclasses import replace

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.io.durations import DAY
from windtune.io.table import stamp
from windtune.io.times.stamps import Stamps
from windtune.io.zone_names import zone_named

PERIODS_PER_DAY = (24, 48, 96, 144, 288)
_HOUR = 3600
_CHANGE_MONTHS = (3, 4, 9, 10, 11)  # in either hemisphere
_USUAL_CHANGE = 2 * _HOUR  # after midnight; where the zone is not known


def period_stamps(
    days: Stamps,
    number: Array,
    per_day: int,
    *,
    zone: str | None,
    warnings: list[str],
    ending: bool = False,
    filled: Array | None = None,
) -> Stamps:
    """Period n starts n - 1 steps of elapsed time after local midnight.

    A day on which the clock changes therefore has an hour's periods more, or fewer. A file that
    numbers such a day by the wall clock, skipping or repeating numbers, is read that way.

    Args:
        days: Each row's midnight.
        number: Each row's period, from 1.
        per_day: How many periods an ordinary day has.
        zone: The time zone, if the user gave one.
        warnings: Is told of clock changes that no zone explains.
        ending: Stamp each period's end, as is usual for the hours 1 to 24.
        filled: The rows that hold a value, if a matrix has cells for periods that do not exist.
    """
    days = replace(days, starts=not ending)
    length = DAY / per_day
    elapsed = (number - 1 + ending) * length
    known = days.known & np.isfinite(number)
    rows = pd.DataFrame({"day": days.seconds, "number": number})
    rows = rows[known if filled is None else known & filled]
    has_offset = days.offset is not None and bool(np.isfinite(days.offset).any())
    if rows.empty or has_offset:
        return replace(days, seconds=days.seconds + elapsed)
    last = rows.groupby("day")["number"].max()
    if zone is None:
        changes = _changes_seen(rows, last, per_day)
    else:
        changes = _changes_in_zone(rows, last, per_day, zone, ending)
    change = pd.Series(days.seconds).map(changes).fillna(0).to_numpy(float)
    seconds = np.where(number * length <= DAY + change, days.seconds + elapsed, np.nan)
    if not changes:
        return replace(days, seconds=seconds)
    if zone is None:
        warnings.append(
            f"The clock changes on {stamp(min(changes))[:10]}, which has {last[min(changes)]:.0f} "
            "periods. It is taken to change at 02:00; --timezone would place every period exactly."
        )
        return replace(days, seconds=seconds - change * ((number - 1) * length >= _USUAL_CHANGE))
    # Elapsed time runs on from midnight, so the whole day keeps midnight's offset.
    offsets = dict(zip(changes, _offsets(np.array(list(changes)), zone), strict=True))
    return replace(days, seconds=seconds, offset=pd.Series(days.seconds).map(offsets).to_numpy())


def _offsets(midnights: Array, zone: str) -> Array:
    """The offset from UTC with which each day begins."""
    eve = midnights.astype("int64") - 1  # some zones change at midnight itself
    placed = pd.DatetimeIndex(eve.astype("M8[s]")).tz_localize(
        zone_named(zone), ambiguous=np.zeros(len(eve), bool), nonexistent="shift_forward"
    )
    return (eve - placed.as_unit("s").asi8).astype(float)


def _changes_in_zone(
    rows: pd.DataFrame, last: pd.Series, per_day: int, zone: str, ending: bool
) -> dict[float, float]:
    """By how many seconds each day is longer, for those that are numbered by elapsed time."""
    midnights = last.index.to_numpy()
    longer = _offsets(midnights, zone) - _offsets(midnights + DAY, zone)
    changes = {}
    for day, change in zip(midnights[longer != 0], longer[longer != 0], strict=True):
        counts = rows["number"][rows["day"] == day].value_counts()
        periods = per_day * (1 + change / DAY)
        complete = last[day] == round(periods) == len(counts)
        repeats = counts.max() >= 2 * counts.median() and last[day] <= per_day
        by_wall_clock = repeats if change > 0 else last[day] > round(periods)
        if complete or last[day] > per_day or not (ending or by_wall_clock):
            changes[day] = change
    return changes


def _changes_seen(rows: pd.DataFrame, last: pd.Series, per_day: int) -> dict[float, float]:
    """The same without a zone, from the Sundays of spring and autumn that have an odd length."""
    dates = pd.DatetimeIndex(last.index.to_numpy().astype("int64").astype("M8[s]"))
    possible = dates.month.isin(_CHANGE_MONTHS) & (dates.day_of_week == 6)
    extra = (last - per_day) * DAY / per_day
    gapless = rows.groupby("day")["number"].nunique() == last
    short = (extra == -_HOUR) & gapless & (last.index < last.index[-1])
    long = (extra == _HOUR) & ((extra == _HOUR).sum() <= 1 + len(last) / 100)
    return dict(extra[possible & (short | long)])


def runs_as_time(values: Array) -> bool | None:
    """Whether the columns of a row for each day are its periods, and not turbines.

    Time runs along a row and on into the next, so that neighbours are alike. Turbines are alike
    all along a row, and unlike those of the next day. None means that the values show neither.
    """

    def distance(one: Array, other: Array) -> float:
        apart = np.abs(one - other)
        return float(np.nanmean(apart)) if np.isfinite(apart).any() else np.nan

    if values.size == 0 or values.shape[1] < 4:
        return None
    half = values.shape[1] // 2
    neighbours = distance(values[:, 1:], values[:, :-1])
    far_apart = distance(values[:, half:], values[:, :-half])
    day_apart = distance(values[1:], values[:-1])
    onward = distance(values[1:, 0], values[:-1, -1])
    backward = distance(values[:-1, 0], values[1:, -1])  # if the newest day comes first
    over_midnight = np.fmin(onward, backward)
    if neighbours < 0.75 * far_apart:
        return True if over_midnight < 0.75 * day_apart else None
    has_enough_days = len(values) >= 10  # for the mean step over midnight to be telling
    return False if has_enough_days and over_midnight > 2 * neighbours > 0 else None
