"""From cleaned columns to the rows that windows are made of."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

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


def stacked(cleaned: Cleaned, columns: list[Column], length: int) -> Array:
    """The columns' channels side by side, each contiguous in memory."""
    channels = [channel for column in columns for channel in cleaned.now[column.name].T]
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

    known_from = None
    if config.fill == "neighbours":
        past, known_from = filling.by_neighbours(raw, config.fill_limit)
    elif config.fill == "knn":
        past = filling.by_nearest_rows(raw, config.fill_limit, np.array(plan.donors))
    else:
        past = filling.by_last_value(raw, config.fill_limit)

    change = latest_changes(raw[:, : config.past_target], config.fill_limit)
    blank = _rows(
        plan, *(np.full((1, x.shape[1]), np.nan) for x in (past, change, ahead)), time=None
    )
    parts = [blank, _rows(plan, past, change, ahead, time=time)]
    tail = np.empty((length, 0), np.int32)

    def append(rows: Array) -> Array:
        start = sum(map(len, parts))
        parts.append(rows)
        return start + np.arange(len(rows))

    if known_from is not None:  # a gap that is still open has only its last value
        steps = np.arange(length)[:, None] + np.arange(1 - config.fill_limit, 1)
        tail = np.maximum(1 + steps, 0)
        latest = known_from.max(axis=1, initial=0)[np.maximum(steps, 0)]
        origin, place = np.nonzero((steps >= 0) & (latest > np.arange(length)[:, None]))
        row = steps[origin, place]
        held = filling.by_last_value(raw, config.fill_limit)[row]
        as_known = np.where(known_from[row] > origin[:, None], held, past[row])
        tail[origin, place] = append(_rows(plan, as_known, change[row], ahead[row], time=time[row]))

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
        unknown = (np.full((len(given), x.shape[1]), np.nan) for x in (past, change))
        future = _rows(plan, next(unknown), next(unknown), given, time=when)
        future[:, -1] = -1
        foreseen = np.isfinite(given.sum(axis=1)[index].sum(axis=1))
        tail = np.hstack([tail, append(future)[index]])
    return Features(
        rows=np.concatenate(parts),
        tail=tail.astype(np.int32),
        foreseen=foreseen,
        filled=int(np.isnan(raw).sum() - np.isnan(past).sum()),
    )


def _rows(
    plan: Preparation, past: Array, change: Array, ahead: Array, *, time: Array | None
) -> Array:
    """Scaled inputs, the calendar, and last the share of the inputs that is missing."""
    own = int(plan.config.past_target)
    groups = {"target": past[:, :own], "change": change, "past": past[:, own:], "ahead": ahead}
    parts = [plan.scalers[role].apply(values) for role, values in groups.items() if values.shape[1]]
    for period in (_PERIODS[name] for name in plan.calendar):
        angle = None if time is None else (time % period * (2 * np.pi / period)).astype(np.float32)
        parts += [np.zeros(1) if angle is None else wave(angle) for wave in (np.sin, np.cos)]
    missing = np.isnan(past).sum(axis=1) + np.isnan(ahead).sum(axis=1)
    parts.append(missing / (past.shape[1] + ahead.shape[1]))
    channels = np.concatenate([np.atleast_2d(part.T) for part in parts], dtype=np.float32)
    return np.ascontiguousarray(channels.T)
