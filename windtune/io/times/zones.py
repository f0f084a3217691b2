"""Places stamps in UTC, by their offsets, the names of their zones, or the user's zone."""

import contextlib
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import unit_in, words
from windtune.io.durations import DAY
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.table import Cells
from windtune.io.times.repeated_hour import in_their_passes
from windtune.io.times.stamps import CLOCK_CHANGE, Stamps
from windtune.io.zone_names import abbreviations_of, zone_named, zones_called

_NAMED_UTC = re.compile(r"\b(utc|gmt)(time|date\w*)?\b")
_SIGNED = re.compile(r"(?i)(utc|gmt)\s*[-+−]\s*\d")  # UTC+1 is another zone
_IN_ENGLISH = {"MEZ": "CET", "MESZ": "CEST"}


@dataclass(frozen=True)
class Placed:
    """Stamps in UTC if their zone is known, and otherwise as written."""

    time: Array
    """Whole seconds since 1970; NaN for a stamp that is broken, or that the clock skips."""
    utc: bool
    zone: str | None = None
    """The zone of the clock that the user reads, if it is known."""


def in_utc(
    stamps: Stamps, columns: list[str], cells: Cells, options: Reading, plan: ReadingPlan
) -> Placed:
    """Place the stamps that were read from ``columns``, and note how in the plan of ``cells``.

    The most particular statement of a row's zone counts: its own offset, its own name of a zone,
    the column's name, the file's preamble, and last the user's ``timezone``.
    """
    local = np.round(np.where(stamps.known, stamps.seconds, np.nan))
    typed_zone = _zone_of_type(cells, columns)
    zone = options.timezone or typed_zone
    stamps = _with_zone_of_column(stamps, columns, cells, options, plan)
    time = np.full(len(local), np.nan)
    stated = np.zeros(len(local), bool)
    if stamps.offset is not None:
        time = local - stamps.offset
        stated = np.isfinite(stamps.offset)
    if stamps.zone_names is not None and not plan.ignore_zone_names:
        meanings, clock = _meanings(stamps.zone_names, local, options.timezone, plan)
        # Some exports name the zone only around a clock change, which does not place the rest.
        if options.timezone or np.mean(stamps.zone_names != "") > 0.5:
            cells.note(zone_names=cells.plan.zone_names | meanings)
            zone = zone or clock
            for name, meaning in meanings.items():
                rows = (stamps.zone_names == name) & ~stated
                time[rows] = _from_local(local, rows, meaning, cells)
                stated |= rows
    if cells.offset is not None and (stamps.has_clock or plan.fixed_offset is not None):
        time[~stated] = local[~stated] - cells.offset
        stated[:] = True
    bare = np.isfinite(local) & ~stated
    if stated.any():
        offsets = pd.unique((local - time)[stated & np.isfinite(time)])
        is_fixed = len(offsets) == 1 and not typed_zone and not (options.timezone and bare.any())
        cells.note(
            local_offsets=bool(offsets.any()), fixed_offset=int(offsets[0]) if is_fixed else None
        )
    if options.timezone:
        time[bare] = _from_local(local, bare, options.timezone, cells)
    elif not stated.any():
        return Placed(local, utc=False)
    elif bare.sum() > max(0.01 * len(bare), 1):
        raise InputError(
            f"Most timestamps give their offset from UTC, but not {cells.where(bare)}. Say which "
            "zone those are in with --timezone."
        )
    return Placed(time, utc=True, zone=zone)


def _zone_of_type(cells: Cells, columns: list[str]) -> str | None:
    """The zone that the stamps of a DataFrame or of Parquet carry."""
    types = (cells.columns[name].type for name in columns if name in cells.columns)
    return next((kind.tz for kind in types if pa.types.is_timestamp(kind)), None)


def _with_zone_of_column(
    stamps: Stamps, columns: list[str], cells: Cells, options: Reading, plan: ReadingPlan
) -> Stamps:
    """Give stamps without a zone the one in a name such as ``HourUTC`` or ``Time (EST)``."""
    if plan.ignore_zone_names or stamps.zone_names is not None:
        return stamps
    if not stamps.has_clock and not plan.utc_by_name:
        return stamps  # mere dates are on no clock
    count = len(stamps.seconds)
    if any(_NAMED_UTC.search(words(name)) and not _SIGNED.search(name) for name in columns):
        cells.note(utc_by_name=True)
        offset = np.zeros(count) if stamps.offset is None else np.nan_to_num(stamps.offset)
        return replace(stamps, offset=offset)
    # Without a timezone to convert to, a local clock may as well stay as written.
    in_brackets = next(filter(None, map(unit_in, columns)), None)
    if in_brackets and options.timezone:
        return replace(stamps, zone_names=np.full(count, in_brackets, object))
    return stamps


def _meanings(
    names: Array, local: Array, own: str | None, plan: ReadingPlan
) -> tuple[dict[str, str], str | None]:
    """The zone or offset that each name stands for, and the zone whose clock they follow, if one.

    Letters that name no zone, as in ``10:00 Uhr``, are left out.
    """
    spelled = {
        name: [_IN_ENGLISH.get(part, part) for part in name.upper().split("/")]
        for name in filter(None, pd.unique(names))
    }
    abbreviations = {part for parts in spelled.values() for part in parts}
    meanings = {}
    clocks = set()
    for name, parts in spelled.items():
        zones = zones_called(parts[0], abbreviations, own)
        if len(zones) == 1:
            offsets = abbreviations_of(zones[0])
            # Many exports say CET, or CET/CEST, all year round, and mean the local clock.
            is_local = len(parts) > 1 or _shows_clock_change(local[names == name], zones[0])
            meanings[name] = zones[0] if is_local else plan.zone_names.get(name, offsets[parts[0]])
            if meanings[name] == zones[0] or len(offsets.keys() & abbreviations) > 1:
                clocks.add(zones[0])
        elif name in plan.zone_names:
            meanings[name] = plan.zone_names[name]
        elif zones and own:
            raise InputError(
                f"{name} in the timestamps may be the time of {' or of '.join(zones)}. Name the "
                "right one with --timezone, or write the timestamps with their offsets."
            )
        elif "/" in name or _SIGNED.match(name):
            with contextlib.suppress(InputError):  # such as the dd/mm/yyyy in a header
                zone_named(name)
                meanings[name] = name
                clocks.add(name)
    return meanings, clocks.pop() if len(clocks) == 1 else None


def _both_passes(local: Array, zone: str) -> tuple[Array, Array]:
    """The first and the last moment at which the clock shows each stamp; NaN if it never does."""
    index = pd.DatetimeIndex(local.astype("M8[s]"))

    def placed(*, summer_time: bool) -> Array:
        choice = np.full(len(local), summer_time)
        aware = index.tz_localize(zone_named(zone), ambiguous=choice, nonexistent="NaT")
        return np.where(aware.isna(), np.nan, aware.asi8)

    # Ireland's law calls its winter the exception, so the two are told apart by their order.
    summer = placed(summer_time=True)
    winter = placed(summer_time=False)
    return np.minimum(summer, winter), np.maximum(summer, winter)


def _shows_clock_change(local: Array, zone: str) -> bool:
    """Whether the stamps skip the hour that the zone skips, or repeat the one that it repeats."""
    distinct, counts = np.unique(local[np.isfinite(local)], return_counts=True)
    if len(distinct) < 3:
        return False
    first, second = _both_passes(distinct, zone)
    if np.isnan(first).any():
        return False
    step = np.median(np.diff(distinct))
    skips = (np.diff(distinct) == step + CLOCK_CHANGE) & (np.diff(first) == step) & (step < DAY)
    repeats = counts[first < second] >= 2 * np.median(counts)
    return bool(skips.any() or repeats.any())


def _from_local(local: Array, rows: Array, zone: str, cells: Cells) -> Array:
    """The ``rows`` of a local clock in UTC. A time that the clock skips in spring is NaN."""
    local = np.where(rows, local, np.nan)
    first, second = _both_passes(local, zone)
    if not np.any(first < second):
        return first[rows]
    return in_their_passes(local, first, second, cells)[rows]
