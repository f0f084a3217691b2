"""Keeps the objective of an experiment that was stored with format version 1.

Some defaults were others then. Such an experiment keeps ``version = 1`` in the database, and what a
later submission leaves unsaid has its old default, so that old and new trials can be compared.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from windtune.data.dataset import Dataset
from windtune.service.experiments.definition import merged

_DEFAULTS = {
    "data": {"partial_cases": False},
    "model": {"name": "lstm", "path": "linear"},
    "space": {"loss": "mse"},
}


def with_its_defaults(tables: Mapping[str, Any]) -> dict[str, Any]:
    """An experiment's tables as that version understood them."""
    return merged(_DEFAULTS if "data" in tables else {}, {**tables, "version": 1})


def same_data(stored: Dataset, new: Dataset) -> bool:
    """Whether the columns that both have are equal. That version's hash was made another way."""
    old, now = stored.panel, new.panel
    if old.time.shape != now.time.shape or len(now.names) > 1:
        return False
    places = {column.name: place for place, column in enumerate(now.preparation.columns)}
    for place, column in enumerate(old.preparation.columns):
        if column.name not in places:
            return False
        pair = old.values[0, :, place], now.values[0, :, places[column.name]]
        if column.kind == "direction":
            pair = np.cos(np.radians(pair[0])), np.cos(np.radians(pair[1]))
        if not np.allclose(*pair, rtol=1e-5, atol=1e-5, equal_nan=True):
            return False
    return bool(np.array_equal(old.time, now.time))
