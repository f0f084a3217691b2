"""Which back end and device train networks. Keras is loaded only when it is needed."""

import contextlib
import contextvars
import json
import logging
import os
import sys
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from windtune.errors import InputError
from windtune.runtime.devices import chosen_gpus, first_usable_gpu
from windtune.runtime.processes import cuda_variables

T = TypeVar("T")

_BACKENDS = ("tensorflow", "jax")
_MAX_CAUSE_CHARACTERS = 200

_is_held_to_cpu = contextvars.ContextVar("is_held_to_cpu", default=False)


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
    """Have a new process load Keras with TensorFlow."""
    os.environ["KERAS_BACKEND"] = "tensorflow"


def uses_gpu() -> bool:
    """Whether a network that is trained now runs on a GPU."""
    from windtune.models._keras import backend

    return bool(backend.gpus()) and not _is_held_to_cpu.get()


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Within this block, new models and all computing are on the CPU."""
    from windtune.models._keras import backend

    token = _is_held_to_cpu.set(True)
    try:
        with backend.on_cpu():
            yield
    finally:
        _is_held_to_cpu.reset(token)


def is_gpu_failure(error: BaseException) -> bool:
    """Whether the card is full, or its libraries do not support it."""
    if not sys.modules.get("keras"):  # as where a forecaster is served
        return False
    from windtune.models._keras import backend

    return bool(backend.is_gpu_failure(error))


def with_cpu_fallback(work: Callable[[], T]) -> T:
    """Run ``work``, and again on the CPU if the GPU is full, perhaps through another process."""
    try:
        return work()
    except Exception as error:
        if not (uses_gpu() and is_gpu_failure(error)):
            raise
        cause = textwrap.shorten(str(error), _MAX_CAUSE_CHARACTERS)
    logging.getLogger("windtune").warning(
        "The GPU failed, so this network runs on the CPU: %s. If it ran out of memory, lower "
        "--batch-trials or batch_size. If cuDNN always fails, it may not support the card: a V100 "
        "or P100 needs a cuDNN older than 9.11.",
        cause.rstrip("."),
    )
    with on_cpu():
        return work()


@contextlib.contextmanager
def training_on(gpus: str | None) -> Iterator[None]:
    """Within this block, this process trains on the first usable GPU that ``--gpus`` names.

    A program that has already loaded Keras keeps its GPU, unless ``gpus`` is ``none``.
    """
    if sys.modules.get("keras") or sys.modules.get(backend_name()):
        chosen_gpus(gpus)  # which refuses one that the machine lacks
    else:
        before, variables = dict(os.environ), cuda_variables(first_usable_gpu(gpus, uses_gpu))
        os.environ.update(variables)
        try:
            uses_gpu()  # the back end reads those variables as it is loaded
        finally:
            for name in variables:
                del os.environ[name]
            os.environ.update({name: before[name] for name in variables if name in before})
    with on_cpu() if gpus == "none" else contextlib.nullcontext():
        yield
