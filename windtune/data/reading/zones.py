"""Offsets, time zones and clock changes."""

import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from windtune.data.columns import Array
from windtune.data.reading.dates import DAY, Stamps, clock
from windtune.data.reading.hints import Hints
from windtune.data.reading.table import Cells
from windtune.errors import InputError


def in_utc(stamps: Stamps, zone: str | None, cells: Cells, hints: Hints) -> tuple[Array, bool]:
    """Whole seconds, in UTC if the stamps or ``zone`` allow that, and whether they do."""
    seconds = np.round(np.where(np.abs(stamps.seconds) < 1e10, stamps.seconds, np.nan))
    if zone is None and stamps.offset is None:
        return seconds, False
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
        twice = local.tz_localize(zone_named(zone), ambiguous="NaT", nonexistent="NaT").isna()
        first = _is_first_pass(seconds[bare], twice, by_block=not hints.version_1)
        placed = local.tz_localize(zone_named(zone), ambiguous=first, nonexistent="NaT")
        seconds_utc[bare] = np.where(placed.isna(), np.nan, placed.asi8)
    return seconds_utc, True


def _is_first_pass(seconds: Array, twice: Array, *, by_block: bool) -> Array:
    """Whether each row of a repeated hour is in the earlier half of those with its stamp.

    ``by_block`` is for a file that lists one series after another, so that the hour comes up in
    several blocks of rows.
    """
    earlier = np.ones(len(seconds), bool)
    rows = np.flatnonzero(twice)
    if not len(rows):
        return earlier
    frame = pd.DataFrame({"stamp": seconds[rows], "block": rows - np.arange(len(rows))})
    for keys in (["stamp"], ["stamp", "block"])[: 1 + by_block]:
        groups = frame.groupby(keys)["stamp"]
        size = groups.transform("size").to_numpy()
        half = groups.cumcount().to_numpy() < size / 2
        earlier[rows] = np.where(size > 1, half, earlier[rows])
    newest_first = len(seconds) > 1 and np.median(np.diff(seconds)) < 0
    return ~earlier if newest_first else earlier


def zone_named(name: str) -> Any:
    offset = clock(f"0:00 {name}")[1]
    if re.search(r"[-+]\d", name) and "/" not in name and abs(offset) < DAY:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"Unknown time zone {name!r}. Write it like Europe/Berlin, UTC or +01:00."
        ) from None
