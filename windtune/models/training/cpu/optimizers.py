"""Keras's Adam and RMSprop, with clipping, weight decay and a running mean of the weights."""

import numpy as np

from windtune.models.plain import Floats
from windtune.models.training import engine
from windtune.models.training.cpu import compiled
from windtune.models.training.engine import Progress, Rates

_EPSILON = np.float32(engine.EPSILON)
_ADAM_MOMENTUM, _ADAM_VELOCITY, _RMSPROP_VELOCITY = 1 - np.array(
    [engine.ADAM_MOMENTUM, engine.ADAM_VELOCITY, engine.RMSPROP_VELOCITY], "f4"
)


@compiled
def _adam(
    weights: Floats, gradient: Floats, momentum: Floats, velocity: Floats, size: float
) -> None:
    for k in range(len(weights)):
        momentum[k] += (gradient[k] - momentum[k]) * _ADAM_MOMENTUM
        velocity[k] += (gradient[k] * gradient[k] - velocity[k]) * _ADAM_VELOCITY
        weights[k] -= momentum[k] * size / (np.sqrt(velocity[k]) + _EPSILON)


def take_step(optimizer: str, now: Progress, gradient: Floats, rates: Rates, batch: int) -> None:
    """Changes ``now`` and ``gradient`` in place."""
    weights, average, momentum, velocity, step = now
    rate = rates.learning_rate[batch]
    gradient += rates.l2 * weights * 2
    gradient *= np.minimum(rates.clip_norm / np.sqrt(gradient @ gradient), 1)
    weights -= weights * rates.weight_decay * rate
    step += 1
    if optimizer == "adam":
        size = rate * np.sqrt(1 - engine.ADAM_VELOCITY**step) / (1 - engine.ADAM_MOMENTUM**step)
        _adam(weights, gradient, momentum, velocity, size)
    else:
        velocity += (gradient * gradient - velocity) * _RMSPROP_VELOCITY
        weights -= gradient * rate / np.sqrt(velocity + _EPSILON)
    average += (weights - average) * rates.averaging[batch]
