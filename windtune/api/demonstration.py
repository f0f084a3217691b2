"""A whole comparison of samplers on the bundled turbine, for a first look."""

import contextlib
from collections.abc import Mapping
from typing import Any

from windtune.api.running import run
from windtune.errors import InputError
from windtune.service.database import catalog
from windtune.service.database.connection import Database

_DATA = {"target": "power", "capacity": 2050}
_SAMPLERS = ["sa", "mpso", "fwa", "sfs-pso", "tpe"]
# The budgets are far below the defaults, so that fifteen studies take about a minute on two cores.
# With fewer trials TPE would hardly begin, since its first ten are random.
_TABLES: dict[str, dict[str, Any]] = {
    "data": _DATA,
    "search": {"samplers": _SAMPLERS, "repeats": 3, "trials": 20, "warm_start": False},
    "training": {"epochs": 3},
    # As in the papers, the forecaster is made of the networks that the samplers found.
    "forecaster": {"blend": False, "tree_trials": 0},
}
# A plain LSTM in ranges as wide as the papers'. In the default ones, every sampler ends alike.
_NETWORK: dict[str, dict[str, Any]] = {
    "model": {"name": "lstm"},
    "space": {
        "layers": 1,
        "lookback": {"low": 1, "high": 40, "log": True},
        "units_1": {"low": 1, "high": 40, "log": True},
        "learning_rate": {"low": 1e-4, "high": 1e-2, "log": True},
        "batch_size": {"low": 128, "high": 512, "log": True},
        "dropout": {"low": 0.0, "high": 0.5},
    },
}


def demo(**options: Any) -> dict[str, Any]:
    """Compare four metaheuristics with TPE on the bundled turbine, and build a forecaster.

    They tune a plain LSTM, three times each. It takes about a minute on two cores. The
    experiment's name is ``demo``.

    Args:
        **options: The keyword arguments of `run`, which override the demo's own.

    Returns:
        The experiment's results, as from `run`.

    Raises:
        InputError: An option is wrong.
        SearchFailed: No trial completed, or the final fit failed.

    >>> demo(search={"trials": 5})["out"]  # doctest: +SKIP
    'results/demo'
    """
    from windtune.data import bundled_turbine

    name = options.pop("name", "demo")
    tables = _stored_tables(name, options.get("storage"))
    if tables is None:
        tables = _TABLES if "model" in options else _TABLES | _NETWORK
    for key, table in tables.items():
        given = options.get(key, {})
        if isinstance(given, Mapping):  # a model may also be a name or a function
            options[key] = {**table, **given}
    return run(bundled_turbine(), name=name, **options)


def _stored_tables(name: str, storage: str | None) -> dict[str, dict[str, Any]] | None:
    """Those of a demo that has begun, which goes on as it began."""
    with contextlib.suppress(InputError), Database(storage) as db:
        if row := db.read(lambda tx: catalog.find(tx, name)):
            keys = ("model", "space", "search", "training", "forecaster")
            return {"data": _DATA} | {key: row.tables[key] for key in keys if key in row.tables}
    return None
