"""Runs any Keras model, on a processor or a GPU, with many batches in one compiled function.

The functions are pure: data, weights and rates all come in as arguments. So trials with the same
architecture share them, and only a new one takes time to compile.
"""

import contextlib
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cachetools
import numpy as np

from windtune.errors import InputError
from windtune.models._tensorflow import keras, tf
from windtune.models.devices import uses_gpu
from windtune.models.keras_layers import layers_of, replaced, without_cudnn
from windtune.models.networks.base import Tensor
from windtune.models.networks.blueprint import Blueprint, flattened, unflattened
from windtune.models.plain import Floats
from windtune.models.training import keras_steps
from windtune.models.training.engine import Progress, Rates, Source, Targets, WindowIndex
from windtune.runtime import user_code

ops = keras.ops

_KEPT_ARCHITECTURES = 16
# XLA compiles for each shape. So an epoch of any length is run as parts with room for this many.
_WINDOWS_PER_CALL = 16_384
# Batches times the steps of a window. XLA saves an LSTM some 0.1 ms on each, and compiles for 2 s.
_WORK_THAT_REPAYS_XLA = 20_000
_SETTINGS_OUTSIDE_THE_FUNCTIONS = {
    *("learning_rate", "schedule", "decay", "l2", "weight_decay", "noise", "clip_norm", "dropout"),
    *("batch_size", "seed", "epochs", "epoch_size", "epoch_windows", "patience", "engine"),
    *("path", "path_lookback", "path_penalty"),
}


class _State(NamedTuple):
    """What changes in training beside `Progress`."""

    model: list[Tensor]
    """The non-trainable weights, such as BatchNormalization's, and the random generators' state."""
    optimizer: list[Tensor]


class _Training(NamedTuple):
    run: Callable[..., tuple[Progress, _State, Tensor]]
    first_optimizer_state: list[Tensor]


class _Part(NamedTuple):
    """Some batches of an epoch. Only the first ``count`` are real, and ``first`` came before."""

    at: WindowIndex
    targets: Targets
    rates: Rates
    dropout: Floats
    seed: Tensor
    first: Tensor
    count: Tensor


class KerasEngine:
    """An `windtune.models.training.engine.Engine` that takes the steps of ``model.fit``."""

    def __init__(self, blueprint: Blueprint, model: Any, source: Source) -> None:
        self._blueprint = blueprint
        self._model = model
        self._source = _tensors(source)
        # cuDNN rules out XLA, and refuses any mask but padding at a window's end.
        has_masks = any(isinstance(layer, keras.layers.Masking) for layer in layers_of(model))
        self._cudnn = uses_gpu() and not has_masks
        self._xla = all(
            layer.supports_jit or (hasattr(layer, "use_cudnn") and not self._cudnn)
            for layer in layers_of(model)
        )
        self._dropout = np.array([layer.rate for layer in _dropout_layers(model)], "f4")
        self._state = [tf.convert_to_tensor(v.value) for v in model.non_trainable_variables]
        self._optimizer_state: list[Tensor] | None = None
        place_of = {id(v): place for place, v in enumerate(model.non_trainable_variables)}
        self._weight_places = [place_of[id(weight)] for weight in model.non_trainable_weights]

    @property
    def non_trainable(self) -> Floats:
        return flattened(self._state[place] for place in self._weight_places)

    def outputs(self, weights: Floats, at: WindowIndex) -> Floats:
        state = list(self._state)
        shapes = [tuple(state[place].shape) for place in self._weight_places]
        trainable, rest = np.split(weights, [len(weights) - sum(map(math.prod, shapes))])
        for place, values in zip(self._weight_places, unflattened(rest, shapes), strict=True):
            state[place] = tf.cast(values, state[place].dtype)
        outputs = _forecasting(self._blueprint, self._model, cudnn=self._cudnn)
        return outputs(self._source, state, *_tensors((trainable, at))).numpy()

    def epoch(
        self, start: Progress, at: WindowIndex, targets: Targets, rates: Rates, seed: int
    ) -> tuple[Progress, float]:
        batches, size = at.origin.shape
        room = max(_WINDOWS_PER_CALL // size, 1)
        now = _tensors(start)
        total = 0.0
        work = batches * self._blueprint.settings["epochs"] * self._blueprint.steps
        repays_xla = batches > 1 and work >= _WORK_THAT_REPAYS_XLA
        for first in range(0, batches, room):
            some = np.minimum(np.arange(first, first + room), batches - 1)
            part = _Part(
                at=WindowIndex(*(values[some] for values in at)),
                targets=Targets(*(values[some] for values in targets)),
                rates=rates._replace(
                    learning_rate=rates.learning_rate[some], averaging=rates.averaging[some]
                ),
                dropout=self._dropout,
                seed=np.int32(seed),
                first=np.int32(first),
                count=np.int32(min(room, batches - first)),
            )
            now, loss = self._train(now, _tensors(part), xla=self._xla and repays_xla)
            total += float(loss)
        return Progress(*map(np.asarray, now)), total / batches

    def _train(self, now: Progress, part: _Part, *, xla: bool) -> tuple[Progress, Tensor]:
        training = _training(self._blueprint, self._model, xla=xla, cudnn=self._cudnn)
        state = _State(self._state, self._optimizer_state or training.first_optimizer_state)
        try:
            now, state, loss = training.run(self._source, state, now, part)
        except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError) as error:
            if not (xla and "XLA" in error.message):
                raise
            self._xla = False  # a user's layer has an op that XLA lacks
            return self._train(now, part, xla=False)
        self._state = state.model
        self._optimizer_state = state.optimizer
        return now, loss


def _tensors(arrays: Any) -> Any:
    return tf.nest.map_structure(tf.constant, arrays)


def _windows(source: Source, at: WindowIndex) -> Tensor:
    past = ops.maximum(at.origin[:, None] + source.offsets, at.blank[:, None])
    windows = tf.gather(source.steps, ops.concatenate([past, at.tail], axis=1))
    if at.transformed.shape[-1]:
        later_steps = windows.shape[1] - at.transformed.shape[1]
        transformed = ops.matmul(at.transformed, source.transform_channels)
        windows += ops.pad(transformed, [(0, 0), (0, later_steps), (0, 0)])
    return windows + source.lead_channel


def _dropout_layers(model: Any) -> list[Any]:
    plain = (layer for layer in layers_of(model) if type(layer) is keras.layers.Dropout)
    return [layer for layer in plain if 0 < layer.rate < 1 and layer.noise_shape is None]


def _with_dropout_rates(model: Any, rates: Tensor) -> contextlib.AbstractContextManager[None]:
    """Within this block the rates are a tensor's, where Keras would compile them as constants."""

    def dropping(layer: Any, rate: Tensor) -> Callable[..., Tensor]:
        def call(inputs: Tensor, training: bool = False) -> Tensor:
            if not training:
                return inputs
            seed = tf.cast(layer.seed_generator.next() % (tf.int32.max - 1), tf.int32)  # as Keras
            return tf.nn.experimental.stateless_dropout(inputs, tf.cast(rate, inputs.dtype), seed)

        return call

    layers = _dropout_layers(model)
    return replaced("call", [(layer, dropping(layer, rates[k])) for k, layer in enumerate(layers)])


def _architecture(blueprint: Blueprint, model: Any, **options: bool) -> tuple[object, ...]:
    """All that a compiled function depends on."""
    settings = blueprint.settings
    name = blueprint.network.name
    layout = {key: settings[key] for key in settings.keys() - _SETTINGS_OUTSIDE_THE_FUNCTIONS}
    switches = [bool(settings.get(key)) for key in ("noise", "weight_decay")]
    text = json.dumps([layout, options, switches, len(_dropout_layers(model))], sort_keys=True)
    # A user's function may have been defined anew, and may draw constants at random.
    code = (user_code.load(name), settings["seed"]) if user_code.is_reference(name) else ()
    return blueprint.shape, text, uses_gpu(), *code


class _ModelCall(NamedTuple):
    outputs: Tensor
    weights: Tensor
    """The trainable ones, which a layer such as SpectralNormalization changes as it is called."""
    state: list[Tensor]
    penalty: Tensor
    """The sum of the regularisers and of ``add_loss``."""


class _Scope(keras.StatelessScope):
    """A trainable weight that a layer assigns has the gradient of its new value, as in ``fit``."""

    has_assigned_weights = False

    def add_update(self, update: tuple[Any, Tensor]) -> None:
        variable, value = update
        old = self.get_current_value(variable)
        if variable.trainable and old is not None:
            value = ops.stop_gradient(value) + (old - ops.stop_gradient(old))
            self.has_assigned_weights = True
        super().add_update((variable, value))


def _call(
    model: Any, weights: Tensor, state: list[Tensor], windows: Tensor, *, training: bool
) -> _ModelCall:
    trainable = model.trainable_variables
    variables = [*trainable, *model.non_trainable_variables]
    values = [*keras_steps.split(weights, trainable), *state]
    with _Scope(list(zip(variables, values, strict=True)), collect_losses=True) as scope:
        outputs = model(windows, training=training)
        penalty = sum(ops.cast(ops.sum(loss), "float32") for loss in model.losses)
    if len(scope.state_mapping) > len(variables):
        raise InputError(
            "The network changes a variable that is not its own, such as Keras's global seed. "
            "Give a layer that draws random numbers a keras.random.SeedGenerator."
        )
    values = [ops.convert_to_tensor(scope.get_current_value(variable)) for variable in variables]
    if scope.has_assigned_weights:
        weights = keras_steps.joined(values[: len(trainable)])
    return _ModelCall(outputs, weights, values[len(trainable) :], penalty)


def _kernels(model: Any, *, cudnn: bool) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext() if cudnn else without_cudnn(model)


@cachetools.cached(cachetools.LRUCache(_KEPT_ARCHITECTURES), key=_architecture)
def _forecasting(blueprint: Blueprint, model: Any, *, cudnn: bool) -> Any:
    def outputs(source: Source, state: list[Tensor], weights: Tensor, at: WindowIndex) -> Tensor:
        with _kernels(model, cudnn=cudnn):
            return _call(model, weights, state, _windows(source, at), training=False).outputs

    return tf.function(outputs, jit_compile=False, autograph=False)  # XLA would not be faster


@cachetools.cached(cachetools.LRUCache(_KEPT_ARCHITECTURES), key=_architecture)
def _training(blueprint: Blueprint, model: Any, *, xla: bool, cudnn: bool) -> _Training:
    loss_of = keras_steps.loss_function(blueprint.settings["loss"], model)
    optimizer = keras_steps.optimizer_for(blueprint, model)

    def run(
        source: Source, first_state: _State, start: Progress, part: _Part
    ) -> tuple[Progress, _State, Tensor]:
        def one_batch(batch: Tensor, now: Progress, state: _State, total: Tensor) -> Any:
            at, wanted = tf.nest.map_structure(
                lambda x: tf.gather(x, batch), (part.at, part.targets)
            )
            windows = _windows(source, at)
            if blueprint.settings["noise"]:
                size = [windows.shape[0], 1, windows.shape[2]]
                seed = [part.seed, part.first + batch]
                windows += part.rates.noise * tf.random.stateless_normal(size, seed, alg="philox")
            with (
                tf.GradientTape() as tape,
                _kernels(model, cudnn=cudnn),
                _with_dropout_rates(model, part.dropout),
            ):
                tape.watch(now.weights)
                called = _call(model, now.weights, state.model, windows, training=True)
                loss = loss_of(called.outputs, wanted) + called.penalty
            gradient = tape.gradient(loss, now.weights)
            now, optimizer_state = optimizer.step(
                now._replace(weights=called.weights), state.optimizer, gradient, part.rates, batch
            )
            return batch + 1, now, _State(called.state, optimizer_state), total + loss

        _, end, state, total = tf.while_loop(
            lambda batch, *_: batch < part.count,
            one_batch,
            (0, start, first_state, 0.0),
            parallel_iterations=1,
        )
        return end._replace(average=optimizer.average(end, state.optimizer)), state, total

    return _Training(tf.function(run, jit_compile=xla, autograph=False), optimizer.first_state)
