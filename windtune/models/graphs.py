"""The compiled functions: a whole epoch of training, and the forecasts of one batch.

They are pure: data, weights and hyperparameters all come in as arguments, so one trace serves many
trials. Windows are gathered batch by batch and never stored. The weights travel as one flat
vector, which makes the optimiser a handful of ops however many layers there are.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from windtune.models._tensorflow import tf
from windtune.models.kernels import Kernel

_KEPT_GRAPHS = 12
_EPSILON = 1e-7  # this and the other optimiser constants are Keras's defaults


class Inputs(NamedTuple):
    """Where windows come from: see `windtune.data.Dataset.windows`."""

    rows: Any
    offsets: Any
    tail: Any


class Targets(NamedTuple):
    """What the network is fitted to, in scaled units."""

    series: Any
    leads: Any
    base: Any
    """The linear path's forecast at each origin, to which the network adds."""
    floor: Any


class Rates(NamedTuple):
    learning_rate: Any
    dropout: Any
    l2: Any
    """One coefficient for each weight."""
    clip_norm: Any
    averaging: Any
    """The least share that one step has in the running average of the weights."""


class Progress(NamedTuple):
    """All that training changes."""

    weights: Any
    average: Any
    momentum: Any
    velocity: Any
    step: Any
    random_state: list[Any]


def _forecast(
    kernel: Kernel, like: list[Any], inputs: Inputs, origins: Any, flat: Any, *options: Any
) -> tuple[Any, list[Any]]:
    past = tf.maximum(origins[:, None] + inputs.offsets, 0)
    index = tf.concat([past, tf.gather(inputs.tail, origins)], axis=1)
    windows = tf.gather(inputs.rows, tf.transpose(index) if kernel.time_major else index)
    pieces = tf.split(flat, tf.stack([tf.size(weight) for weight in like]), num=len(like))
    weights = [tf.reshape(piece, tf.shape(w)) for piece, w in zip(pieces, like, strict=True)]
    return kernel(weights, windows, *options)


def _adam(now: Progress, gradient: Any, learning_rate: Any) -> Progress:
    momentum = now.momentum + (gradient - now.momentum) * 0.1
    velocity = now.velocity + (tf.square(gradient) - now.velocity) * 0.001
    size = learning_rate * tf.sqrt(1 - tf.pow(0.999, now.step)) / (1 - tf.pow(0.9, now.step))
    weights = now.weights - momentum * size / (tf.sqrt(velocity) + _EPSILON)
    return now._replace(weights=weights, momentum=momentum, velocity=velocity)


def _rmsprop(now: Progress, gradient: Any, learning_rate: Any) -> Progress:
    velocity = 0.9 * now.velocity + 0.1 * tf.square(gradient)
    weights = now.weights - learning_rate * gradient * tf.math.rsqrt(velocity + _EPSILON)
    return now._replace(weights=weights, velocity=velocity)


_OPTIMIZERS = {"adam": _adam, "rmsprop": _rmsprop}
_LOSSES = {"mse": tf.square, "mae": tf.abs}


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
def epoch_graph(kernel: Kernel, optimizer: str, loss: str) -> Callable[..., Any]:
    """The function that takes one step for each row of ``batches``.

    ``shares`` is each window's share in its batch's loss: 0 where the last batch is padded. The
    function returns the new `Progress` and the mean loss of the batches.
    """

    def epoch(
        like: list[Any],
        inputs: Inputs,
        targets: Targets,
        rates: Rates,
        batches: Any,
        shares: Any,
        start: Progress,
    ) -> tuple[Progress, Any]:
        def step(batch: Any, now: Progress, total: Any) -> tuple[Any, Progress, Any]:
            origins = tf.gather(batches, batch)
            truth = tf.gather(targets.series, origins[:, None] + targets.leads)
            with tf.GradientTape() as tape:
                tape.watch(now.weights)
                own, state = _forecast(
                    kernel, like, inputs, origins, now.weights, now.random_state, rates.dropout
                )
                forecast = own + tf.gather(targets.base, origins)
                # Where the truth is above a ReLU head's floor, the floor must not cut the gradient.
                forecast = tf.where(
                    truth > targets.floor, forecast, tf.maximum(forecast, targets.floor)
                )
                errors = _LOSSES[loss](forecast - truth)
                value = tf.reduce_sum(errors * tf.gather(shares, batch)[:, None])
            gradient = tape.gradient(value, now.weights) + 2 * rates.l2 * now.weights
            norm = tf.sqrt(tf.reduce_sum(tf.square(gradient)))
            gradient *= tf.minimum(1.0, rates.clip_norm / norm)
            now = now._replace(step=now.step + 1, random_state=state)
            now = _OPTIMIZERS[optimizer](now, gradient, rates.learning_rate)
            # Early steps count for more, so that the average soon forgets the random start.
            share = tf.maximum(rates.averaging, 4 / (now.step + 3))
            now = now._replace(average=now.average + (now.weights - now.average) * share)
            return batch + 1, now, total + value

        count = tf.shape(batches)[0]
        _, end, total = tf.while_loop(
            lambda batch, *_: batch < count, step, (0, start, 0.0), parallel_iterations=1
        )
        return end, total / tf.cast(count, tf.float32)

    return _compile(kernel, epoch)


@functools.lru_cache(_KEPT_GRAPHS)
def forecast_graph(kernel: Kernel) -> Callable[..., Any]:
    """The function that gives the network's own output at a batch of origins."""

    def forecast(like: list[Any], inputs: Inputs, origins: Any, flat: Any, state: list[Any]) -> Any:
        return _forecast(kernel, like, inputs, origins, flat, state, None)[0]

    return _compile(kernel, forecast)
