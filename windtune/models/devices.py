"""Which device trains networks. Keras is loaded only when it is needed."""

import contextlib
import contextvars
import logging
import os
import sys
import textwrap
from collections.abc import Callable, Iterator
from typing import TypeVar

from windtune.models.backends import backend_name
from windtune.runtime.devices import chosen_gpus, first_usable_gpu
from windtune.runtime.processes import cuda_variables

T = TypeVar("T")

_MAX_CAUSE_CHARACTERS = 200

_is_held_to_cpu = contextvars.ContextVar("is_held_to_cpu", default=False)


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
