"""Offsets, time zones and clock changes."""

import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from windtune.data.columns import Array
from windtune.data.reading.dates import DAY, Stamps, clock
from windtune.data.reading.table import Cells
from windtune.errors import InputError


def in_utc(stamps: Stamps, zone: str | None, cells: Cells) -> tuple[Array, bool]:
    """Whole seconds, in UTC if the stamps or ``zone`` allow that, and whether they do."""
    seconds = np.round(np.where(np.abs(stamps.seconds) < 1e10, stamps.seconds, np.nan))
    offset = np.full(len(seconds), np.nan) if stamps.offset is None else stamps.offset
    bare = np.isfinite(seconds) & np.isnan(offset)
    if zone is None and np.isnan(offset).all():
        return seconds, False
    if zone is None and bare.sum() > max(0.01 * len(bare), 1):
        raise InputError(
            f"Most stamps give their offset from UTC, but not {cells.where(bare)}. Say which zone "
            "those are in with --timezone."
        )
    seconds_utc = seconds - offset
    if zone is not None:
        local = pd.DatetimeIndex(seconds[bare].astype("int64").astype("M8[s]"))
        # The hour that is repeated in autumn is summer time the first time that it comes.
        first = _is_first_pass(seconds[bare])
        placed = local.tz_localize(_zone(zone), ambiguous=first, nonexistent="NaT")
        seconds_utc[bare] = np.where(placed.isna(), np.nan, placed.asi8)
    return seconds_utc, True


def _is_first_pass(seconds: Array) -> Array:
    """Whether each row is in the earlier half of those with its stamp; a long file has many."""
    groups = pd.Series(seconds).groupby(seconds)
    earlier = (groups.cumcount() < groups.transform("size") / 2).to_numpy()
    newest_first = len(seconds) > 1 and np.median(np.diff(seconds)) < 0
    return ~earlier if newest_first else earlier


def _zone(name: str) -> Any:
    offset = clock(f"0:00 {name}")[1]
    if re.search(r"[-+]\d", name) and "/" not in name and abs(offset) < DAY:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"Unknown time zone {name!r}. Write it like Europe/Berlin, UTC or +01:00."
        ) from None
