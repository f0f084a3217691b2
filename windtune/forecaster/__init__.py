"""What a user leaves with: the blend of the best models, its intervals, its test and its folder.

Nothing here knows the database, and forecasting imports neither TensorFlow nor Optuna.
"""

import importlib
from typing import Any

__all__ = ["Forecaster", "predict", "update"]


def __getattr__(name: str) -> Any:
    """These load on first use, so that a forecast does not wait for the code that trains."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("windtune"), name)
