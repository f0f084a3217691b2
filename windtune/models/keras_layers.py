"""Reaches the layers inside a Keras model, and changes how they run for a while."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any


def layers_of(model: Any) -> list[Any]:
    """A Keras model's layers, however deeply they are nested in other layers."""
    return list(model._flatten_layers())  # the public `layers` stops at a wrapper or a cell


@contextlib.contextmanager
def without_cudnn(model: Any) -> Iterator[None]:
    """Within this block, the model's recurrent layers run Keras's plain loop.

    With any GPU listed they would use cuDNN's op, even under ``tf.device("/CPU:0")``. That op has
    no kernel for the CPU, and no counterpart in ONNX.
    """
    before = [(layer, layer.use_cudnn) for layer in layers_of(model) if hasattr(layer, "use_cudnn")]
    for layer, _ in before:
        layer.use_cudnn = False
    try:
        yield
    finally:
        for layer, value in before:
            layer.use_cudnn = value


@contextlib.contextmanager
def replaced_calls(calls: Sequence[tuple[Any, Callable[..., Any]]]) -> Iterator[None]:
    """Within this block, each of these layers calls that function in place of its own ``call``."""
    before = [(layer, layer.call) for layer, _ in calls]
    for layer, call in calls:
        layer.call = call
    try:
        yield
    finally:
        for layer, call in before:
            layer.call = call


@contextlib.contextmanager
def uncompiled(model: Any) -> Iterator[None]:
    """Within this block no model within ``model`` counts as compiled.

    A file that is saved here therefore opens without the user's loss function.
    """
    compiled = [layer for layer in layers_of(model) if getattr(layer, "compiled", False)]
    for layer in compiled:
        layer.compiled = False
    try:
        yield
    finally:
        for layer in compiled:
            layer.compiled = True


@contextlib.contextmanager
def channels_last() -> Iterator[None]:
    """Within this block, new layers take (steps, channels), whatever ``keras.json`` says.

    That is how windows are laid out, and every machine must build the same model from one code.
    """
    from windtune.models._tensorflow import keras

    before = keras.config.image_data_format()
    keras.config.set_image_data_format("channels_last")
    try:
        yield
    finally:
        keras.config.set_image_data_format(before)
