"""The losses and the optimisers of the Keras engine, as pure functions of tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from windtune.models._keras import backend, keras
from windtune.models.networks.base import Tensor
from windtune.models.networks.blueprint import QUANTILE_STEPS, Blueprint
from windtune.models.networks.custom import compiled_within
from windtune.models.quantiles import ANCHORS
from windtune.models.training import engine, methods
from windtune.models.training.engine import Progress, Rates, Targets

ops = keras.ops


def split(flat: Tensor, variables: Sequence[Any]) -> list[Tensor]:
    """One vector as a tensor for each of the ``variables``."""
    ends = np.cumsum([math.prod(variable.shape) for variable in variables]).tolist()
    parts = ops.split(flat, ends[:-1]) if len(ends) > 1 else [flat]
    return [ops.reshape(part, v.shape) for part, v in zip(parts, variables, strict=True)]


def joined(tensors: Sequence[Tensor]) -> Tensor:
    """The inverse of `split`."""
    return ops.concatenate([ops.reshape(tensor, [-1]) for tensor in tensors])


def loss_function(name: str, model: Any) -> Callable[[Tensor, Targets], Tensor]:
    """From the outputs of a batch and its targets to its mean loss."""
    if name in methods.OWN_LOSSES:
        return lambda outputs, targets: _own_loss(name, outputs, targets)
    if name == methods.COMPILED:
        # Unlike the public `compute_loss`, this leaves out the penalties, which the engine adds.
        loss = compiled_within(model)._compile_loss
    else:
        function = keras.losses.get(name)

        def loss(truth: Tensor, forecast: Tensor, weights: Tensor) -> Tensor:
            return ops.mean(function(truth, forecast) * weights)

    def of_measured_targets(outputs: Tensor, targets: Targets) -> Tensor:
        """A Keras loss averages over the leads, so a missing target is made one without error."""
        forecast = ops.minimum(ops.maximum(outputs, targets.low), targets.high)
        is_measured = targets.share > 0
        forecast = ops.where(is_measured, forecast, ops.stop_gradient(forecast))
        truth = ops.where(is_measured, targets.truth, ops.stop_gradient(forecast))
        weights = ops.max(targets.share, axis=1) * math.prod(targets.share.shape)
        return ops.cast(loss(truth, forecast, weights), "float32")

    return of_measured_targets


def _own_loss(name: str, outputs: Tensor, targets: Targets) -> Tensor:
    """The slope is worked out beside the loss, which saves most of the gradient's ops."""
    truth, share, low, high = (ops.reshape(part, [-1, 1]) for part in targets)
    forecast = ops.reshape(outputs, [-1, len(ANCHORS) if name == "pinball" else 1])
    if name == "pinball":
        median, steps = ops.split(forecast, [1], axis=1)
        forecast = median + ops.matmul(ops.softplus(steps), QUANTILE_STEPS.astype("f4"))
    fixed = ops.stop_gradient(forecast)
    held = ops.minimum(ops.maximum(fixed, low), high)
    errors = held - truth
    if name == "pinball":
        slope = (ops.cast(errors > 0, "float32") - np.array(ANCHORS, "f4")) * (share / len(ANCHORS))
    elif name == "mse":
        slope = errors * share
    else:
        slope = ops.sign(errors) * share
    free = slope * ops.cast(ops.equal(held, fixed), "float32") * (2.0 if name == "mse" else 1.0)
    # The second term is zero, and has the gradient of the first.
    return ops.sum(slope * errors) + ops.sum(free * (forecast - fixed))


class Optimizer:
    """Adam or RMSprop on the flat vector of weights. Their state is all in `Progress`.

    Attributes:
        first_state: What it keeps beside `Progress`, as that is before the first step.
    """

    def __init__(self, blueprint: Blueprint, model: Any) -> None:
        self._name = blueprint.settings["optimizer"]
        self._variables = model.trainable_variables
        self.first_state: list[Tensor] = []

    def step(
        self, now: Progress, state: list[Tensor], gradient: Tensor, rates: Rates, batch: Tensor
    ) -> tuple[Progress, list[Tensor]]:
        rate = rates.learning_rate[batch]
        is_matrix = joined([ops.full(v.shape, float(len(v.shape) > 1)) for v in self._variables])
        gradient += rates.l2 * is_matrix * now.weights * 2
        gradient *= ops.minimum(1.0, rates.clip_norm / ops.sqrt(ops.sum(ops.square(gradient))))
        decayed = now.weights * (1 - rate * rates.weight_decay * is_matrix)
        now = now._replace(weights=decayed, step=now.step + 1)
        now, state = self._update(now, state, gradient, rate)
        share = rates.averaging[batch]
        return now._replace(average=now.average + (now.weights - now.average) * share), state

    def average(self, end: Progress, state: list[Tensor]) -> Tensor:
        """The averaged weights after some steps."""
        return self._constrained(end.average)

    def _update(
        self, now: Progress, state: list[Tensor], gradient: Tensor, rate: Tensor
    ) -> tuple[Progress, list[Tensor]]:
        update = _adam if self._name == "adam" else _rmsprop
        now = update(now, gradient, rate)
        return now._replace(weights=self._constrained(now.weights)), state

    def _constrained(self, flat: Tensor) -> Tensor:
        if all(variable.constraint is None for variable in self._variables):
            return flat
        pairs = zip(self._variables, split(flat, self._variables), strict=True)
        return joined([v.constraint(piece) if v.constraint else piece for v, piece in pairs])


def _adam(now: Progress, gradient: Tensor, rate: Tensor) -> Progress:
    first = engine.ADAM_MOMENTUM
    second = engine.ADAM_VELOCITY
    momentum = now.momentum + (gradient - now.momentum) * (1 - first)
    velocity = now.velocity + (ops.square(gradient) - now.velocity) * (1 - second)
    size = rate * ops.sqrt(1 - ops.power(second, now.step)) / (1 - ops.power(first, now.step))
    weights = now.weights - momentum * size / (ops.sqrt(velocity) + engine.EPSILON)
    return now._replace(weights=weights, momentum=momentum, velocity=velocity)


def _rmsprop(now: Progress, gradient: Tensor, rate: Tensor) -> Progress:
    velocity = now.velocity + (ops.square(gradient) - now.velocity) * (1 - engine.RMSPROP_VELOCITY)
    weights = now.weights - rate * gradient * ops.rsqrt(velocity + engine.EPSILON)
    return now._replace(weights=weights, velocity=velocity)


class KerasOptimizer(Optimizer):
    """Any of Keras's optimisers, by its name or as the user has compiled it.

    It is built on a spare copy of the model, whose variables TensorFlow's steps overwrite.
    """

    def __init__(self, blueprint: Blueprint, model: Any) -> None:
        spare = blueprint.build(seed=blueprint.settings["seed"])
        super().__init__(blueprint, spare)
        if self._name == methods.COMPILED:
            self._optimizer = compiled_within(spare).optimizer
        else:
            self._optimizer = keras.optimizers.get(self._name)
            if blueprint.settings["weight_decay"]:  # which takes the place of AdamW's own
                self._optimizer.weight_decay = None
        self._optimizer.build(self._variables)
        self.first_state = [np.array(variable) for variable in self._optimizer.variables]

    def average(self, end: Progress, state: list[Tensor]) -> Tensor:
        """A compiled optimiser averages only as it does in ``fit``, with ``use_ema``."""
        if self._name != methods.COMPILED:
            return super().average(end, state)
        weights = split(end.weights, self._variables)
        return joined(backend.final_weights(self._optimizer, self._variables, weights, state))

    def _update(
        self, now: Progress, state: list[Tensor], gradient: Tensor, rate: Tensor
    ) -> tuple[Progress, list[Tensor]]:
        if self._name != methods.COMPILED:
            pairs = zip(self._optimizer.variables, state, strict=True)
            state = [rate if variable.name == "learning_rate" else kept for variable, kept in pairs]
        variables = self._variables
        weights, state = backend.apply_optimizer(
            self._optimizer,
            variables,
            split(now.weights, variables),
            state,
            split(gradient, variables),
        )
        return now._replace(weights=joined(weights)), state


def optimizer_for(blueprint: Blueprint, model: Any) -> Optimizer:
    is_own = blueprint.settings["optimizer"] in methods.OWN_OPTIMIZERS
    return Optimizer(blueprint, model) if is_own else KerasOptimizer(blueprint, model)
