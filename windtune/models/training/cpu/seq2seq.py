"""The network ``seq2seq`` as `layers`. It is no chain, so its passes are written out."""

from typing import Any

import numpy as np

from windtune.models.networks.blueprint import Blueprint
from windtune.models.networks.seq2seq import NEIGHBOUR_SUMMARY
from windtune.models.plain import Floats
from windtune.models.training.cpu import layers
from windtune.models.training.cpu.layers import Drop, Pass, Program, Weight, WeightsOf

Weights = dict[str, list[Weight]]


def program(blueprint: Blueprint, model: Any) -> Program:
    """The forward and backward pass of this blueprint's Keras ``model``."""
    weighted = [layer for layer in model.layers if layer.weights]

    def run(weights_of: WeightsOf, window: Floats, drop: Drop | None) -> Pass:
        weights = {layer.name: weights_of(layer) for layer in weighted}
        return _passes(blueprint, weights, window, drop)

    return run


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


def _passes(blueprint: Blueprint, weights: Weights, window: Floats, drop: Drop | None) -> Pass:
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
    rate = blueprint.settings["dropout"]
    x, undrop = drop(x, rate) if drop and rate else layers.unchanged(x)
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
