"""The networks ``lstm``, ``bilstm`` and ``seq2seq``, as `layers`.

Each takes windows of (steps, channels, batch), and the weights of its Keras model by layer. It
gives the outputs as (leads, outputs, batch), and a function that writes all weights' gradients.
"""

from collections.abc import Callable

import numpy as np

from windtune.models.networks.blueprint import Blueprint
from windtune.models.networks.seq2seq import NEIGHBOUR_SUMMARY
from windtune.models.plain import Floats
from windtune.models.training.cpu import layers
from windtune.models.training.cpu.layers import Back, Dropout, Weight

Weights = dict[str, list[Weight]]
Pass = tuple[Floats, Callable[[Floats], None]]


def stack(blueprint: Blueprint, weights: Weights, x: Floats, dropout: Dropout | None) -> Pass:
    (*recurrent, head), shape = weights.values(), blueprint.shape
    read = shape.leads if shape.step_per_lead else 1
    ways_back: list[Back] = []
    for own in recurrent:
        last, first = read if own is recurrent[-1] else len(x), not ways_back
        if len(own) == 3:
            x, back = layers.lstm(x, *own, last=last, first=first)
        else:
            final = own is recurrent[-1] and not shape.step_per_lead
            x, back = _both_ways(x, own, last=last, first=first, final=final)
        x, undrop = layers.dropped(x, dropout)
        ways_back += [back, undrop]
    y, head_back = layers.dense(x, *head)

    def write_gradients(by_y: Floats) -> None:
        by_x = head_back(by_y.reshape(y.shape))
        for back in reversed(ways_back):
            by_x = back(by_x)

    return y.reshape(shape.leads, shape.outputs, -1), write_gradients


def _both_ways(
    x: Floats, own: list[Weight], *, last: int, first: bool, final: bool
) -> tuple[Floats, Back]:
    """Keras's ``Bidirectional`` at the ``last`` steps, or else each way's ``final`` state."""
    against = x[::-1] if final else x[-last:][::-1]
    onward, onward_back = layers.lstm(x, *own[:3], last=last, first=first)
    reverse, reverse_back = layers.lstm(against, *own[3:], last=last, first=first)

    def back(by_y: Floats) -> Floats:
        by_onward, by_reverse = np.split(by_y, 2, axis=1)
        by_x = onward_back(by_onward)
        by_x[-len(against) :] += reverse_back(by_reverse[::-1])[::-1]
        return by_x

    return np.concatenate([onward, reverse[::-1]], axis=1), back


def _encoded_steps(blueprint: Blueprint, weights: Weights, window: Floats) -> Pass:
    """The first layer of ``seq2seq``, with the series' embedding and its view of its neighbours."""
    own, series = blueprint.shape.own, window[0, -1].astype(int)
    x, seen = window[:, :own], window[:, own:-1]
    if "neighbours" in weights:
        seen = np.ascontiguousarray(seen.transpose(2, 0, 1))  # each window has its own projection
        projection, projection_back = layers.embedding(series, *weights["neighbours"])
        summary = seen @ projection.reshape(len(series), -1, NEIGHBOUR_SUMMARY)
        x = np.concatenate([x, summary.transpose(1, 2, 0)], axis=1)
    x, step_back = layers.dense(x, *weights["step"])
    if "series" in weights:
        offset, offset_back = layers.embedding(series, *weights["series"])
        x += np.ascontiguousarray(offset.T)
    x, relu_back = layers.relu(x)

    def write_gradients(by_x: Floats) -> None:
        by_x = relu_back(by_x)
        if "series" in weights:
            offset_back(by_x.sum(axis=0).T)
        by_x = step_back(by_x)
        if "neighbours" in weights:
            by_summary = np.ascontiguousarray(by_x[:, own:].transpose(2, 0, 1))
            projection_back((seen.transpose(0, 2, 1) @ by_summary).reshape(len(series), -1))

    return x, write_gradients


def seq2seq(
    blueprint: Blueprint, weights: Weights, window: Floats, dropout: Dropout | None
) -> Pass:
    leads, units = blueprint.shape.leads, blueprint.settings["units_1"]
    origin, (*_, head) = [-blueprint.shape.future_steps - 1], weights.values()
    steps, steps_back = _encoded_steps(blueprint, weights, window)
    onward, onward_back = layers.lstm(steps, *weights["forward"], last=leads)
    reverse, reverse_back = layers.lstm(steps[-leads:][::-1], *weights["backward"], last=leads)
    x = np.concatenate([onward, reverse[::-1], steps[-leads:]], axis=1)
    x, lead_back = layers.dense(x, *weights["lead"])
    from_origin, origin_back = layers.dense(steps[origin], *weights["origin"])
    x += from_origin
    x, relu_back = layers.relu(x)
    x, undrop = layers.dropped(x, dropout)
    y, head_back = layers.dense(x, *head)

    def write_gradients(by_y: Floats) -> None:
        by_sum = relu_back(undrop(head_back(by_y)))
        by_onward, by_reverse, by_own = np.split(lead_back(by_sum), [units, 2 * units], axis=1)
        by_steps = onward_back(by_onward)
        by_steps[-leads:] += by_own
        by_steps[-leads:] += reverse_back(by_reverse[::-1])[::-1]
        by_steps[origin] += origin_back(by_sum.sum(axis=0, keepdims=True))
        steps_back(by_steps)

    return y, write_gradients


NETWORKS = {"lstm": stack, "bilstm": stack, "seq2seq": seq2seq}
