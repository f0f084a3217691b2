"""Keeps work on the CPU where a GPU would get in the way. TensorFlow is loaded only when used."""

import contextlib
import contextvars
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import TypeVar

from windtune.runtime.devices import chosen_gpus, first_usable_gpu
from windtune.runtime.processes import cuda_variables

T = TypeVar("T")

# Beside ResourceExhaustedError, this is how TensorFlow, cuBLAS and cuDNN say that a card is full.
_OUT_OF_MEMORY = re.compile(
    r"out.of.memory|\bOOM\b|ALLOC_FAILED|Dst tensor is not initialized|without BLAS support"
    r"|Failed to call (Then|Do)Rnn|Fail to find the dnn|DNN library init",
    re.IGNORECASE,
)
_is_held_to_cpu = contextvars.ContextVar("is_held_to_cpu", default=False)


def uses_gpu() -> bool:
    """Whether a network that is trained now runs on a GPU."""
    from windtune.models._tensorflow import gpus

    return bool(gpus()) and not _is_held_to_cpu.get()


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Within this block, new models and all computing are on the CPU."""
    from windtune.models._tensorflow import tf

    token = _is_held_to_cpu.set(True)
    try:
        with tf.device("/CPU:0"):
            yield
    finally:
        _is_held_to_cpu.reset(token)


def is_out_of_memory(error: BaseException) -> bool:
    if "tensorflow" not in sys.modules:  # as where a forecaster is served
        return False
    from windtune.models._tensorflow import tf

    return isinstance(error, tf.errors.ResourceExhaustedError) or bool(
        isinstance(error, tf.errors.OpError) and _OUT_OF_MEMORY.search(error.message)
    )


def with_cpu_fallback(work: Callable[[], T]) -> T:
    """Run ``work``, and again on the CPU if the GPU is full, perhaps through another process."""
    try:
        return work()
    except Exception as error:
        if not (uses_gpu() and is_out_of_memory(error)):
            raise
    logging.getLogger("windtune").warning(
        "The GPU ran out of memory, so this network runs on the CPU. If that happens often, lower "
        "--per-gpu or batch_size."
    )
    with on_cpu():
        return work()


@contextlib.contextmanager
def training_on(gpus: str | None) -> Iterator[None]:
    """Within this block, this process trains on the first usable GPU that ``--gpus`` names.

    A program that has already loaded TensorFlow keeps its GPU, unless ``gpus`` is ``none``.
    """
    if "tensorflow" in sys.modules:
        chosen_gpus(gpus)  # which refuses one that the machine lacks
    else:
        before, variables = dict(os.environ), cuda_variables(first_usable_gpu(gpus, uses_gpu))
        os.environ.update(variables)
        try:
            uses_gpu()  # TensorFlow reads those variables as it is loaded
        finally:
            for name in variables:
                del os.environ[name]
            os.environ.update({name: before[name] for name in variables if name in before})
    with on_cpu() if gpus == "none" else contextlib.nullcontext():
        yield
