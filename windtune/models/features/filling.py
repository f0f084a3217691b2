"""Fills short gaps in the inputs. No fill uses a value from after the forecast's time of issue."""

from collections.abc import Iterator

import numpy as np

from windtune.arrays import Array
from windtune.data.grid import last_seen

_DONORS = 2000  # enough to cover a power curve, and few enough to save with a forecaster
_NEIGHBOURS = 5  # scikit-learn's default for the same method


def _gappy(values: Array) -> Iterator[tuple[int, Array]]:
    missing = np.isnan(values)
    return ((int(column), ~missing[:, column]) for column in np.flatnonzero(missing.any(axis=0)))


def by_last_value(values: Array, limit: int, *, in_place: bool = False) -> Array:
    """The first ``limit`` steps of each gap repeat the value before it."""
    filled = values if in_place else values.copy(order="K")
    for column, observed in _gappy(values):
        gaps = np.flatnonzero(~observed)
        seen = gaps[last_seen(np.diff(gaps, prepend=-2) > 1)] - 1  # the row before each one's gap
        recent = (seen >= 0) & (gaps - seen <= limit)
        filled[gaps[recent], column] = values[seen[recent], column]
    return filled


def by_neighbours(values: Array, limit: int) -> tuple[Array, Array]:
    """Sun et al. (2022): a gap of up to ``limit`` steps takes the mean of the values around it.

    Also returns, for each cell, the row from which that value can be known. A forecast issued
    before then gets the last value instead.
    """
    filled = by_last_value(values, limit)
    known_from = np.zeros(values.shape, np.int32)
    for column, observed in _gappy(values):
        before = last_seen(observed)
        after = len(observed) - 1 - last_seen(observed[::-1])[::-1]
        rows = np.flatnonzero(~observed & (before >= 0) & (after < len(observed)))
        rows = rows[after[rows] - before[rows] - 1 <= limit]
        filled[rows, column] = (values[before[rows], column] + values[after[rows], column]) / 2
        known_from[rows, column] = after[rows]
    return filled, known_from


def choose_donors(training: Array) -> Array:
    """Whole training rows, each beside the row before it."""
    pairs = np.hstack([training[1:], training[:-1]])
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    return pairs[:: len(pairs) // _DONORS + 1]


def by_nearest_rows(values: Array, limit: int, donors: Array) -> Array:
    """Shao et al. (2021): the mean of the training rows most like this one.

    Rows are compared by what they do have and by the values before them, so that a row with
    nothing in it can be filled too.
    """
    filled = by_last_value(values, limit)
    wanted = np.isnan(values) & np.isfinite(filled)
    rows = np.flatnonzero(wanted.any(axis=1))
    if not len(donors) or not len(rows):
        return filled
    spread = np.where(donors.std(axis=0) > 0, donors.std(axis=0), 1.0)
    middle = donors.mean(axis=0)
    scaled = (donors - middle) / spread
    queries = (np.hstack([values[rows], filled[rows - 1]]) - middle) / spread
    for start in range(0, len(rows), 1024):
        part, query = rows[start : start + 1024], queries[start : start + 1024]
        distances = np.isfinite(query) @ (scaled**2).T - 2 * np.nan_to_num(query) @ scaled.T
        nearest = np.argsort(distances.round(9), axis=1, kind="stable")[:, :_NEIGHBOURS]
        guess = donors[nearest, : values.shape[1]].mean(axis=1)
        filled[part] = np.where(wanted[part], guess, filled[part])
    return filled
