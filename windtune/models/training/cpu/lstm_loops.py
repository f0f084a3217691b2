"""Keras's LSTM over the steps of a batch, and back again, compiled by Numba.

Arrays are (steps, channels, batch). Each gate of a step is then one block of memory, which the
compiler handles eight or more numbers at a time.
"""

import numpy as np

from windtune.models.plain import Floats
from windtune.models.training.cpu import compiled

_ONE, _HALF, _ZERO = np.float32(1), np.float32(0.5), np.float32(0)
# A rational function for tanh, which unlike the C library's can be vectorised. It is the Padé
# approximant of degree 9 over 8, within 7e-6 everywhere and within rounding below 4.
_ABOVE = tuple(np.array([34459425, 4729725, 135135, 990, 1], "f4"))
_BELOW = tuple(np.array([34459425, 16216200, 945945, 13860, 45], "f4"))
_SATURATED = np.float32(6.297)  # where it reaches 1
# A gradient that fades over many steps ends as denormal numbers, which are a hundred times slower.
# Adding this and taking it away again rounds all below 1e-19 to zero, without a branch.
_FLUSH = np.float32(1e-12)


@compiled
def _tanh(x: np.float32) -> np.float32:
    x = _SATURATED if x > _SATURATED else x
    x = -_SATURATED if x < -_SATURATED else x
    s, a, b = x * x, _ABOVE, _BELOW
    above = a[0] + s * (a[1] + s * (a[2] + s * (a[3] + s * a[4])))
    return x * above / (b[0] + s * (b[1] + s * (b[2] + s * (b[3] + s * b[4]))))


# Each loop over a step's numbers is a function of its own. In one, the compiler vectorises few.


@compiled
def _squash(values: Floats, scale: np.float32, offset: np.float32) -> None:
    """In place: tanh with a scale of 1 and no offset, and the sigmoid with a half of each."""
    for k in range(len(values)):
        values[k] = scale * _tanh(scale * values[k]) + offset


@compiled
def _add(total: Floats, part: Floats) -> None:
    for k in range(len(total)):
        total[k] += part[k]


@compiled
def _cell(gates: Floats, before: Floats, after: Floats, state: Floats) -> None:
    """One step. The gates come as weighted sums, and are left as their activations."""
    size = len(state)
    enter, keep, new, show = gates[:size], gates[size:], gates[2 * size :], gates[3 * size :]
    _squash(gates[: 2 * size], _HALF, _HALF)
    _squash(new[:size], _ONE, _ZERO)
    _squash(show, _HALF, _HALF)
    for k in range(size):
        after[k] = cell = keep[k] * before[k] + enter[k] * new[k]
        state[k] = show[k] * _tanh(cell)


@compiled
def _back_to_cell(
    show: Floats, after: Floats, by_state: Floats, by_cell: Floats, by_show: Floats
) -> None:
    """Through ``state = show * tanh(after)``."""
    for k in range(len(by_cell)):
        shown, slope = _tanh(after[k]), by_state[k] * show[k] + _FLUSH - _FLUSH
        by_show[k] = slope * shown * (_ONE - show[k])
        by_cell[k] += slope * (_ONE - shown * shown)


@compiled
def _back_to_gates(gates: Floats, before: Floats, by_cell: Floats, by_gates: Floats) -> None:
    """Through ``after = keep * before + enter * new``. ``by_cell`` moves a step back."""
    size = len(by_cell)
    enter, keep, new = gates[:size], gates[size:], gates[2 * size :]
    by_enter, by_keep, by_new = by_gates[:size], by_gates[size:], by_gates[2 * size :]
    for k in range(size):
        slope = by_cell[k] * enter[k]
        by_enter[k] = slope * new[k] * (_ONE - enter[k])
        by_new[k] = slope * (_ONE - new[k] * new[k])
    for k in range(size):
        slope = by_cell[k] * keep[k] + _FLUSH - _FLUSH
        by_keep[k] = slope * before[k] * (_ONE - keep[k])
        by_cell[k] = slope


@compiled
def forward(weights: Floats, inputs: Floats, gates: Floats, cells: Floats) -> None:
    """Fill in the states, the gates and the cells.

    Args:
        weights: (4 * units, channels), for the gates in Keras's order.
        inputs: (steps + 1, channels, batch). The last ``units`` channels are the state before
            the step, and only the first step's are given.
        gates: (steps, 4 * units, batch).
        cells: (steps + 1, units * batch), before each step. Only the first is given.
    """
    size = cells.shape[1]
    for step in range(len(gates)):
        np.dot(weights, inputs[step], gates[step])
        state = inputs[step + 1].reshape(-1)[-size:]
        _cell(gates[step].reshape(-1), cells[step], cells[step + 1], state)


@compiled
def backward(
    transposed: Floats,
    inputs: Floats,
    gates: Floats,
    cells: Floats,
    by_state: Floats,
    by_inputs: Floats,
    by_weights: Floats,
) -> None:
    """Backpropagation through time, after `forward`. ``by_x`` is the loss's gradient by x.

    Args:
        transposed: The transposed weights, for those last channels whose gradient is wanted.
        by_state: (last steps, units * batch), from the layers above.
        by_inputs: (steps + 1, those channels, batch), to fill. Its last step must be zero.
        by_weights: To add to, in the shape of the transposed weights of all channels.
    """
    size, unread = cells.shape[1], len(gates) - len(by_state)
    by_cell, by_gates = np.zeros(size, np.float32), np.empty_like(gates[0])
    product, flat = np.empty_like(by_weights), by_gates.reshape(-1)
    for step in range(len(gates) - 1, -1, -1):
        own, by_output = gates[step].reshape(-1), by_inputs[step + 1].reshape(-1)[-size:]
        if step >= unread:
            _add(by_output, by_state[step - unread])
        _back_to_cell(own[3 * size :], cells[step + 1], by_output, by_cell, flat[3 * size :])
        _back_to_gates(own, cells[step], by_cell, flat)
        np.dot(transposed, by_gates, by_inputs[step])
        np.dot(inputs[step], by_gates.T, product)
        _add(by_weights.reshape(-1), product.reshape(-1))
