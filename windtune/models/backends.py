"""Which of Keras's back ends trains networks, found out without loading Keras."""

import json
import logging
import os
import sys
from pathlib import Path

from windtune.errors import InputError

_BACKENDS = ("tensorflow", "jax")


def chosen_backend() -> str:
    """The back end that Keras has, or would choose by ``KERAS_BACKEND`` and ``keras.json``."""
    if keras := sys.modules.get("keras"):
        return str(keras.backend.backend())
    if name := os.environ.get("KERAS_BACKEND"):
        return name
    folder = Path(os.environ.get("KERAS_HOME") or "~/.keras").expanduser()
    try:
        return str(json.loads((folder / "keras.json").read_bytes()).get("backend", "tensorflow"))
    except (OSError, ValueError):  # which Keras ignores too
        return "tensorflow"


def backend_name() -> str:
    """``tensorflow`` or ``jax``. The first stands in for any other, unless Keras is loaded."""
    name = chosen_backend()
    if name in _BACKENDS:
        return name
    if sys.modules.get("keras"):
        raise InputError(
            f"Keras is already loaded with the backend {name}, and windtune trains on tensorflow "
            "or jax. Set KERAS_BACKEND=tensorflow before keras is imported."
        )
    return "tensorflow"


def warn_of_another_backend() -> None:
    """Say so before a search, if its workers will not use the back end that Keras is set to."""
    if chosen_backend() not in _BACKENDS:
        logging.getLogger("windtune").warning(
            "Keras is set to the backend %s, on which windtune cannot train. It needs tensorflow, "
            "which it takes wherever it loads Keras itself, or jax.",
            chosen_backend(),
        )


def can_batch() -> bool:
    """Whether several trainings can share each call to the device."""
    return backend_name() == "jax"


def use_tensorflow() -> None:
    """Have a new process of a program on JAX load Keras with TensorFlow."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ.pop("XLA_FLAGS", None)  # TensorFlow aborts at one that only JAX's XLA knows
