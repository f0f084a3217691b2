"""Moments in time: the user's dates, local clocks, and steps that follow the calendar.

Inside windtune a moment is a whole number of seconds since 1970. That is UTC if the file gave
offsets or a zone, and else the file's own clock.
"""

import datetime
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
import pydantic

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.table import commonest
from windtune.io.zone_names import zone_named

DAY = 86400
YEAR = 31_556_952  # the mean Gregorian year
_MONTHS_IN_A_STEP = (1, 2, 3, 4, 6, 12)
# Tried first, so that the zone that is assumed is one that the user knows.
_WELL_KNOWN_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York")


def moment(value: Any, zone: str | None = None) -> int:
    """A date, as text or as a timestamp. One without an offset is on the clock of ``zone``.

    Without a zone, that is the panel's own clock.
    """
    refusal = InputError(f"{value!r} is not a time. Write it like 2024-01-31 or 2024-01-31T06:00.")
    try:
        parsed = datetime.datetime.fromisoformat(value) if isinstance(value, str) else value
        stamp = pd.Timestamp(parsed)
    except (ValueError, TypeError):
        raise refusal from None
    if isinstance(value, int | float) or pd.isna(stamp):
        raise refusal
    seconds = int(stamp.timestamp())
    return seconds if stamp.tz else int(from_wall_clock(np.array([seconds]), zone)[0])


def wall_clock(time: Array, zone: str | None) -> Array:
    """What a clock in ``zone`` shows at these UTC moments; without a zone, the moments."""
    if zone is None:
        return time
    local = pd.DatetimeIndex(time.astype("M8[s]"), tz="UTC").tz_convert(zone_named(zone))
    return local.tz_localize(None).asi8


def from_wall_clock(time: Array, zone: str | None) -> Array:
    """The inverse of `wall_clock`. A repeated hour is its first passing."""
    if zone is None:
        return time
    local = pd.DatetimeIndex(time.astype("M8[s]"))
    either = (
        local.tz_localize(zone_named(zone), np.full(len(time), summer), "shift_forward").asi8
        for summer in (True, False)
    )
    return np.minimum(*either)


class CalendarStep(pydantic.BaseModel):
    """A step whose length in seconds varies: whole months, or days on a local clock."""

    months: int = 0
    days: int = 0
    day_of_month: int = 1
    """For months. 31 stands for the last day."""
    time_of_day: int = 0
    zone: str | None = None

    @property
    def seconds(self) -> int:
        """Its mean length."""
        return self.days * DAY + self.months * YEAR // 12

    def stamps(self, first: int, count: int) -> Array:
        """``count`` stamps, from the one that is nearest to ``first``."""
        start = int(wall_clock(np.array([first]), self.zone)[0])
        steps = np.arange(count)
        if self.days:
            days = round((start - self.time_of_day) / DAY) + self.days * steps
        else:
            near_mid_month = start + (15 - self.day_of_month) * DAY
            months = np.datetime64(near_mid_month, "s").astype("M8[M]") + self.months * steps
            first_days = months.astype("M8[D]").astype("int64")
            next_first_days = (months + 1).astype("M8[D]").astype("int64")
            days = np.minimum(first_days + self.day_of_month, next_first_days) - 1
        return from_wall_clock(days * DAY + self.time_of_day, self.zone)


def calendar_step(time: Array, step: int, *, utc: bool, zone: str | None) -> CalendarStep | None:
    """The calendar step that these sorted stamps follow, if they follow one.

    ``step`` is their usual distance. Stamps in UTC whose time of day moves with the seasons are
    taken to be on a local clock: that of ``zone``, or else of a zone that explains them.
    """
    if step < DAY - 3600:
        return None
    zone = _zone_of(time, zone) if utc else None
    local = wall_clock(time, zone)
    time_of_day = commonest(local % DAY)
    months = round(12 * step / YEAR)
    if months in _MONTHS_IN_A_STEP and abs(step - months * YEAR / 12) <= 3 * DAY:
        dates = pd.DatetimeIndex(local.astype("M8[s]"))
        day = 31 if dates.is_month_end.mean() > 0.9 else commonest(dates.day.to_numpy())
        # Means over a month are often stamped at its middle, which moves by a day or two.
        leeway = 2 if 13 < day < 18 else 0
        if day == 31 or np.mean(np.abs(dates.day - day) <= leeway) > 0.9:
            return CalendarStep(months=months, day_of_month=day, time_of_day=time_of_day, zone=zone)
    if zone is not None:
        return CalendarStep(days=round(step / DAY), time_of_day=time_of_day, zone=zone)
    return None


def _zone_of(time: Array, given: str | None) -> str | None:
    """A zone in which all stamps have one time of day, if UTC may not be that zone."""

    def times_of_day(zone: str | None) -> Array:
        return np.unique(wall_clock(time, zone) % DAY)

    if given and given != "UTC" and len(times_of_day(given)) == 1:
        return given
    in_utc = times_of_day(None)
    if len(in_utc) != 2 or np.ptp(in_utc) not in (3600, DAY - 3600):
        return None
    fitting = None
    for zone in (*_WELL_KNOWN_ZONES, *sorted(zoneinfo.available_timezones())):
        if len(found := times_of_day(zone)) == 1:
            if found[0] == 0:  # midnight is by far the likeliest
                return zone
            fitting = fitting or zone
    return fitting
