"""Importing this loads what training needs, and starts no thread, so a process may fork after it.

A back end starts its threads at its first computation, which is in `_tensorflow` or `_jax`.
"""

import importlib
import os
import sys

import numpy as np

from windtune.models.backends import backend_name
from windtune.models.training.cpu import layers

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ["KERAS_BACKEND"] = backend_name()
if backend_name() == "tensorflow":
    sys.modules["jax"] = None  # type: ignore[assignment]  # else TensorFlow would import it too
    for _library in ("tensorflow", "keras", "tf2onnx.convert"):
        importlib.import_module(_library)
    del sys.modules["jax"]
for _library in ("keras", "lightgbm"):
    importlib.import_module(_library)


def _load_compiled_loops() -> None:
    """Numba takes half a second to read its first function from its cache."""
    shapes = ((1, 4), (1, 4), (4,))
    weights = [layers.Weight(np.zeros(shape, "f4"), np.zeros(shape, "f4")) for shape in shapes]
    states, back = layers.lstm(np.zeros((2, 1, 2), "f4"), *weights, last=1)
    back(states)


_load_compiled_loops()
