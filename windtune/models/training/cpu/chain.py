"""Runs a Keras model that is one layer after another, if `layers` has each of them.

That covers ``lstm``, ``bilstm``, ``dnn`` and many of the users' networks. A vector is held as a
sequence of one step.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from windtune.models._keras import keras
from windtune.models.plain import Floats
from windtune.models.training.cpu import layers
from windtune.models.training.cpu.layers import Back, Drop, Pass, Program, WeightsOf

Step = Callable[[WeightsOf, Floats, Drop | None], tuple[Floats, Back]]
"""One layer: from the weights, its input and the dropout of training, to its output and back."""


class _Unsupported(Exception):
    """The model has a layer, or a layer's option, that only Keras has."""


def program(model: Any) -> Program | None:
    """The forward and backward pass of ``model``, or None if it is no chain of known layers."""
    try:
        steps = list(_steps(list(_in_order(model))))
    except _Unsupported:
        return None

    def run(weights_of: WeightsOf, x: Floats, drop: Drop | None) -> Pass:
        ways_back = []
        for step in steps:
            x, back = step(weights_of, x, drop)
            ways_back.append(back)

        def write_gradients(by_y: Floats) -> None:
            by_x = by_y.reshape(x.shape)
            for back in reversed(ways_back):
                by_x = back(by_x)

        return x, write_gradients

    return run


def _in_order(model: Any) -> Iterator[Any]:
    """The model's operations, with those of nested models in their place."""
    is_sequential = type(model) is keras.Sequential
    for operation in model.layers if is_sequential else model.operations:
        if type(operation) in (keras.Sequential, _functional_class()):
            yield from _in_order(operation)
        elif type(operation) is not keras.layers.InputLayer:
            yield operation


@functools.cache
def _functional_class() -> type:
    """Keras does not export it."""
    return type(keras.Model(x := keras.Input((1,)), keras.layers.Identity()(x)))


def _steps(chain: list[Any]) -> Iterator[Step]:
    kinds = keras.layers
    _require(len(set(map(id, chain))) == len(chain))  # a shared layer's gradients would add up
    cropped = None
    for place, layer in enumerate(chain):
        kind = type(layer)
        if kind in (kinds.LSTM, kinds.Bidirectional):
            # If only its last steps are read, the others need no gradient from above.
            after = next((o for o in chain[place + 1 :] if type(o) is not kinds.Dropout), None)
            cropped = after if type(after) is kinds.Cropping1D else None
            skipped, at_the_end = cropped.cropping if cropped else (0, 0)
            _require(not at_the_end)
            yield _recurrent(layer, skipped=skipped, first=place == 0)
        elif kind in (kinds.Dense, kinds.Conv1D):
            yield _linear(layer)
            yield _activation(layer.activation)
        elif kind is kinds.Activation:
            yield _activation(layer.activation)
        elif kind is kinds.ReLU:
            _require(layer.max_value is None and not layer.negative_slope and not layer.threshold)
            yield _activation(keras.activations.relu)
        elif kind is kinds.BatchNormalization:
            yield _normalisation(layer)
        elif kind is kinds.Dropout:
            _require(layer.noise_shape is None and layer.rate < 1)
            yield _dropout(layer.rate)
        elif kind is kinds.Flatten:
            _require(layer.data_format == "channels_last")
            yield lambda weights_of, x, drop: layers.flattened(x)
        else:
            _require(layer is cropped)


def _require(condition: object) -> None:
    if not condition:
        raise _Unsupported


def _recurrent(layer: Any, *, skipped: int, first: bool) -> Step:
    both_ways = type(layer) is keras.layers.Bidirectional
    ways = [layer.forward_layer, layer.backward_layer] if both_ways else [layer]
    _require(not both_ways or layer.merge_mode == "concat")
    for way, goes_backwards in zip(ways, (False, True), strict=False):
        _require(type(way) is keras.layers.LSTM and way.go_backwards == goes_backwards)
        _require(way.use_bias and not (way.dropout or way.recurrent_dropout or way.return_state))
        _require(way.activation is keras.activations.tanh)
        _require(way.recurrent_activation is keras.activations.sigmoid)

    def step(weights_of: WeightsOf, x: Floats, drop: Drop | None) -> tuple[Floats, Back]:
        own, last = weights_of(layer), len(x) - skipped if layer.return_sequences else 1
        if both_ways:
            final = not layer.return_sequences
            return layers.both_ways(x, own, last=last, first=first, final=final)
        return layers.lstm(x, *own, last=last, first=first)

    return step


def _linear(layer: Any) -> Step:
    _require(not layer.lora_enabled)
    if type(layer) is keras.layers.Dense:
        return lambda weights_of, x, drop: layers.dense(x, *weights_of(layer))
    _require(layer.strides == (1,) and layer.groups == 1 and layer.data_format == "channels_last")
    (dilation,), (size,) = layer.dilation_rate, layer.kernel_size
    reach = dilation * (size - 1)
    paddings = {"valid": (0, 0), "causal": (reach, 0), "same": (reach // 2, reach - reach // 2)}
    return lambda weights_of, x, drop: layers.convolution(
        x, *weights_of(layer), dilation=dilation, padding=paddings[layer.padding]
    )


def _activation(function: object) -> Step:
    if function is keras.activations.relu:
        return lambda weights_of, x, drop: layers.relu(x.copy())
    if function is keras.activations.tanh:
        return lambda weights_of, x, drop: layers.tanh(x)
    _require(function is keras.activations.linear)
    return lambda weights_of, x, drop: layers.unchanged(x)


def _normalisation(layer: Any) -> Step:
    _require(layer.axis == -1 and layer.center and layer.scale and not getattr(layer, "renorm", 0))
    return lambda weights_of, x, drop: layers.batch_normalised(
        x, *weights_of(layer), epsilon=layer.epsilon, momentum=layer.momentum if drop else None
    )


def _dropout(rate: float) -> Step:
    return lambda weights_of, x, drop: drop(x, rate) if drop and rate else layers.unchanged(x)
