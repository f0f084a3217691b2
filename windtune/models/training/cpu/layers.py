"""Layers on sequences of (steps, channels, batch). Each gives its output and its way back.

The way back takes the loss's gradient by the output. It writes the gradients by the layer's
weights, and returns the gradient by the layer's input.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from windtune.arrays import Array
from windtune.models.plain import Floats
from windtune.models.training.cpu import lstm_loops

Back = Callable[[Floats], Floats]


class Weight(NamedTuple):
    """One of a Keras layer's weights, and the place for its gradient."""

    value: Floats
    gradient: Floats


Drop = Callable[[Floats, float], tuple[Floats, Back]]
"""Applies dropout at a rate. A pass that is given none is a forecast, and not training."""
WeightsOf = Callable[[Any], list[Weight]]
"""A Keras layer's weights, in Keras's order."""
Pass = tuple[Floats, Callable[[Floats], None]]
"""A network's outputs, and the function that writes all gradients from the gradient by those."""
Program = Callable[[WeightsOf, Floats, Drop | None], Pass]
"""A whole network, on windows of (steps, channels, batch)."""


def unchanged(x: Floats) -> tuple[Floats, Back]:
    return x, lambda by_y: by_y


def flattened(x: Floats) -> tuple[Floats, Back]:
    return x.reshape(1, -1, x.shape[2]), lambda by_y: by_y.reshape(x.shape)


def dense(x: Floats, kernel: Weight, bias: Weight | None = None) -> tuple[Floats, Back]:
    y = kernel.value.T @ x
    if bias:
        y += bias.value[:, None]

    def back(by_y: Floats) -> Floats:
        np.sum(x @ by_y.transpose(0, 2, 1), axis=0, out=kernel.gradient)
        if bias:
            np.sum(by_y.sum(axis=0), axis=1, out=bias.gradient)
        return kernel.value @ by_y

    return y, back


def embedding(series: Array, table: Weight) -> tuple[Floats, Callable[[Floats], None]]:
    """(batch, width)"""

    def back(by_y: Floats) -> None:
        is_series = np.arange(len(table.value))[:, None] == series
        np.matmul(is_series.astype("f4"), by_y, out=table.gradient)

    return table.value[series], back


def relu(x: Floats) -> tuple[Floats, Back]:
    """Overwrites ``x``."""
    passed = (x > 0).astype("f4")
    x *= passed
    return x, lambda by_y: by_y * passed


def tanh(x: Floats) -> tuple[Floats, Back]:
    y = np.tanh(x)
    return y, lambda by_y: by_y * (1 - y * y)


def convolution(
    x: Floats,
    kernel: Weight,
    bias: Weight | None = None,
    *,
    dilation: int,
    padding: tuple[int, int],
) -> tuple[Floats, Back]:
    """Keras's ``Conv1D``, as a dense layer on the steps that each output sees, side by side."""
    padded, (size, _, filters) = np.pad(x, (padding, (0, 0), (0, 0))), kernel.value.shape
    length = len(padded) - dilation * (size - 1)
    seen = [slice(k * dilation, k * dilation + length) for k in range(size)]
    matrix = Weight(*(part.reshape(-1, filters) for part in kernel))
    y, dense_back = dense(np.concatenate([padded[steps] for steps in seen], axis=1), matrix, bias)

    def back(by_y: Floats) -> Floats:
        by_padded = np.zeros_like(padded)
        for steps, part in zip(seen, np.split(dense_back(by_y), size, axis=1), strict=True):
            by_padded[steps] += part
        return by_padded[padding[0] : padding[0] + len(x)]

    return y, back


def batch_normalised(
    x: Floats,
    gamma: Weight,
    beta: Weight,
    moving_mean: Weight,
    moving_variance: Weight,
    *,
    epsilon: float,
    momentum: float | None,
) -> tuple[Floats, Back]:
    """With a ``momentum`` it trains: it takes the batch's statistics, and moves the stored ones."""

    def mean(values: Floats) -> Floats:
        return values.sum(axis=0).sum(axis=1) / (len(x) * x.shape[2])

    centre, variance = moving_mean.value if momentum is None else mean(x), moving_variance.value
    z = x - centre[:, None]
    if momentum is not None:
        variance = mean(z * z)
        moving_mean.value[:] += (1 - momentum) * (centre - moving_mean.value)
        moving_variance.value[:] += (1 - momentum) * (variance - moving_variance.value)
    inverse = 1 / np.sqrt(variance + epsilon)
    z *= inverse[:, None]

    def back(by_y: Floats) -> Floats:
        shift, stretch, count = mean(by_y), mean(by_y * z), len(x) * x.shape[2]
        beta.gradient[:], gamma.gradient[:] = count * shift, count * stretch
        return (by_y - shift[:, None] - z * stretch[:, None]) * (gamma.value * inverse)[:, None]

    return z * gamma.value[:, None] + beta.value[:, None], back


def dropped(random: np.random.Generator, x: Floats, rate: float) -> tuple[Floats, Back]:
    # Sixteen bits for each number are plenty, and take a fraction of the time of random floats.
    words = random.bit_generator.random_raw(-(-x.size // 4))
    draws = np.asarray(words).view(np.uint16)[: x.size].reshape(x.shape)
    factor = (draws >= round(rate * 2**16)).astype("f4")
    factor *= 1 / (1 - rate)
    return x * factor, lambda by_y: by_y * factor


def lstm(
    x: Floats, kernel: Weight, recurrent: Weight, bias: Weight, *, last: int, first: bool = False
) -> tuple[Floats, Back]:
    """The states after the ``last`` steps. A ``first`` layer returns an empty input gradient."""
    (steps, width, batch), units = x.shape, len(recurrent.value)
    # The bias is the weight of a channel of ones, so that a step takes one matrix product.
    stacked = np.concatenate([bias.value[None], kernel.value, recurrent.value])
    inputs = np.empty((steps + 1, len(stacked), batch), "f4")
    inputs[:, 0], inputs[:-1, 1:-units], inputs[0, -units:] = 1, x, 0
    gates = np.empty((steps, 4 * units, batch), "f4")
    cells = np.empty((steps + 1, units * batch), "f4")
    cells[0] = 0
    lstm_loops.forward(np.ascontiguousarray(stacked.T), inputs, gates, cells)

    def back(by_y: Floats) -> Floats:
        wanted = stacked[-units:] if first else stacked[1:]
        by_inputs = np.empty((steps + 1, len(wanted), batch), "f4")
        by_inputs[-1], by_stacked = 0, np.zeros_like(stacked)
        by_states = np.ascontiguousarray(by_y).reshape(last, -1)
        lstm_loops.backward(wanted, inputs, gates, cells, by_states, by_inputs, by_stacked)
        bias.gradient[:], kernel.gradient[:] = by_stacked[0], by_stacked[1 : 1 + width]
        recurrent.gradient[:] = by_stacked[-units:]
        return by_inputs[:-1, :-units]

    return inputs[-last:, -units:], back


def both_ways(
    x: Floats, own: list[Weight], *, last: int, first: bool, final: bool
) -> tuple[Floats, Back]:
    """Keras's ``Bidirectional`` at the ``last`` steps, or else each way's ``final`` state."""
    against = x[::-1] if final else x[-last:][::-1]
    onward, onward_back = lstm(x, *own[:3], last=last, first=first)
    reverse, reverse_back = lstm(against, *own[3:], last=last, first=first)

    def back(by_y: Floats) -> Floats:
        by_onward, by_reverse = np.split(by_y, 2, axis=1)
        by_x = onward_back(by_onward)
        by_x[-len(against) :] += reverse_back(by_reverse[::-1])[::-1]
        return by_x

    return np.concatenate([onward, reverse[::-1]], axis=1), back
