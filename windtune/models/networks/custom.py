"""A user's own network: a function ``(trial, shape)`` that returns a Keras model."""

import functools
from dataclasses import dataclass
from typing import Any

from windtune.models import own_code
from windtune.models.keras_layers import channels_last, layers_of
from windtune.models.learner import Hyperparameters
from windtune.models.networks.base import COMMON_SPACE, LayerFactory, Network, Shape, Tensor
from windtune.runtime import user_code

AS_COMPILED = "auto"
"""As ``optimizer`` or ``loss``: that of ``model.compile``, or else the usual one."""

_SPACE = {
    "optimizer": AS_COMPILED,
    "loss": AS_COMPILED,
    "noise": {"low": 0.0, "high": 0.5},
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
        feature_names: The name of each channel.
        target: The target's place among the channels, or None if it is no input.
    """

    steps: int
    features: int
    outputs: int
    leads: int
    future_steps: int
    feature_names: tuple[str, ...] = ()
    target: int | None = None


def public_shape(shape: Shape, lookback: int) -> NetworkShape:
    return NetworkShape(
        steps=lookback + shape.future_steps,
        features=shape.features,
        outputs=shape.leads * shape.outputs,
        leads=shape.leads,
        future_steps=shape.future_steps,
        feature_names=shape.names,
        target=shape.target_channel,
    )


@functools.cache
def network(reference: str) -> Network:
    """The network whose layers the function ``reference`` builds."""

    def build(
        window: Tensor, settings: Hyperparameters, shape: Shape, factory: LayerFactory
    ) -> Tensor:
        trial = own_code.OwnTrial.replaying(settings.get(own_code.PARAMS, {}))
        public = public_shape(shape, settings["lookback"])
        return _apply(reference, trial, window, public, seed=factory.seed())

    return Network(
        name=reference,
        common_space={name: entry for name, entry in COMMON_SPACE.items() if name != "dropout"},
        space=_SPACE,
        start={"neighbours": 9},
        build=build,
    )


def built(reference: str, trial: own_code.OwnTrial, shape: NetworkShape) -> Any:
    """An untrained Keras model around the one that the function ``reference`` builds."""
    from windtune.models._keras import keras
    from windtune.models.devices import on_cpu

    with on_cpu():
        window = keras.Input((shape.steps, shape.features))
        return keras.Model(window, _apply(reference, trial, window, shape, seed=0))


def compiled_within(model: Any) -> Any:
    """The user's model within the one built around it, or None unless they have compiled it."""
    return next((layer for layer in model.layers if getattr(layer, "compiled", False)), None)


def _apply(
    reference: str, trial: own_code.OwnTrial, window: Tensor, shape: NetworkShape, *, seed: int
) -> Tensor:
    """Have the user's function build its model, and return that model's outputs for ``window``.

    Raises:
        InputError: The function raised, or its model is not one that the trainer can fit.
    """
    from windtune.models._keras import keras

    refusal = functools.partial(own_code.refusal, "network", reference)
    with own_code.seeded(seed), channels_last():
        model = own_code.call("network", reference, trial, shape)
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
    return keras.ops.cast(outputs, "float32") if outputs.dtype != "float32" else outputs


def _why_unsupported(model: Any) -> str | None:
    """What the trainer would ignore or get wrong, where ``model.fit`` would not."""
    from windtune.models._keras import keras

    for method in ("fit", "train_step", "compute_loss"):
        if getattr(type(model), method) is not getattr(keras.Model, method):
            return (
                f"has a {method} of its own, which windtune's trainer would not call. Add further "
                "losses with add_loss."
            )
    if model.compiled and model.optimizer is None:
        return "is compiled without an optimizer."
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
