"""Layers on sequences of (steps, channels, batch). Each gives its output and its way back.

The way back takes the loss's gradient by the output. It writes the gradients by the layer's
weights, and returns the gradient by the layer's input.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from windtune.data.columns import Array
from windtune.models.plain import Floats
from windtune.models.training.cpu import lstm_loops

Back = Callable[[Floats], Floats]


class Weight(NamedTuple):
    """One of a Keras layer's weights, and the place for its gradient."""

    value: Floats
    gradient: Floats


class Dropout(NamedTuple):
    rate: float
    random: np.random.Generator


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


def dropped(x: Floats, dropout: Dropout | None) -> tuple[Floats, Back]:
    if dropout is None:
        return x, lambda by_y: by_y
    # Sixteen bits for each number are plenty, and take a fraction of the time of random floats.
    words = dropout.random.bit_generator.random_raw(-(-x.size // 4))
    draws = np.asarray(words).view(np.uint16)[: x.size].reshape(x.shape)
    factor = (draws >= round(dropout.rate * 2**16)).astype("f4")
    factor *= 1 / (1 - dropout.rate)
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
