"""A trained network as files for other programs: ``.keras`` and ONNX."""

import contextlib
import functools
import importlib.util
import io
import logging
import tempfile
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from windtune.errors import InputError
from windtune.models._keras import keras
from windtune.models.backends import backend_name, use_tensorflow
from windtune.models.devices import on_cpu
from windtune.models.keras_layers import uncompiled, with_configs, without_cudnn
from windtune.models.linear import Linear
from windtune.models.networks import attention_lstm
from windtune.models.networks.base import Tensor
from windtune.models.networks.blueprint import QUANTILE_STEPS, Blueprint, flattened
from windtune.models.onnx_runtime import run_onnx
from windtune.models.plain import Floats
from windtune.models.scaling import TargetScale
from windtune.runtime import user_code
from windtune.runtime.pool import Pool

_ONNX_OPSET = 17  # ONNX Runtime has read it since 1.13
_TOLERANCE = 1e-3  # on outputs of about 1; a sound export is within 1e-5
_MAX_CAUSE_CHARACTERS = 400  # ONNX Runtime appends the whole node


def _fixed_dense(x: Tensor, kernel: Floats, bias: Floats, name: str) -> Tensor:
    layer = keras.layers.Dense(len(bias), kernel_initializer="zeros", trainable=False, name=name)
    y = layer(x)
    layer.set_weights([kernel, bias])
    return y


def whole_model(
    blueprint: Blueprint, network: Any, base_model: Linear, gain: float, target: TargetScale
) -> Any:
    """One ordinary Keras model of the network and its base model, from a window to the forecast.

    That is (batch, leads), or (batch, leads, anchors) for quantiles. It is in the target's units
    for a lone series, and scaled for a fleet.
    """
    layers = keras.layers
    shape = blueprint.shape
    lookback = max(blueprint.history, base_model.lookback)
    window = keras.Input((lookback + shape.future_steps, shape.features), name="window")
    own = window[:, lookback - base_model.lookback :, : shape.own]
    linear = _fixed_dense(
        layers.Flatten("channels_last")(own), base_model.kernel, base_model.bias, "path"
    )
    added = network(window[:, lookback - blueprint.history :])
    if shape.outputs > 1:
        added = layers.Reshape((shape.leads, -1))(added)
        linear = linear[:, :, None]
        steps = layers.Activation("softplus")(added[:, :, 1:])
        added = added[:, :, :1] + _fixed_dense(
            steps, QUANTILE_STEPS, np.zeros(shape.outputs), "steps"
        )
    forecast = linear + layers.Rescaling(gain)(added)
    if len(target.scale) == 1:
        forecast = layers.Rescaling(float(target.scale[0]), float(target.offset[0]))(forecast)
        forecast = layers.ReLU()(forecast) if blueprint.network.non_negative else forecast
    return keras.Model(window, forecast, name="windtune")


def keras_file(model: Any, name: str) -> bytes:
    """The model of the network ``name`` as a ``.keras`` file, or an `InputError` with the cause."""
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
        uncompiled(model),
        with_configs(model),
    ):
        try:
            model.save(file := Path(folder, "network.keras"))
        except (NotImplementedError, TypeError, ValueError) as error:
            raise _export_error(name, "a .keras file", str(error)) from error
        return file.read_bytes()


def onnx_for_serving(blueprint: Blueprint, network: Any, windows: Floats) -> bytes | None:
    """`checked_onnx` on any back end. Only TensorFlow can export, so it may take another process.

    On JAX it is None if TensorFlow is missing or cannot run the network. Keras then forecasts.
    """
    name = blueprint.network.name
    if backend_name() == "tensorflow":
        return checked_onnx(network, windows, name)
    if importlib.util.find_spec("tensorflow") is None:
        return None
    code = {name: user_code.load(name)} if user_code.is_reference(name) else {}
    weights = flattened([*network.trainable_weights, *network.non_trainable_weights])
    job = functools.partial(_converted_again, blueprint, weights, user_code.Plugins(objects=code))
    try:
        return checked_onnx(network, windows, name, lambda _: _exporter().submit(job).result())
    except InputError as error:
        logging.getLogger("windtune").warning("%s Until then, `predict` needs Keras.", error)
        return None


@functools.cache
def _exporter() -> Pool:
    """A process on TensorFlow. It takes seconds to start, so it stays as long as this one."""
    pool = Pool(1, runs_users_code=True, quiet=True)
    pool.submit(use_tensorflow).result()
    return pool


def _converted_again(blueprint: Blueprint, weights: Floats, plugins: user_code.Plugins) -> bytes:
    with plugins.active():
        return _converted(blueprint.with_weights(weights))


def checked_onnx(
    network: Any, windows: Floats, name: str, convert: Callable[[Any], bytes] | None = None
) -> bytes:
    """The Keras model ``network`` as ONNX, from its input ``window`` to its outputs.

    Raises:
        InputError: It cannot be exported, or the export's outputs for ``windows`` are not Keras's.
    """
    # The reference comes from the CPU. A GPU may round so coarsely that a sound export looks wrong.
    with on_cpu(), without_cudnn(network):
        try:
            expected = np.asarray(network(windows, training=False))
            onnx = (convert or _converted)(network)
            off = np.abs(run_onnx(onnx, windows) - expected).max()
        except Exception as error:  # neither library has a base class for its errors
            raise _export_error(name, "ONNX", user_code.described(error)) from error
    if not off <= _TOLERANCE * max(np.abs(expected).max(), 1):
        raise _export_error(name, "ONNX", f"Its outputs are off Keras's by {off:.2g}")
    return onnx


def _export_error(name: str, form: str, cause: str) -> InputError:
    remedy = "Install the versions in constraints.txt."
    if user_code.is_reference(name):
        name = user_code.defined_at(name)
        remedy = "Each layer must be one that can be, and must not be random in a forecast."
    cause = textwrap.shorten(cause, _MAX_CAUSE_CHARACTERS).rstrip(".")
    return InputError(f"The network {name} cannot be exported as {form}. {cause}. {remedy}")


def _converted(network: Any) -> bytes:
    import tf2onnx
    from onnx import numpy_helper

    from windtune.models._tensorflow import tf

    logging.getLogger("tf2onnx").setLevel(logging.CRITICAL)  # the result is checked instead
    signature = [tf.TensorSpec(network.input_shape, tf.float32, name="window")]
    function = tf.function(
        lambda window: network(window, training=False), input_signature=signature, autograph=False
    )
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        model, _ = tf2onnx.convert.from_function(
            function, signature, opset=_ONNX_OPSET, custom_op_handlers={"Erfc": (_erfc, [])}
        )
    # The converter takes a captured tensor, such as Normalization's mean, for a further input.
    captures = function.get_concrete_function().graph.captures
    constants = {placeholder.name: value for value, placeholder in captures}
    for entry in list(model.graph.input):
        if entry.name in constants:
            model.graph.input.remove(entry)
            values = constants[entry.name].numpy()
            model.graph.initializer.append(numpy_helper.from_array(values, entry.name))
    return bytes(model.SerializeToString())


def _erfc(graph: Any, node: Any, name: str, arguments: list[Any]) -> None:
    """Keras's GELU needs ``1 - erf(x)``, for which tf2onnx has no rule."""
    one = graph.make_const(f"{name}/one", np.array(1, "f4"))
    erf = graph.make_node("Erf", list(node.input))
    node.type = "Sub"
    graph.replace_inputs(node, [one.output[0], erf.output[0]])


def attention(network: Any, windows: Floats) -> tuple[Floats, Floats]:
    """An ``attention-lstm``'s mean attention on each channel and on each step."""
    names = (attention_lstm.INPUT_WEIGHTS, attention_lstm.TIME_WEIGHTS)
    encoded, beta = keras.Model(network.input, [network.get_layer(n).output for n in names])(
        windows
    )
    alpha = np.asarray(encoded)[:, :, -windows.shape[2] :]
    return alpha.mean(axis=(0, 1)), np.asarray(beta).mean(axis=(0, 2))
