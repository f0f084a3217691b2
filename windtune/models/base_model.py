"""A *base model* gives a plain forecast, to which a network or trees add what they learn.

Users choose it with the setting ``path``.
"""

import cachetools

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models import linear
from windtune.models.features.windows import Windows
from windtune.models.learner import Hyperparameters, Validation
from windtune.models.scaling import TargetScale

_ridges = cachetools.LRUCache[object, linear.Linear](32)


def fit_base_model(
    windows: Windows,
    panel: Panel,
    cases: Cases,
    target: TargetScale,
    settings: Hyperparameters,
    validation: Validation | None,
) -> linear.Linear:
    """The one that ``settings["path"]`` names: ``linear``, ``last`` or ``none``."""
    if settings["path"] == "last" and panel.plan.config.past_target:
        return linear.last_value(windows, len(cases.leads))
    if settings["path"] != "linear":
        return linear.zero(windows, len(cases.leads))
    held_out = validation.cases if validation else None
    lookback = settings.get("path_lookback")
    penalty = settings.get("path_penalty")
    # Trials with the same own channels share one ridge, whatever else they differ in.
    channels = windows.future, windows.features.inputs.transformed, *windows.features.names
    key = panel, cases, held_out, lookback, penalty, channels
    if key not in _ridges:
        _ridges[key] = linear.fit_ridge(
            windows, panel, cases, target, lookback=lookback, penalty=penalty, validation=held_out
        )
    return _ridges[key]


def settled(model: linear.Linear) -> Hyperparameters:
    """The settings with which `fit_base_model` fits the same kind of model without validation."""
    if not model.penalty:
        return {}
    return {"path_lookback": model.lookback, "path_penalty": model.penalty}
