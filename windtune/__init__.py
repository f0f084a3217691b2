"""Hyperparameter search for wind forecasting. Each command is also a function here."""

import importlib
from typing import TYPE_CHECKING, Any

from windtune._version import __version__ as __version__

# Names are loaded on first use, so that ``windtune --help`` and the samplers stay light.
_HOMES = {
    "windtune.api": (
        "compare dashboard demo query run status stop submit trial trials work write_report"
    ),
    "windtune.data": "bundled_turbine inspect",
    "windtune.errors": "InputError SearchFailed",
    "windtune.forecaster.fitting.updating": "update",
    "windtune.forecaster.scoring": "score",
    "windtune.forecaster.serving.forecaster": "Forecaster predict",
    "windtune.objectives": "ForecastObjective",
    "windtune.objectives.network_check": "check_network",
    "windtune.recipes": "init recipe",
    "windtune.service.experiments.deletion": "delete",
    "windtune.service.doctor.diagnosis": "doctor",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

if TYPE_CHECKING:
    from windtune.api import (
        compare,
        dashboard,
        demo,
        query,
        run,
        status,
        stop,
        submit,
        trial,
        trials,
        work,
        write_report,
    )
    from windtune.data import bundled_turbine, inspect
    from windtune.errors import InputError, SearchFailed
    from windtune.forecaster.fitting.updating import update
    from windtune.forecaster.scoring import score
    from windtune.forecaster.serving.forecaster import Forecaster, predict
    from windtune.objectives import ForecastObjective
    from windtune.objectives.network_check import check_network
    from windtune.recipes import init, recipe
    from windtune.service.doctor.diagnosis import doctor
    from windtune.service.experiments.deletion import delete

__all__ = [
    "ForecastObjective",
    "Forecaster",
    "InputError",
    "SearchFailed",
    "bundled_turbine",
    "check_network",
    "compare",
    "dashboard",
    "delete",
    "demo",
    "doctor",
    "init",
    "inspect",
    "predict",
    "query",
    "recipe",
    "run",
    "score",
    "status",
    "stop",
    "submit",
    "trial",
    "trials",
    "update",
    "work",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'windtune' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOME_OF[name]), name)
