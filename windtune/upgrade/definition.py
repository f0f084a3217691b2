"""Experiments' definitions of earlier formats: those in a database, and experiment files."""

import copy
import re
from collections.abc import Mapping
from typing import Any

from windtune.errors import InputError
from windtune.upgrade import FORMAT_VERSION, refuse_newer

Tables = dict[str, Any]

# What release 3.0 filled in for the keys that a submission left out. The others were None.
_DEFAULTS: Tables = {
    "data": {
        "lead_unit": "1h",
        "known_ahead": [],
        "past_target": True,
        "horizon": 6,
        "first_lead": 1,
        "stamps": "end",
        "partial_cases": True,
        "split": [0.6, 0.2, 0.2],
        "folds": "auto",
        "shuffle": False,
        "fill": "last",
        "fill_limit": 3,
        "scaling": "zscore",
        "calendar": ["day"],
    },
    "training": {
        "epochs": 20,
        "patience": 3,
        "metric": "rmse",
        "average_weights": True,
        "engine": "auto",
        "clock": "wall",
    },
    "forecaster": {
        "members": 5,
        "blend": True,
        "refit": True,
        "follow_drift": True,
        "interval": 0.8,
        "total": False,
        "baselines": ["persistence", "mean", "ridge", "gradient_boosting"],
    },
    "search": {
        "samplers": ["auto"],
        "trials": 40,
        "repeats": 1,
        "seed": 0,
        "pruner": "median",
        "warm_start": True,
        "trial_timeout": 3600.0,
        "tries": 3,
        "options": {},
    },
}
# By format, the defaults and the rules that were others up to that format, as today's settings.
_EARLIER_DEFAULTS: dict[int, Tables] = {
    3: {"space": {"clean": "none"}},
    2: {"data": {"folds": 1}, "space": {"recency": 0.0}, "forecaster": {"follow_drift": False}},
    1: {"data": {"partial_cases": False}, "model": {"path": "linear"}, "space": {"loss": "mse"}},
}
_OPTIONS_OF_THE_GA = {"population_size", "n_parents", "mutation_rate", "mutation_step"}
# Format 3 took any level, but gave these in place of the more extreme ones.
_LOWEST_LEVEL = 0.005
_HIGHEST_LEVEL = 0.995
_MOST_LEVELS = 199
_WIDEST_INTERVAL = 0.99


def from_file(tables: Mapping[str, Any], name: str) -> Tables:
    """The tables of the experiment file ``name`` as today's, which have no ``version``.

    What the file says keeps its meaning. What it leaves unsaid gets today's defaults.

    Raises:
        InputError: The version is no number, or that of a later release.
    """
    result = dict(tables)
    version = result.pop("version", FORMAT_VERSION)
    if not isinstance(version, int):
        raise InputError(f"version: Give a whole number, such as {FORMAT_VERSION}.")
    refuse_newer(name, version)
    if version < 4:
        _name_the_stacked_lstm(result)
        _name_the_guided_ga(result)
    return result


def from_database(stored: Mapping[str, Any]) -> Tables:
    """A stored definition as today's, with the defaults and rules of its release written out."""
    tables = copy.deepcopy(dict(stored))
    version = tables.pop("version")
    _name_the_guided_ga(tables)
    if "data" not in tables:
        return tables
    for table, defaults in _defaults_of(version).items():
        tables[table] = defaults | tables.get(table, {})
    _keep_levels_within_reach(tables["forecaster"])
    return tables


def given_keys(stored: Mapping[str, Any]) -> list[str]:
    """The keys that its submission must have set, since they are not its release's defaults.

    Nothing is listed of ``[model]`` and ``[space]``, whose defaults depended on other keys.
    """
    defaults = _defaults_of(stored["version"])
    return [
        f"{table}.{key}"
        for table in _DEFAULTS
        for key, value in stored.get(table, {}).items()
        if value != defaults[table].get(key)
    ]


def _defaults_of(version: int) -> Tables:
    defaults = copy.deepcopy(_DEFAULTS)
    for last_version, tables in _EARLIER_DEFAULTS.items():
        if version <= last_version:
            for table, values in tables.items():
                defaults.setdefault(table, {}).update(values)
    return defaults


def _name_the_stacked_lstm(tables: Tables) -> None:
    """A space with layers and no network's name was that of the stacked LSTM."""
    space = tables.get("space")
    model = tables.get("model", {})
    if not isinstance(space, Mapping) or not isinstance(model, Mapping):
        return
    if any(re.fullmatch(r"layers|units_(?!1$)\d+", str(key)) for key in space):
        tables["model"] = {"name": "lstm", **model}


def _name_the_guided_ga(tables: Tables) -> None:
    """``auto`` with an option of the GA was ``guided-ga``. Its studies keep their names."""
    match tables:
        case {"search": {"options": {"auto": {**options}}}} if options.keys() & _OPTIONS_OF_THE_GA:
            names = tables["search"].get("samplers", "auto")
            if isinstance(names, str):
                names = [name.strip() for name in names.split(",")]
            entry = {"name": "guided-ga", "label": "auto"}
            samplers = [entry if name == "auto" else name for name in names]
            tables["search"] = {**tables["search"], "samplers": samplers}


def _keep_levels_within_reach(forecaster: Tables) -> None:
    forecaster["interval"] = min(forecaster["interval"], _WIDEST_INTERVAL)
    quantiles = forecaster.get("quantiles")
    if isinstance(quantiles, int):
        forecaster["quantiles"] = min(quantiles, _MOST_LEVELS)
    elif quantiles:
        levels = {min(max(level, _LOWEST_LEVEL), _HIGHEST_LEVEL) for level in quantiles}
        forecaster["quantiles"] = sorted(levels)
