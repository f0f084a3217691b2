"""Keeps the objective of an experiment that an older release stored.

Some rules were others then. Such an experiment keeps its ``version`` in the database, and what a
later submission leaves unsaid follows that version, so that old and new trials can be compared.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from windtune.data.clock import wall_clock
from windtune.data.dataset import Dataset
from windtune.models.learners import learner_named
from windtune.objectives.metrics import metric_named
from windtune.service.experiments.definition import Experiment, merged

_OLD_DEFAULTS: dict[int, dict[str, Any]] = {
    1: {
        "data": {"partial_cases": False},
        "model": {"name": "lstm", "path": "linear"},
        "space": {"loss": "mse"},
    },
    2: {"data": {"folds": 1}, "space": {"recency": 0.0}, "forecaster": {"follow_drift": False}},
}
"""By format version, the defaults that held up to that version."""


def with_its_defaults(tables: Mapping[str, Any], version: int) -> dict[str, Any]:
    """An experiment's tables, with the defaults that this format version had where they differ."""
    defaults: dict[str, Any] = {}
    for last_version, then in _OLD_DEFAULTS.items():
        if version <= last_version and "data" in tables:
            defaults = merged(defaults, then)
    return merged(defaults, {**tables, "version": version})


def under_the_rules_of(stored: Experiment, new: Experiment) -> Experiment:
    """A new submission as the release that stored the experiment would have understood it."""
    given = new.model_dump(exclude_unset=True, exclude_none=True)
    tables = with_its_defaults(given, stored.version)
    if stored.version < 3 and new.data:
        if "grid" in stored.search.samplers:  # which chose the network, unless one was named
            tables = merged({"model": {"name": "lstm"}}, tables)
        tables["space"] = _first_networks_defaults(Experiment.parse(tables)) | tables.get(
            "space", {}
        )
    return Experiment.parse(tables)


def _first_networks_defaults(experiment: Experiment) -> dict[str, Any]:
    """Up to version 2, the first network that had a setting gave its default to all the others."""
    spaces = [learner_named(name).space for name in experiment.model.networks]
    if len(spaces) == 1:
        return {}
    defaults = {name: entry for space in reversed(spaces) for name, entry in space.items()}
    del defaults["season"]  # the data decides it, for all networks alike
    if experiment.metric == "pinball":
        defaults["loss"] = "pinball"
    elif metric_named(experiment.metric).absolute and defaults["loss"] == "mse":
        defaults["loss"] = "mae"
    return defaults


def same_data(stored: Dataset, new: Dataset) -> bool:
    """Whether the columns that both have are equal. That version's hash was made another way."""
    old, now = stored.panel, new.panel
    if old.time.shape != now.time.shape or len(now.names) > 1:
        return False
    places = {column.name: place for place, column in enumerate(now.plan.columns)}
    for place, column in enumerate(old.plan.columns):
        if column.name not in places:
            return False
        pair = old.values[0, :, place], now.values[0, :, places[column.name]]
        if column.kind == "direction":
            pair = np.cos(np.radians(pair[0])), np.cos(np.radians(pair[1]))
        if not np.allclose(*pair, rtol=1e-5, atol=1e-5, equal_nan=True):
            return False
    return bool(np.array_equal(old.time, now.time))


def same_but_for_misreadings(stored: Dataset, new: Dataset) -> bool:
    """Whether they differ only as version 2 misread a file, which is now read rightly.

    It lost the values of rows with a line break in a cell, and mixed up repeated hours.
    """
    old, now = stored.panel, new.panel
    if old.names != now.names or old.values.shape != now.values.shape:
        return False
    local = wall_clock(old.time, old.plan.config.timezone)
    repeated = pd.Series(local).duplicated(keep=False).to_numpy()
    lost = np.isnan(old.values) & np.isfinite(now.values)
    differs = ~np.isclose(old.values, now.values, equal_nan=True)
    explained = lost | repeated[:, None]
    return np.array_equal(old.time, now.time) and bool(differs.any() and explained[differs].all())
