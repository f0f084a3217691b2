"""A user's own network: a function ``(trial, shape)`` that returns a Keras model."""

from __future__ import annotations

import contextlib
import functools
import logging
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from windtune.errors import InputError
from windtune.models.devices import is_out_of_memory
from windtune.models.keras_layers import layers_of
from windtune.models.learner import Hyperparameters
from windtune.models.networks.base import COMMON_SPACE, LayerFactory, Network, Shape, Tensor
from windtune.runtime import user_code

if TYPE_CHECKING:
    from optuna.trial import BaseTrial

PARAMS = "params"
"""The setting that holds the parameters which the function has suggested."""

_INPUTS = {
    "noise": {"low": 0.0, "high": 0.5},
    "path": {"choices": ["linear", "none"]},
    "measured": {"choices": [True, False]},
    "wind": {"choices": [True, False]},
    "earlier_runs": {"choices": [True, False]},
    "season": {"choices": [False, True]},
    "lead": {"choices": [True, False]},
    "neighbours": {"choices": [0, 3, 9]},
}


@dataclass(frozen=True, kw_only=True)
class NetworkShape:
    """What a network of your own takes in and must give.

    The model maps ``(batch, steps, features)`` to ``(batch, outputs)``. All inputs are scaled.

    Attributes:
        steps: The steps of a window, oldest first.
        features: The channels of each step.
        outputs: One number for each lead, or with the pinball loss 23 for each, lead by lead.
        leads: How many leads are forecast.
        future_steps: How many of the last steps lie after the time of issue. They hold what is
            known ahead, and there are none if nothing is.
    """

    steps: int
    features: int
    outputs: int
    leads: int
    future_steps: int


def public_shape(shape: Shape, lookback: int) -> NetworkShape:
    return NetworkShape(
        steps=lookback + shape.future_steps,
        features=shape.features,
        outputs=shape.leads * shape.outputs,
        leads=shape.leads,
        future_steps=shape.future_steps,
    )


@functools.cache
def network(reference: str) -> Network:
    """The network whose layers the function ``reference`` builds."""

    def build(
        window: Tensor, settings: Hyperparameters, shape: Shape, factory: LayerFactory
    ) -> Tensor:
        from optuna.trial import FixedTrial

        trial, public = FixedTrial(settings[PARAMS]), public_shape(shape, settings["lookback"])
        return apply(reference, trial, window, public, seed=factory.seed())

    return Network(
        name=reference,
        common_space={name: entry for name, entry in COMMON_SPACE.items() if name != "dropout"},
        space=_INPUTS,
        start={"neighbours": 9},
        build=build,
    )


def apply(
    reference: str, trial: BaseTrial, window: Tensor, shape: NetworkShape, *, seed: int
) -> Tensor:
    """Have the user's function build its model, and return that model's outputs for ``window``.

    Raises:
        InputError: The function raised, or its model is not one that the trainer can fit.
    """
    from optuna import TrialPruned

    from windtune.models._tensorflow import keras

    function = user_code.load(reference)

    def refusal(reason: str) -> InputError:
        return InputError(f"The network {user_code.defined_at(reference)} {reason}")

    with _seeded(seed):
        try:
            model = function(trial, shape)
        except (TrialPruned, InputError):  # the latter is a fault of the database
            raise
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise refusal(f"raised an error: {user_code.described(error)}") from error
        if not isinstance(model, keras.Model):
            raise refusal(f"must return a Keras model, and returned {type(model).__name__}.")
        try:
            outputs = model(window)
        except (ValueError, TypeError, RuntimeError) as error:
            raise refusal(
                f"must take one input of (batch, shape.steps, shape.features), which is (None, "
                f"{shape.steps}, {shape.features}). {user_code.described(error)}"
            ) from error
    if reason := _why_unsupported(model):
        raise refusal(reason)
    if (found := getattr(outputs, "shape", "several outputs")) != (None, shape.outputs):
        raise refusal(
            f"must give one output of (batch, shape.outputs), which is (None, {shape.outputs}), "
            f"and gives {found}."
        )
    if model.compiled:
        _say_compiling_is_ignored(reference)
    return keras.ops.cast(outputs, "float32") if outputs.dtype != "float32" else outputs


def _why_unsupported(model: Any) -> str | None:
    """What the trainer would ignore or get wrong, where ``model.fit`` would not."""
    from windtune.models._tensorflow import keras

    for method in ("fit", "train_step", "compute_loss"):
        if getattr(type(model), method) is not getattr(keras.Model, method):
            return (
                f"has a {method} of its own, which windtune's trainer would not call. Add further "
                "losses with add_loss."
            )
    for layer in layers_of(model):
        if getattr(layer, "stateful", False):
            return (
                f"has the stateful layer {layer.name}, but batches are shuffled windows. Leave "
                "stateful out, and search a longer lookback."
            )
        if layer.compute_dtype == "float16" or layer.variable_dtype not in ("float32", None):
            return f"has the {layer.dtype_policy.name} layer {layer.name}. Use float32."
    if not model.trainable_weights:
        return "has no trainable weights."
    return None


@functools.cache
def _say_compiling_is_ignored(reference: str) -> None:
    logging.getLogger("windtune").warning(
        "%s compiles its model, which has no effect. Set optimizer, loss and learning_rate in "
        "[space].",
        reference,
    )


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Keras draws a seed for each layer from Python's generator, whose state is given back."""
    before = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])
