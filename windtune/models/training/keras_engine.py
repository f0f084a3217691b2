"""Runs any Keras model, on a processor or a GPU, with a whole epoch as one compiled function.

The functions are pure: data, weights and rates all come in as arguments. So trials with the same
architecture share them, and only a new one takes seconds to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cachetools
import numpy as np

from windtune.models._tensorflow import gpus, tf
from windtune.models.networks.base import Tensor
from windtune.models.networks.blueprint import QUANTILE_STEPS, Blueprint
from windtune.models.plain import Floats
from windtune.models.quantiles import ANCHORS
from windtune.models.training import engine
from windtune.models.training.engine import Progress, Rates, Source, Targets, WindowIndex

_KEPT_ARCHITECTURES = 16
_SETTINGS_OUTSIDE_THE_FUNCTIONS = {
    *("learning_rate", "schedule", "decay", "l2", "weight_decay", "noise", "clip_norm"),
    *("batch_size", "seed", "epochs", "epoch_size", "epoch_windows"),
    *("path", "path_lookback", "path_penalty"),
}


class _Functions(NamedTuple):
    outputs: Callable[..., Tensor]
    epoch: Callable[..., tuple[Progress, list[Tensor], Tensor]]


class KerasEngine:
    """An `windtune.models.training.engine.Engine` under XLA, unless that would cost it cuDNN."""

    def __init__(self, blueprint: Blueprint, model: Any, source: Source) -> None:
        self._functions, self._source = _compiled(blueprint, model), _tensors(source)
        self._random_state = [tf.convert_to_tensor(v.value) for v in model.non_trainable_variables]

    def outputs(self, weights: Floats, at: WindowIndex) -> Floats:
        arguments = _tensors((weights, at))
        return self._functions.outputs(self._source, self._random_state, *arguments).numpy()

    def epoch(
        self, start: Progress, at: WindowIndex, targets: Targets, rates: Rates, seed: int
    ) -> tuple[Progress, float]:
        arguments = _tensors((start, at, targets, rates, np.int32(seed)))
        end, self._random_state, loss = self._functions.epoch(
            self._source, self._random_state, *arguments
        )
        return Progress(*map(np.asarray, end)), float(loss)


def _tensors(arrays: Any) -> Any:
    return tf.nest.map_structure(tf.constant, arrays)


def _windows(source: Source, at: WindowIndex) -> Tensor:
    past = tf.maximum(at.origin[:, None] + source.offsets, at.blank[:, None])
    return tf.gather(source.steps, tf.concat([past, at.tail], axis=1)) + source.lead_channel


def _adam(now: Progress, gradient: Tensor, rate: Tensor) -> Progress:
    first, second = engine.ADAM_MOMENTUM, engine.ADAM_VELOCITY
    momentum = now.momentum + (gradient - now.momentum) * (1 - first)
    velocity = now.velocity + (tf.square(gradient) - now.velocity) * (1 - second)
    size = rate * tf.sqrt(1 - tf.pow(second, now.step)) / (1 - tf.pow(first, now.step))
    weights = now.weights - momentum * size / (tf.sqrt(velocity) + engine.EPSILON)
    return now._replace(weights=weights, momentum=momentum, velocity=velocity)


def _rmsprop(now: Progress, gradient: Tensor, rate: Tensor) -> Progress:
    velocity = now.velocity + (tf.square(gradient) - now.velocity) * (1 - engine.RMSPROP_VELOCITY)
    weights = now.weights - rate * gradient * tf.math.rsqrt(velocity + engine.EPSILON)
    return now._replace(weights=weights, velocity=velocity)


def _step(optimizer: str, now: Progress, gradient: Tensor, rates: Rates, batch: Tensor) -> Progress:
    rate = tf.gather(rates.learning_rate, batch)
    gradient += rates.l2 * now.weights * 2
    gradient *= tf.minimum(1.0, rates.clip_norm / tf.sqrt(tf.reduce_sum(tf.square(gradient))))
    now = now._replace(weights=now.weights * (1 - rate * rates.weight_decay), step=now.step + 1)
    now = {"adam": _adam, "rmsprop": _rmsprop}[optimizer](now, gradient, rate)
    share = tf.gather(rates.averaging, batch)
    return now._replace(average=now.average + (now.weights - now.average) * share)


def _loss(name: str, outputs: Tensor, targets: Targets) -> Tensor:
    """The batch's mean loss. Its slope is worked out beside it, which saves most of its ops."""
    truth, share, low, high = (tf.reshape(part, [-1, 1]) for part in targets)
    forecast = tf.reshape(outputs, [-1, len(ANCHORS) if name == "pinball" else 1])
    if name == "pinball":
        median, steps = tf.split(forecast, [1, len(ANCHORS) - 1], axis=1)
        forecast = median + tf.matmul(tf.nn.softplus(steps), QUANTILE_STEPS.astype("f4"))
    fixed = tf.stop_gradient(forecast)
    held = tf.minimum(tf.maximum(fixed, low), high)
    errors = held - truth
    if name == "pinball":
        slope = (tf.cast(errors > 0, tf.float32) - np.array(ANCHORS, "f4")) * (share / len(ANCHORS))
    else:
        slope = (errors if name == "mse" else tf.sign(errors)) * share
    free = slope * tf.cast(tf.equal(held, fixed), tf.float32) * (2.0 if name == "mse" else 1.0)
    # The second term is zero, and has the gradient of the first.
    return tf.reduce_sum(slope * errors) + tf.reduce_sum(free * (forecast - fixed))


def _architecture(blueprint: Blueprint, model: Any) -> tuple[Any, ...]:
    names = sorted(blueprint.settings.keys() - _SETTINGS_OUTSIDE_THE_FUNCTIONS)
    return blueprint.shape, *((name, blueprint.settings[name]) for name in names)


@cachetools.cached(cachetools.LRUCache(_KEPT_ARCHITECTURES), key=_architecture)
def _compiled(blueprint: Blueprint, model: Any) -> _Functions:
    settings, shapes = blueprint.settings, [tuple(v.shape) for v in model.trainable_variables]

    def call(flat: Tensor, state: list[Tensor], windows: Tensor, *, training: bool) -> Any:
        pieces = tf.split(flat, [int(np.prod(shape)) for shape in shapes])
        weights = [tf.reshape(piece, shape) for piece, shape in zip(pieces, shapes, strict=True)]
        values, state = model.stateless_call(weights, state, windows, training=training)
        return values, [tf.convert_to_tensor(value) for value in state]

    def outputs(source: Source, state: list[Tensor], flat: Tensor, at: WindowIndex) -> Tensor:
        return call(flat, state, _windows(source, at), training=False)[0]

    def epoch(
        source: Source,
        random_state: list[Tensor],
        start: Progress,
        addresses: WindowIndex,
        targets: Targets,
        rates: Rates,
        seed: Tensor,
    ) -> tuple[Progress, list[Tensor], Tensor]:
        def one_batch(batch: Tensor, now: Progress, state: list[Tensor], total: Tensor) -> Any:
            at, wanted = tf.nest.map_structure(lambda x: tf.gather(x, batch), (addresses, targets))
            size = [tf.size(at.origin), 1, tf.size(rates.noise)]
            shift = rates.noise * tf.random.stateless_normal(size, [seed, batch], alg="philox")
            windows = _windows(source, at) + shift
            with tf.GradientTape() as tape:
                tape.watch(now.weights)
                values, state = call(now.weights, state, windows, training=True)
                loss = _loss(settings["loss"], values, wanted)
            now = _step(settings["optimizer"], now, tape.gradient(loss, now.weights), rates, batch)
            return batch + 1, now, state, total + loss

        count = tf.size(rates.learning_rate)
        _, end, random_state, total = tf.while_loop(
            lambda batch, *_: batch < count,
            one_batch,
            (0, start, random_state, 0.0),
            parallel_iterations=1,
        )
        return end, random_state, total / tf.cast(count, tf.float32)

    jit = not (blueprint.network.cudnn and gpus())
    return _Functions(*(tf.function(f, jit_compile=jit, autograph=False) for f in (outputs, epoch)))
