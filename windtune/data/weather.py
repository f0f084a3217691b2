"""Joins a table of forecast runs so that each forecast sees only the runs issued by then."""

import re

import numpy as np

from windtune.data.columns import Array, words
from windtune.data.reading.table import step_of


def names_leads(columns: list[str]) -> bool:
    """Whether columns such as ``forecast 0-wind`` and ``forecast 1-wind`` hold one run a row."""
    found = (re.search(r"\b(?:forecast|fcst|lead|f) (\d+)", words(name)) for name in columns)
    return len({match[1] for match in found if match}) > 1


class Runs:
    """``values[i]`` was issued at ``issued[i]`` for the time ``issued[i] + lead[i]``."""

    def __init__(self, issued: Array, lead: Array, values: Array) -> None:
        valid = issued + np.round(lead).astype("int64")
        self._step = step_of(np.unique(np.round(lead).astype("int64"))) or step_of(np.unique(valid))
        self._valid, self._issued = np.unique(valid), np.unique(issued)
        usable = np.isfinite(values).any(axis=1)
        keys = self._key(np.searchsorted(self._valid, valid), np.searchsorted(self._issued, issued))
        self._keys, first = np.unique(keys[usable], return_index=True)
        self._values = np.vstack([values[usable][first], np.full(values.shape[1], np.nan)])

    def _key(self, valid: Array, issued: Array) -> Array:
        return valid * (len(self._issued) + 1) + issued + 1

    def known_at(self, now: Array, wanted: Array) -> Array:
        """For each time in ``wanted``, the values of the latest run issued by ``now``, or NaN."""
        valid = np.searchsorted(self._valid, wanted, side="right") - 1
        issued = np.searchsorted(self._issued, now, side="right") - 1
        row = np.searchsorted(self._keys, self._key(valid, issued), side="right") - 1
        found = (row >= 0) & (valid >= 0) & (wanted - self._valid[valid] < max(self._step, 1))
        found &= np.append(self._keys, -1)[row] // (len(self._issued) + 1) == valid
        return self._values[np.where(found, row, -1)]
