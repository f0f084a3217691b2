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
from windtune.models.keras_layers import layers_of, replaced_calls, without_cudnn
from windtune.models.networks.base import Tensor
from windtune.models.networks.blueprint import QUANTILE_STEPS, Blueprint, flattened, unflattened
from windtune.models.plain import Floats
from windtune.models.quantiles import ANCHORS
from windtune.models.training import engine
from windtune.models.training.engine import Progress, Rates, Source, Targets, WindowIndex
from windtune.runtime import user_code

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


class _Functions(NamedTuple):
    outputs: Callable[..., Tensor]
    train: Callable[..., tuple[Progress, list[Tensor], Tensor]]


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
        self._blueprint, self._model, self._source = blueprint, model, _tensors(source)
        # cuDNN rules out XLA, and refuses any mask but padding at a window's end.
        has_masks = any(isinstance(layer, keras.layers.Masking) for layer in layers_of(model))
        self._cudnn = uses_gpu() and not has_masks
        self._xla = all(
            layer.supports_jit or (hasattr(layer, "use_cudnn") and not self._cudnn)
            for layer in layers_of(model)
        )
        self._dropout = np.array([layer.rate for layer in _dropout_layers(model)], "f4")
        # The non-trainable weights, such as BatchNormalization's, and the random generators' state.
        self._state = [tf.convert_to_tensor(v.value) for v in model.non_trainable_variables]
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
        outputs = self._functions(xla=False).outputs  # XLA would not make it faster
        return outputs(self._source, state, *_tensors((trainable, at))).numpy()

    def epoch(
        self, start: Progress, at: WindowIndex, targets: Targets, rates: Rates, seed: int
    ) -> tuple[Progress, float]:
        batches, size = at.origin.shape
        room, now, total = max(_WINDOWS_PER_CALL // size, 1), _tensors(start), 0.0
        work = batches * self._blueprint.settings["epochs"] * self._blueprint.steps
        self._xla &= work >= _WORK_THAT_REPAYS_XLA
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
            now, self._state, loss = self._train(now, _tensors(part))
            total += float(loss)
        return Progress(*map(np.asarray, now)), total / batches

    def _functions(self, *, xla: bool) -> _Functions:
        return _compiled(self._blueprint, self._model, xla=xla, cudnn=self._cudnn)

    def _train(self, now: Progress, part: _Part) -> tuple[Progress, list[Tensor], Tensor]:
        try:
            return self._functions(xla=self._xla).train(self._source, self._state, now, part)
        except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError) as error:
            if not (self._xla and "XLA" in error.message):
                raise
        self._xla = False  # a user's layer has an op that XLA lacks
        return self._train(now, part)


def _tensors(arrays: Any) -> Any:
    return tf.nest.map_structure(tf.constant, arrays)


def _windows(source: Source, at: WindowIndex) -> Tensor:
    past = tf.maximum(at.origin[:, None] + source.offsets, at.blank[:, None])
    return tf.gather(source.steps, tf.concat([past, at.tail], axis=1)) + source.lead_channel


def _adam(now: Progress, gradient: Tensor, rate: Tensor) -> Progress:
    first, second = engine.ADAM_MOMENTUM, engine.ADAM_VELOCITY
    momentum = now.momentum + (gradient - now.momentum) * (1 - first)
    velocity = now.velocity + (tf.square(gradient) - now.velocity) * (1 - second)
    size = rate * tf.sqrt(1 - tf.pow(second, now.step)) / (1 - tf.pow(first, now.step))
    weights = now.weights - momentum * size / (tf.sqrt(velocity) + engine.EPSILON)
    return now._replace(weights=weights, momentum=momentum, velocity=velocity)


def _rmsprop(now: Progress, gradient: Tensor, rate: Tensor) -> Progress:
    velocity = now.velocity + (tf.square(gradient) - now.velocity) * (1 - engine.RMSPROP_VELOCITY)
    weights = now.weights - rate * gradient * tf.math.rsqrt(velocity + engine.EPSILON)
    return now._replace(weights=weights, velocity=velocity)


def _step(
    optimizer: str,
    now: Progress,
    gradient: Tensor,
    rates: Rates,
    batch: Tensor,
    constrained: Callable[[Tensor], Tensor],
) -> Progress:
    rate = tf.gather(rates.learning_rate, batch)
    gradient += rates.l2 * now.weights * 2
    gradient *= tf.minimum(1.0, rates.clip_norm / tf.sqrt(tf.reduce_sum(tf.square(gradient))))
    now = now._replace(weights=now.weights * (1 - rate * rates.weight_decay), step=now.step + 1)
    now = {"adam": _adam, "rmsprop": _rmsprop}[optimizer](now, gradient, rate)
    now = now._replace(weights=constrained(now.weights))
    share = tf.gather(rates.averaging, batch)
    return now._replace(average=now.average + (now.weights - now.average) * share)


def _loss(name: str, outputs: Tensor, targets: Targets) -> Tensor:
    """The batch's mean loss. Its slope is worked out beside it, which saves most of its ops."""
    truth, share, low, high = (tf.reshape(part, [-1, 1]) for part in targets)
    forecast = tf.reshape(outputs, [-1, len(ANCHORS) if name == "pinball" else 1])
    if name == "pinball":
        median, steps = tf.split(forecast, [1, len(ANCHORS) - 1], axis=1)
        forecast = median + tf.matmul(tf.nn.softplus(steps), QUANTILE_STEPS.astype("f4"))
    fixed = tf.stop_gradient(forecast)
    held = tf.minimum(tf.maximum(fixed, low), high)
    errors = held - truth
    if name == "pinball":
        slope = (tf.cast(errors > 0, tf.float32) - np.array(ANCHORS, "f4")) * (share / len(ANCHORS))
    else:
        slope = (errors if name == "mse" else tf.sign(errors)) * share
    free = slope * tf.cast(tf.equal(held, fixed), tf.float32) * (2.0 if name == "mse" else 1.0)
    # The second term is zero, and has the gradient of the first.
    return tf.reduce_sum(slope * errors) + tf.reduce_sum(free * (forecast - fixed))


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
    return replaced_calls([(layer, dropping(layer, rates[k])) for k, layer in enumerate(layers)])


def _architecture(blueprint: Blueprint, model: Any, **how: bool) -> tuple[object, ...]:
    settings, name = blueprint.settings, blueprint.network.name
    layout = {key: settings[key] for key in settings.keys() - _SETTINGS_OUTSIDE_THE_FUNCTIONS}
    # A user's function may have been defined anew, and may draw constants at random.
    code = (user_code.load(name), settings["seed"]) if user_code.is_reference(name) else ()
    random = bool(settings["noise"]), len(_dropout_layers(model))
    return blueprint.shape, json.dumps([layout, how], sort_keys=True), uses_gpu(), *random, *code


@cachetools.cached(cachetools.LRUCache(_KEPT_ARCHITECTURES), key=_architecture)
def _compiled(blueprint: Blueprint, model: Any, *, xla: bool, cudnn: bool) -> _Functions:
    settings, trainable = blueprint.settings, model.trainable_variables
    variables = [*trainable, *model.non_trainable_variables]

    def pieces(flat: Tensor) -> list[Tensor]:
        parts = tf.split(flat, [math.prod(variable.shape) for variable in trainable])
        return [tf.reshape(part, v.shape) for part, v in zip(parts, trainable, strict=True)]

    def constrained(flat: Tensor) -> Tensor:
        if all(variable.constraint is None for variable in trainable):
            return flat
        parts = (
            variable.constraint(piece) if variable.constraint else piece
            for variable, piece in zip(trainable, pieces(flat), strict=True)
        )
        return tf.concat([tf.reshape(part, [-1]) for part in parts], axis=0)

    def call(
        flat: Tensor, state: list[Tensor], windows: Tensor, *, training: bool
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        """The outputs, the new state, and the sum of the regularisers and of ``add_loss``."""
        values = list(zip(variables, [*pieces(flat), *state], strict=True))
        with (
            contextlib.nullcontext() if cudnn else without_cudnn(model),
            keras.StatelessScope(values, collect_losses=True) as scope,
        ):
            outputs = model(windows, training=training)
            penalty = sum(tf.cast(tf.reduce_sum(loss), tf.float32) for loss in model.losses)
        if len(scope.state_mapping) > len(variables):
            raise InputError(
                f"The network {blueprint.network.name} changes a variable that is not its own, "
                "such as Keras's global seed. Give a layer that draws random numbers a "
                "keras.random.SeedGenerator."
            )
        state = [scope.get_current_value(variable) for variable in variables[len(trainable) :]]
        return outputs, [tf.convert_to_tensor(value) for value in state], penalty

    def outputs(source: Source, state: list[Tensor], flat: Tensor, at: WindowIndex) -> Tensor:
        return call(flat, state, _windows(source, at), training=False)[0]

    def train(
        source: Source, first_state: list[Tensor], start: Progress, part: _Part
    ) -> tuple[Progress, list[Tensor], Tensor]:
        def one_batch(batch: Tensor, now: Progress, state: list[Tensor], total: Tensor) -> Any:
            at, wanted = tf.nest.map_structure(
                lambda x: tf.gather(x, batch), (part.at, part.targets)
            )
            windows = _windows(source, at)
            if settings["noise"]:
                size = [windows.shape[0], 1, windows.shape[2]]
                seed = [part.seed, part.first + batch]
                windows += part.rates.noise * tf.random.stateless_normal(size, seed, alg="philox")
            with tf.GradientTape() as tape, _with_dropout_rates(model, part.dropout):
                tape.watch(now.weights)
                values, state, penalty = call(now.weights, state, windows, training=True)
                loss = _loss(settings["loss"], values, wanted) + penalty
            gradient = tape.gradient(loss, now.weights)
            now = _step(settings["optimizer"], now, gradient, part.rates, batch, constrained)
            return batch + 1, now, state, total + loss

        _, end, state, total = tf.while_loop(
            lambda batch, *_: batch < part.count,
            one_batch,
            (0, start, first_state, 0.0),
            parallel_iterations=1,
        )
        return end._replace(average=constrained(end.average)), state, total

    return _Functions(*(tf.function(f, jit_compile=xla, autograph=False) for f in (outputs, train)))
