"""The one place that starts Keras. ``backend`` is the thin layer over its back end.

`_tensorflow` and `_jax` offer the same functions. All else is written with ``keras.ops``.
"""

import importlib
from typing import Any

from windtune.models.backends import backend_name

__all__ = ["backend", "keras"]

backend: Any = importlib.import_module(f"windtune.models._{backend_name()}")
keras: Any = backend.keras
