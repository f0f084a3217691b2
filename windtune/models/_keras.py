"""The one place that starts Keras. ``backend`` is the thin layer over its back end.

`_tensorflow` and `_jax` offer the same functions. All else is written with ``keras.ops``.
"""

import importlib
import logging
from typing import Any

from windtune.models import devices

__all__ = ["backend", "keras"]

_name = devices.backend_name()
if devices.chosen_backend() != _name:
    logging.getLogger("windtune").warning(
        "Keras is set to the backend %s, which windtune cannot train on, so it uses tensorflow.",
        devices.chosen_backend(),
    )
backend: Any = importlib.import_module(f"windtune.models._{_name}")
keras: Any = backend.keras
