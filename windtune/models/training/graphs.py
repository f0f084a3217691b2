"""The compiled functions: a whole epoch of training, and the outputs of one batch.

They are pure: data, weights and hyperparameters all come in as arguments, so one trace serves many
trials. Windows are gathered batch by batch and never stored. The weights travel as one flat
vector, which makes the optimiser a handful of ops however many layers there are.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from windtune.models._tensorflow import tf
from windtune.models.networks.base import Tensor
from windtune.models.networks.blueprint import QUANTILE_STEPS
from windtune.models.quantiles import ANCHORS
from windtune.models.training.kernels import Kernel

_KEPT_GRAPHS = 16
_EPSILON = 1e-7  # this and the other optimiser constants are Keras's defaults


class Source(NamedTuple):
    """What all windows are made of: see `windtune.models.windows.Windows`."""

    steps: Tensor
    offsets: Tensor
    """Of the past steps that every origin sees alike."""
    lead_channel: Tensor


class Addresses(NamedTuple):
    """Where each window's steps are."""

    origin: Tensor
    blank: Tensor
    """The step that stands for the time before the series begins."""
    tail: Tensor
    """The steps after those at `Source.offsets`."""


class Targets(NamedTuple):
    """For each window and lead, what the path leaves to the network."""

    truth: Tensor
    share: Tensor
    """In its batch's loss: 0 if it was not measured, or only pads the last batch."""
    low: Tensor
    high: Tensor
    """Where the truth lies on a limit, that limit. A forecast beyond it is cut off: no error."""


class Rates(NamedTuple):
    learning_rate: Tensor
    """One for each batch."""
    dropout: Tensor
    noise: Tensor
    """For each channel, the deviation of a shift that is drawn for each window."""
    l2: Tensor
    weight_decay: Tensor
    """This and ``l2`` have one coefficient for each weight."""
    clip_norm: Tensor
    averaging: Tensor
    """The least share that one step has in the running average of the weights."""


class Progress(NamedTuple):
    """All that training changes."""

    weights: Tensor
    average: Tensor
    momentum: Tensor
    velocity: Tensor
    step: Tensor
    random_state: list[Tensor]


def _windows(kernel: Kernel, source: Source, at: Addresses, shift: Tensor | None = None) -> Tensor:
    past = tf.maximum(at.origin[:, None] + source.offsets, at.blank[:, None])
    index, added = tf.concat([past, at.tail], axis=1), source.lead_channel
    if kernel.time_major:
        index, added = tf.transpose(index), added[:, None]
    windows = tf.gather(source.steps, index) + added
    if shift is None:
        return windows
    return windows + (shift if kernel.time_major else shift[:, None])


def _unflattened(flat: Tensor, templates: list[Tensor]) -> list[Tensor]:
    pieces = tf.split(flat, tf.stack([tf.size(weight) for weight in templates]), num=len(templates))
    return [tf.reshape(piece, tf.shape(w)) for piece, w in zip(pieces, templates, strict=True)]


def _adam(now: Progress, gradient: Tensor, learning_rate: Tensor) -> Progress:
    momentum = now.momentum + (gradient - now.momentum) * 0.1
    velocity = now.velocity + (tf.square(gradient) - now.velocity) * 0.001
    size = learning_rate * tf.sqrt(1 - tf.pow(0.999, now.step)) / (1 - tf.pow(0.9, now.step))
    weights = now.weights - momentum * size / (tf.sqrt(velocity) + _EPSILON)
    return now._replace(weights=weights, momentum=momentum, velocity=velocity)


def _rmsprop(now: Progress, gradient: Tensor, learning_rate: Tensor) -> Progress:
    velocity = 0.9 * now.velocity + 0.1 * tf.square(gradient)
    weights = now.weights - learning_rate * gradient * tf.math.rsqrt(velocity + _EPSILON)
    return now._replace(weights=weights, velocity=velocity)


_OPTIMIZERS = {"adam": _adam, "rmsprop": _rmsprop}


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


def _compile(kernel: Kernel, function: Callable[..., Any]) -> Callable[..., Any]:
    compiled = tf.function(function, jit_compile=kernel.jit, autograph=False)
    if not kernel.any_shape:
        return compiled
    traced: list[Any] = []

    def call(*arguments: Any) -> Any:
        if not traced:
            any_size = tf.nest.map_structure(
                lambda tensor: tf.TensorSpec([None] * tensor.shape.rank, tensor.dtype), arguments
            )
            traced.append(compiled.get_concrete_function(*any_size))
        return traced[0](*arguments)

    return call


@functools.lru_cache(_KEPT_GRAPHS)
def epoch_graph(
    kernel: Kernel, optimizer: str, loss: str
) -> Callable[..., tuple[Progress, Tensor]]:
    """The function that takes one step for each batch, and returns the mean of their losses.

    The first axis of its ``addresses`` and ``targets`` is the batch's number. ``templates`` give
    the weights' shapes, and ``seed`` fixes the noise.
    """

    def epoch(
        templates: list[Tensor],
        source: Source,
        addresses: Addresses,
        targets: Targets,
        rates: Rates,
        seed: Tensor,
        start: Progress,
    ) -> tuple[Progress, Tensor]:
        def step(batch: Tensor, now: Progress, total: Tensor) -> tuple[Tensor, Progress, Tensor]:
            at, wanted, rate = tf.nest.map_structure(
                lambda each: tf.gather(each, batch), (addresses, targets, rates.learning_rate)
            )
            size = [tf.size(at.origin), tf.size(rates.noise)]
            shift = rates.noise * tf.random.stateless_normal(size, [seed, batch], alg="philox")
            windows = _windows(kernel, source, at, shift)
            with tf.GradientTape() as tape:
                tape.watch(now.weights)
                weights = _unflattened(now.weights, templates)
                outputs, state = kernel(weights, windows, now.random_state, rates.dropout)
                value = _loss(loss, outputs, wanted)
            gradient = tape.gradient(value, now.weights) + rates.l2 * now.weights * 2
            norm = tf.sqrt(tf.reduce_sum(tf.square(gradient)))
            gradient *= tf.minimum(1.0, rates.clip_norm / norm)
            decayed = now.weights * (1 - rate * rates.weight_decay)
            now = now._replace(weights=decayed, step=now.step + 1, random_state=state)
            now = _OPTIMIZERS[optimizer](now, gradient, rate)
            # Early steps count for more, so that the average soon forgets the random start.
            share = tf.maximum(rates.averaging, 4 / (now.step + 3))
            now = now._replace(average=now.average + (now.weights - now.average) * share)
            return batch + 1, now, total + value

        count = tf.size(rates.learning_rate)
        _, end, total = tf.while_loop(
            lambda batch, *_: batch < count,
            step,
            (0, start, 0.0),
            parallel_iterations=1,
        )
        return end, total / tf.cast(count, tf.float32)

    return _compile(kernel, epoch)


@functools.lru_cache(_KEPT_GRAPHS)
def outputs_graph(kernel: Kernel) -> Callable[..., Tensor]:
    """The function that gives the network's outputs for one batch of windows."""

    def outputs(
        templates: list[Tensor], source: Source, at: Addresses, flat: Tensor, state: list[Tensor]
    ) -> Tensor:
        return kernel(_unflattened(flat, templates), _windows(kernel, source, at), state, None)[0]

    return _compile(kernel, outputs)
