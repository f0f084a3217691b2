"""From cleaned columns to the rows that windows are made of."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from windtune.data import filling
from windtune.data.cleaning import Cleaned, Column
from windtune.data.columns import Array
from windtune.data.grid import Grid
from windtune.errors import InputError

if TYPE_CHECKING:
    from windtune.data.preparation import Preparation

_PERIODS = {"day": 86400, "year": 31_556_952}
_MOST_CELLS = 500_000_000
_ROWS_IN_CACHE = 4000


def stacked(cleaned: Cleaned, columns: list[Column], length: int) -> Array:
    """The first ``length`` rows of the columns' channels, each contiguous in memory."""
    channels = [channel for column in columns for channel in cleaned.now[column.name][:length].T]
    return np.array(channels).reshape(len(channels), length).T


def latest_changes(values: Array, limit: int) -> Array:
    """Each row less the one before. At a short step this is too small to see beside the level."""
    return np.diff(filling.by_last_value(values, limit), axis=0, prepend=np.nan)


@dataclass(frozen=True, kw_only=True)
class Features:
    rows: Array
    tail: Array
    foreseen: Array
    """Whether all known-ahead values of a forecast issued at each row are there."""
    filled: int


class _Steps(NamedTuple):
    """The unscaled values of some rows."""

    past: Array
    change: Array
    ahead: Array
    time: Array | None
    is_future: bool = False


def build_features(plan: Preparation, cleaned: Cleaned, grid: Grid) -> Features:
    config, length, time = plan.config, grid.length, grid.time
    raw = stacked(cleaned, plan.measured_inputs, length)
    ahead_columns = plan.with_role("ahead")
    per_row = 1 + bool(ahead_columns) * (config.horizon if cleaned.ahead else 1)
    if length * per_row * len(plan.feature_names) > _MOST_CELLS:
        raise InputError(
            f"The prepared data would have over {_MOST_CELLS:,} values. Use a longer step, a "
            "shorter period or fewer inputs."
        )
    given = stacked(cleaned, ahead_columns, length)
    ahead = filling.by_last_value(given, config.fill_limit)

    change = latest_changes(raw[:, : config.past_target], config.fill_limit)
    missing, known_from = np.count_nonzero(np.isnan(raw)), None
    if config.fill == "neighbours":
        past, known_from = filling.by_neighbours(raw, config.fill_limit)
    elif config.fill == "knn":
        past = filling.by_nearest_rows(raw, config.fill_limit, np.array(plan.donors))
    else:
        past = filling.by_last_value(raw, config.fill_limit, in_place=True)

    blank = _Steps(_unknown(1, past), _unknown(1, change), _unknown(1, ahead), time=None)
    parts = [blank, _Steps(past, change, ahead, time)]
    tail = np.empty((length, 0), np.int32)

    def append(part: _Steps) -> Array:
        start = sum(len(earlier.past) for earlier in parts)
        parts.append(part)
        return start + np.arange(len(part.past))

    if known_from is not None:  # a gap that is still open has only its last value
        steps = np.arange(length)[:, None] + np.arange(1 - config.fill_limit, 1)
        tail = np.maximum(1 + steps, 0)
        latest = known_from.max(axis=1, initial=0)[np.maximum(steps, 0)]
        origin, place = np.nonzero((steps >= 0) & (latest > np.arange(length)[:, None]))
        row = steps[origin, place]
        held = filling.by_last_value(raw, config.fill_limit)[row]
        as_known = np.where(known_from[row] > origin[:, None], held, past[row])
        tail[origin, place] = append(_Steps(as_known, change[row], ahead[row], time[row]))

    foreseen = np.ones(length, bool)
    if ahead_columns:
        steps = np.minimum(
            np.arange(length)[:, None] + np.arange(1, config.horizon + 1), length - 1
        )
        when, index = time, steps
        if cleaned.ahead:  # each origin has its own runs, and so its own rows
            pieces = [cleaned.ahead.get(c.name, cleaned.now[c.name][steps]) for c in ahead_columns]
            given = np.concatenate(pieces, axis=2).reshape(steps.size, -1)
            when, index = time[steps].ravel(), np.arange(steps.size).reshape(steps.shape)
        unknown = _unknown(len(given), past), _unknown(len(given), change)
        future = _Steps(*unknown, given, when, is_future=True)
        foreseen = np.isfinite(given.sum(axis=1)[index].sum(axis=1))
        tail = np.hstack([tail, append(future)[index]])
    return Features(
        rows=_rows(plan, parts),
        tail=tail.astype(np.int32),
        foreseen=foreseen,
        filled=int(missing - np.count_nonzero(np.isnan(past))),
    )


def _unknown(count: int, like: Array) -> Array:
    return np.broadcast_to(np.nan, (count, like.shape[1]))


def _rows(plan: Preparation, parts: list[_Steps]) -> Array:
    """All parts one below the other, worked out in pieces that fit the processor's cache."""
    rows = np.empty((sum(len(part.past) for part in parts), len(plan.feature_names)), np.float32)
    free = rows
    for part in parts:
        for start in range(0, len(part.past), _ROWS_IN_CACHE):
            piece = _channels(plan, part, slice(start, start + _ROWS_IN_CACHE)).T
            free[: len(piece)], free = piece, free[len(piece) :]
    return rows


def _channels(plan: Preparation, steps: _Steps, which: slice) -> Array:
    """Scaled inputs, the calendar, and last the share of missing inputs, or -1 in the future."""
    past, change, ahead = steps.past[which], steps.change[which], steps.ahead[which]
    own, time = int(plan.config.past_target), None if steps.time is None else steps.time[which]
    groups = {"target": past[:, :own], "change": change, "past": past[:, own:], "ahead": ahead}
    parts = [plan.scalers[role].apply(values) for role, values in groups.items() if values.shape[1]]
    for period in (_PERIODS[name] for name in plan.calendar):
        angle = None if time is None else (time % period * (2 * np.pi / period)).astype(np.float32)
        parts += [np.zeros(1) if angle is None else wave(angle) for wave in (np.sin, np.cos)]
    missing = np.isnan(past).sum(axis=1) + np.isnan(ahead).sum(axis=1)
    share = missing / (past.shape[1] + ahead.shape[1])
    parts.append(np.full(len(share), -1.0) if steps.is_future else share)
    return np.concatenate([np.atleast_2d(part.T) for part in parts], dtype=np.float32)
