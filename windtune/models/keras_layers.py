"""Reaches the layers inside a Keras model, and changes how they run for a while."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any


def layers_of(model: Any) -> list[Any]:
    """A Keras model's layers, however deeply they are nested in other layers."""
    return list(model._flatten_layers())  # the public `layers` stops at a wrapper or a cell


@contextlib.contextmanager
def replaced(attribute: str, values: Sequence[tuple[Any, Any]]) -> Iterator[None]:
    """Within this block, each of these layers has that value as its ``attribute``."""
    before = [(layer, getattr(layer, attribute)) for layer, _ in values]
    for layer, value in values:
        setattr(layer, attribute, value)
    try:
        yield
    finally:
        for layer, value in before:
            setattr(layer, attribute, value)


def without_cudnn(model: Any) -> contextlib.AbstractContextManager[None]:
    """Within this block, the model's recurrent layers run Keras's plain loop.

    With any GPU listed they would use cuDNN's op, even under ``tf.device("/CPU:0")``. That op has
    no kernel for the CPU, and no counterpart in ONNX.
    """
    recurrent = [layer for layer in layers_of(model) if hasattr(layer, "use_cudnn")]
    return replaced("use_cudnn", [(layer, False) for layer in recurrent])


def uncompiled(model: Any) -> contextlib.AbstractContextManager[None]:
    """Within this block nothing counts as compiled, so a saved file needs no loss function."""
    models = [layer for layer in layers_of(model) if hasattr(layer, "compiled")]
    return replaced("compiled", [(inner, False) for inner in models])


def with_configs(model: Any) -> contextlib.AbstractContextManager[None]:
    """Within this block, a user's class that lacks ``get_config`` can be saved, by its name alone.

    Only Keras's own loader needs more. windtune builds the model again from the user's function.
    """
    lacking: list[tuple[Any, Any]] = []
    for layer in layers_of(model):
        if type(layer).__module__.partition(".")[0] != "keras":
            try:
                layer.get_config()
            except NotImplementedError:
                lacking.append((layer, functools.partial(dict, name=layer.name)))
    return replaced("get_config", lacking)


@contextlib.contextmanager
def channels_last() -> Iterator[None]:
    """Within this block, new layers take (steps, channels), whatever ``keras.json`` says.

    That is how windows are laid out, and every machine must build the same model from one code.
    """
    from windtune.models._keras import keras

    before = keras.config.image_data_format()
    keras.config.set_image_data_format("channels_last")
    try:
        yield
    finally:
        keras.config.set_image_data_format(before)
