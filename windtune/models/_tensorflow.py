"""Starts TensorFlow quietly, and holds all that differs from `_jax`, which describes it.

Here a call has one member, whose arrays have no axis for it.
"""

import contextlib
import logging
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from windtune.runtime.devices import GpuUnavailable

__all__ = ["keras", "tf"]

Tree = Any

HAS_CUDNN = True
# Beside ResourceExhaustedError, this is how TensorFlow, cuBLAS and cuDNN say that a card is full.
# The last three also come from a card that this cuDNN does not support.
_GPU_FAILURE = re.compile(
    r"out.of.memory|\bOOM\b|ALLOC_FAILED|Dst tensor is not initialized|without BLAS support"
    r"|Failed to call (Then|Do)Rnn|Fail to find the dnn|DNN library init",
    re.IGNORECASE,
)


@contextlib.contextmanager
def _native_log_held_back() -> Iterator[None]:
    """Hold back what C++ writes before its log level applies, and show it only on failure."""
    sys.stderr.flush()
    terminal = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except GpuUnavailable:
            raise
        except Exception:
            held.seek(0)
            os.write(terminal, held.read())
            raise
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)


def _configure() -> None:
    """Small recurrent networks run fastest on one thread; cores are for separate workers."""
    # A program that has already used TensorFlow keeps its own set-up.
    with contextlib.suppress(RuntimeError):
        if "TF_NUM_INTRAOP_THREADS" not in os.environ:
            tf.config.threading.set_intra_op_parallelism_threads(1)
        if "TF_NUM_INTEROP_THREADS" not in os.environ:
            tf.config.threading.set_inter_op_parallelism_threads(1)
        for device in tf.config.list_physical_devices("GPU"):
            tf.config.experimental.set_memory_growth(device, True)


def _open_devices() -> None:
    try:
        tf.config.list_logical_devices()
    except (tf.errors.OpError, RuntimeError) as error:
        cause = " ".join(getattr(error, "message", str(error)).split()).rstrip(".")
        raise GpuUnavailable(
            f"The card is listed, but refuses: {cause}. Another program may hold it. With "
            "CUDA_VISIBLE_DEVICES empty, the cores are used."
        ) from None


def gpus() -> list[str]:
    """The names of the GPUs that this process can use."""
    return [device.name for device in tf.config.get_visible_devices("GPU")]


def on_cpu() -> contextlib.AbstractContextManager[Any]:
    return tf.device("/CPU:0")


def for_building(*, is_built_in: bool) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext()


def is_gpu_failure(error: BaseException) -> bool:
    if isinstance(error, tf.errors.ResourceExhaustedError):
        return True
    return isinstance(error, tf.errors.OpError) and bool(_GPU_FAILURE.search(error.message))


def lacks_xla_op(error: BaseException) -> bool:
    kinds = tf.errors.InvalidArgumentError, tf.errors.UnimplementedError
    return isinstance(error, kinds) and "XLA" in str(error)


def on_device(tree: Tree) -> Tree:
    """Indices must be int64. TensorFlow keeps int32 tensors on the host, and copies them there."""
    return tf.nest.map_structure(lambda values: tf.identity(tf.constant(values)), tree)


def gather(values: Any, rows: Any) -> Any:
    return tf.gather(values, rows)


def stacked(members: Sequence[Tree]) -> Tree:
    (member,) = members
    return on_device(member)


def unstacked(tree: Tree, count: int) -> list[Tree]:
    return [tf.nest.map_structure(np.asarray, tree)]


def for_each_member(function: Callable[..., Tree]) -> Callable[..., Tree]:
    return function


def compiled(function: Callable[..., Tree], *, xla: bool) -> Any:
    return tf.function(function, jit_compile=xla, autograph=False)


def repeat(count: Any, body: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    return tf.while_loop(
        lambda number, state: number < count,
        lambda number, state: (number + 1, body(number, state)),
        (0, state),
        parallel_iterations=1,
    )[1]


def with_gradient(function: Callable[[Any], tuple[Any, Tree]], weights: Any) -> tuple[Tree, Any]:
    with tf.GradientTape() as tape:
        tape.watch(weights)
        result = function(weights)
    return result, tape.gradient(result[0], weights)


def normal(shape: Sequence[int], seed: Any, number: Any) -> Any:
    return tf.random.stateless_normal(shape, [seed, number], alg="philox")


def dropout(inputs: Any, rate: Any, seed: Any) -> Any:
    seed = tf.cast(seed % (tf.int32.max - 1), tf.int32)  # as Keras does
    return tf.nn.experimental.stateless_dropout(inputs, tf.cast(rate, inputs.dtype), seed)


def apply_optimizer(
    optimizer: Any, variables: Sequence[Any], weights: list[Any], state: list[Any], gradient: Any
) -> tuple[list[Any], list[Any]]:
    """Keras refuses ``stateless_apply`` here, so the variables are loaded, changed and read."""
    _load([*variables, *optimizer.variables], [*weights, *state])
    optimizer.apply(gradient, variables)
    return _read(variables), _read(optimizer.variables)


def final_weights(
    optimizer: Any, variables: Sequence[Any], weights: list[Any], state: list[Any]
) -> list[Any]:
    _load([*variables, *optimizer.variables], [*weights, *state])
    optimizer.finalize_variable_values(variables)
    return _read(variables)


def _load(variables: Sequence[Any], values: Sequence[Any]) -> None:
    for variable, value in zip(variables, values, strict=True):
        variable.assign(value)


def _read(variables: Sequence[Any]) -> list[Any]:
    return [tf.identity(variable.value) for variable in variables]


_is_first_import = "tensorflow" not in sys.modules or "windtune.models.preloading" in sys.modules
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ["KERAS_BACKEND"] = "tensorflow"
with _native_log_held_back():
    import keras
    import tensorflow as tf

    if _is_first_import:
        tf.get_logger().setLevel(logging.ERROR)
        # Forecasts are served in full precision, so a GPU should not train in less.
        tf.config.experimental.enable_tensor_float_32_execution(False)
    _configure()
    _open_devices()
    tf.function(lambda: tf.zeros(1) + 1, jit_compile=True, autograph=False)()  # XLA's greeting
