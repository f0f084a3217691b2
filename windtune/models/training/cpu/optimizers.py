"""Keras's Adam and RMSprop, with clipping, weight decay and a running mean of the weights."""

import math

import numpy as np

from windtune.models.plain import Floats
from windtune.models.training import engine
from windtune.models.training.cpu import compiled
from windtune.models.training.engine import Progress, Rates

_EPSILON = np.float32(engine.EPSILON)
_TWO = np.float32(2)  # a plain 2 would turn the sum into float64
_ADAM_MOMENTUM, _ADAM_VELOCITY, _RMSPROP_VELOCITY = 1 - np.array(
    [engine.ADAM_MOMENTUM, engine.ADAM_VELOCITY, engine.RMSPROP_VELOCITY], "f4"
)


@compiled
def _penalise(
    gradient: Floats, weights: Floats, is_matrix: Floats, l2: np.float32, clip_norm: np.float32
) -> None:
    """Add the gradient of the L2 penalty, and then shorten it to ``clip_norm``."""
    for k in range(len(weights)):
        gradient[k] += l2 * is_matrix[k] * weights[k] * _TWO
    norm = np.sqrt(gradient @ gradient)
    if norm > clip_norm:
        gradient *= clip_norm / norm


@compiled
def _decay(weights: Floats, is_matrix: Floats, share: np.float32) -> None:
    for k in range(len(weights)):
        weights[k] -= weights[k] * is_matrix[k] * share


@compiled
def _adam(
    weights: Floats, gradient: Floats, momentum: Floats, velocity: Floats, size: np.float32
) -> None:
    for k in range(len(weights)):
        momentum[k] += (gradient[k] - momentum[k]) * _ADAM_MOMENTUM
        velocity[k] += (gradient[k] * gradient[k] - velocity[k]) * _ADAM_VELOCITY
        weights[k] -= momentum[k] * size / (np.sqrt(velocity[k]) + _EPSILON)


@compiled
def _follow(average: Floats, weights: Floats, share: np.float32) -> None:
    for k in range(len(weights)):
        average[k] += (weights[k] - average[k]) * share


def take_step(
    optimizer: str, now: Progress, gradient: Floats, is_matrix: Floats, rates: Rates, batch: int
) -> None:
    """Changes ``now`` and ``gradient`` in place. ``is_matrix`` is 1 or 0 for each weight."""
    weights, average, momentum, velocity, step = now
    rate = rates.learning_rate[batch]
    _penalise(gradient, weights, is_matrix, np.float32(rates.l2), np.float32(rates.clip_norm))
    _decay(weights, is_matrix, np.float32(rates.weight_decay) * rate)
    step += 1
    if optimizer == "adam":
        steps = float(step)
        unbiased = math.sqrt(1 - engine.ADAM_VELOCITY**steps) / (1 - engine.ADAM_MOMENTUM**steps)
        _adam(weights, gradient, momentum, velocity, rate * unbiased)
    else:
        velocity += (gradient * gradient - velocity) * _RMSPROP_VELOCITY
        weights -= gradient * rate / np.sqrt(velocity + _EPSILON)
    _follow(average, weights, rates.averaging[batch])
