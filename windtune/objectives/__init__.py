"""What a trial needs: spaces, metrics, and the forecasting objective for ``study.optimize``."""

import importlib
from typing import Any

from windtune.models.learners.network import Diverged
from windtune.objectives.objective import ForecastObjective

__all__ = ["Diverged", "ForecastObjective", "Forecaster"]


def __getattr__(name: str) -> Any:
    """`windtune.Forecaster` is public under this package too, which lies below its own."""
    if name != "Forecaster":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("windtune").Forecaster
