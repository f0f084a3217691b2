"""A *path* is a plain forecast to which a network or trees add what they learn."""

import cachetools

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models import linear
from windtune.models.features.windows import Windows
from windtune.models.learner import Hyperparameters, Validation
from windtune.models.scaling import TargetScale

_ridges = cachetools.LRUCache[object, linear.Linear](32)


def fit_path(
    windows: Windows,
    panel: Panel,
    cases: Cases,
    target: TargetScale,
    settings: Hyperparameters,
    validation: Validation | None,
) -> linear.Linear:
    """The path that ``settings["path"]`` names: ``linear``, ``last`` or ``none``."""
    if settings["path"] == "last" and panel.plan.config.past_target:
        return linear.last_value(windows, len(cases.leads))
    if settings["path"] != "linear":
        return linear.zero(windows, len(cases.leads))
    held_out = validation.cases if validation else None
    lookback, penalty = settings.get("path_lookback"), settings.get("path_penalty")
    # Trials with the same own channels share one ridge, whatever else they differ in.
    channels = windows.future, windows.features.inputs.transformed, *windows.features.names
    key = panel, cases, held_out, lookback, penalty, channels
    if key not in _ridges:
        _ridges[key] = linear.fit_ridge(
            windows, panel, cases, target, lookback=lookback, penalty=penalty, validation=held_out
        )
    return _ridges[key]


def settled(path: linear.Linear) -> Hyperparameters:
    """The settings with which `fit_path` gives the same kind of path without validation."""
    return {"path_lookback": path.lookback, "path_penalty": path.penalty} if path.penalty else {}
