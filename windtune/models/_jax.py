"""Starts JAX, and holds all that differs from `_tensorflow`. Here many members share a call."""

import contextlib
import hashlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from windtune.models.keras_layers import replaced
from windtune.runtime.devices import GpuUnavailable

os.environ["KERAS_BACKEND"] = "jax"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # else it takes most of the card

import jax
import jax.numpy as jnp
import keras
from jax.extend.core import Literal

__all__ = ["keras"]

Tree = Any
"""Arrays, within any tuples and lists."""

HAS_CUDNN = False  # Keras's branch for it does not work under `vmap`
_STEPS_AND_BLOCKS = 2**16  # more than a window's steps times the blocks of a layer's units

if os.environ.get("CUDA_VISIBLE_DEVICES") == "":  # else its CUDA plugin prints a traceback
    jax.config.update("jax_platforms", "cpu")
try:
    jax.devices()
except RuntimeError as _error:
    raise GpuUnavailable(f"The card is listed, but refuses: {_error}") from None


def gpus() -> list[str]:
    """The names of the GPUs that this process can use."""
    return [str(device) for device in jax.devices() if device.platform == "gpu"]


def on_cpu() -> contextlib.AbstractContextManager[Any]:
    return jax.default_device(jax.devices("cpu")[0])


@contextlib.contextmanager
def for_building(*, is_built_in: bool) -> Iterator[None]:
    """Keras compiles its initialisers for each new width, which takes a second even on a CPU.

    So those of the built-in networks draw from the same distributions in NumPy. Their values go
    through ``device_put``, since ``asarray`` too compiles for each shape.
    """
    kinds = keras.initializers
    in_numpy = [
        (kinds.GlorotUniform, _glorot_uniform),
        (kinds.Orthogonal, _orthogonal),
        (kinds.Zeros, lambda initializer, shape, dtype=None: jax.device_put(np.zeros(shape, "f4"))),
        (kinds.Ones, lambda initializer, shape, dtype=None: jax.device_put(np.ones(shape, "f4"))),
    ]
    with on_cpu(), replaced("__call__", in_numpy if is_built_in else []):
        yield


def _glorot_uniform(initializer: Any, shape: tuple[int, int], dtype: object = None) -> Any:
    limit = np.sqrt(6 / sum(shape))
    values = np.random.default_rng(initializer.seed).uniform(-limit, limit, shape)
    return jax.device_put(values.astype("f4"))


def _orthogonal(initializer: Any, shape: tuple[int, int], dtype: object = None) -> Any:
    """For a recurrent kernel, which has no more rows than columns."""
    q, r = np.linalg.qr(np.random.default_rng(initializer.seed).normal(size=shape[::-1]))
    return jax.device_put((q * np.sign(np.diag(r))).T.astype("f4"))


def is_gpu_failure(error: BaseException) -> bool:
    """Whether the CPU might succeed where this was raised."""
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)


def lacks_xla_op(error: BaseException) -> bool:
    return False


def on_device(tree: Tree) -> Tree:
    return jax.device_put(tree)


def gather(values: Any, rows: Any) -> Any:
    return values[rows]


def stacked(members: Sequence[Tree]) -> Tree:
    """The members' arrays on the device, with the member as their first axis."""
    return jax.device_put(jax.tree.map(lambda *arrays: np.stack(arrays), *members))


def unstacked(tree: Tree, count: int) -> list[Tree]:
    """The first ``count`` members of `stacked` arrays, in NumPy."""
    arrays, layout = jax.tree.flatten(jax.device_get(tree))
    return [
        jax.tree.unflatten(layout, [array[member] for array in arrays]) for member in range(count)
    ]


def for_each_member(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """``function`` of one member, made one of `stacked` arguments."""
    return jax.vmap(function)


def compiled(function: Callable[..., Tree], *, xla: bool) -> Callable[..., Tree]:
    """JAX always uses XLA. Forecasts are served in full precision, so it computes in no less."""
    return jax.jit(jax.default_matmul_precision("float32")(function))


def repeat(count: Any, body: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    return jax.lax.fori_loop(0, count, body, state)


def with_gradient(function: Callable[[Any], tuple[Any, Tree]], weights: Any) -> tuple[Tree, Any]:
    """The result of ``function``, and the gradient of its first part."""
    return jax.value_and_grad(function, has_aux=True)(weights)


def _key(seed: Any, number: Any) -> Any:
    # With this generator, the first values of a draw do not depend on how many there are.
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number)


def normal(shape: Sequence[int], seed: Any, number: Any) -> Any:
    """The draw ``number`` of standard normal values. Further rows leave the first as they are."""
    return jax.random.normal(_key(seed, number), shape)


def dropout(inputs: Any, rate: Any, seed: Any) -> Any:
    """As Keras's, with a rate that is a tensor."""
    is_kept = jax.random.bernoulli(seed, 1 - rate, inputs.shape)
    return jnp.where(is_kept, inputs / (1 - rate), 0).astype(inputs.dtype)


def padded_dropout(
    inputs: Any, rate: Any, seed: Any, number: Any, *, layer: int, units: int
) -> Any:
    """Dropout that drops the same values however far the rows, steps and units are padded.

    Each block of ``units`` has a draw of its own, by its row and its place from the window's end.
    """
    blocks = inputs.reshape(len(inputs), -1, units)
    rows, places = np.indices(blocks.shape[:2], np.uint32)
    numbers = rows * np.uint32(_STEPS_AND_BLOCKS) + places[:, ::-1]
    key = jax.random.fold_in(_key(seed, number), 1 + layer)
    draws = jax.vmap(lambda n: jax.random.uniform(jax.random.fold_in(key, n), (units,)))
    is_kept = draws(numbers.ravel()).reshape(inputs.shape) >= rate
    return jnp.where(is_kept, inputs / (1 - rate), 0)


def apply_optimizer(
    optimizer: Any, variables: Sequence[Any], weights: list[Any], state: list[Any], gradient: Any
) -> tuple[list[Any], list[Any]]:
    """The weights and the state after a step of a Keras optimiser, built on ``variables``."""
    weights, state = optimizer.stateless_apply(state, gradient, weights)
    return weights, state


def final_weights(
    optimizer: Any, variables: Sequence[Any], weights: list[Any], state: list[Any]
) -> list[Any]:
    """The weights with which ``fit`` would end."""
    values = zip([*variables, *optimizer.variables], [*weights, *state], strict=True)
    with keras.StatelessScope(list(values)) as scope:
        optimizer.finalize_variable_values(variables)
    return [scope.get_current_value(variable) for variable in variables]


def fingerprint(function: Callable[..., Tree], *arguments: Tree) -> str:
    """Equal for functions that compute the same from such arguments, constants included."""
    traced = jax.make_jaxpr(function)(*arguments)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced)).encode())
    for constant in _constants(traced):
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def _constants(traced: Any) -> Iterator[Any]:
    yield from getattr(traced, "consts", ())
    for equation in traced.eqns:
        yield from (value.val for value in equation.invars if isinstance(value, Literal))
        for option in equation.params.values():
            for inner in option if isinstance(option, tuple) else (option,):
                if hasattr(inner, "eqns"):
                    yield from _constants(inner)
