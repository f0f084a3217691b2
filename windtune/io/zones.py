"""Offsets, time zones and clock changes."""

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.dates import Stamps
from windtune.io.repeated_hour import second_passes
from windtune.io.table import Cells
from windtune.io.zone_names import zone_named


def in_utc(stamps: Stamps, zone: str | None, cells: Cells) -> tuple[Array, bool]:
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
            f"Most timestamps give their offset from UTC, but not {cells.where(bare)}. Say which "
            "zone those are in with --timezone."
        )
    seconds_utc = seconds - offset
    if zone is not None:
        seconds_utc[bare] = _from_local(np.where(bare, seconds, np.nan), zone, cells)[bare]
    return seconds_utc, True


def _from_local(local: Array, zone: str, cells: Cells) -> Array:
    """UTC from a local clock. A time that the clock skips in spring is NaN."""
    index = pd.DatetimeIndex(local.astype("M8[s]"))

    def placed(*, summer_time: bool) -> Array:
        choice = np.full(len(local), summer_time)
        aware = index.tz_localize(zone_named(zone), ambiguous=choice, nonexistent="NaT")
        return np.where(aware.isna(), np.nan, aware.asi8)

    # Ireland's law calls its winter the exception, so the two are told apart by their order.
    either = placed(summer_time=True), placed(summer_time=False)
    first, second = np.minimum(*either), np.maximum(*either)
    if not (twice := first < second).any():
        return first
    return np.where(second_passes(local, twice, cells), second, first)
