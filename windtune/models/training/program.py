"""A Keras model's training and forecasting as pure functions, for any back end.

Data, weights and rates all come in as arguments. So trials with the same architecture share one
compiled function, and on JAX one call of it.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from windtune.errors import InputError
from windtune.models._keras import backend, keras
from windtune.models.backends import can_batch
from windtune.models.keras_layers import layers_of, replaced, without_cudnn
from windtune.models.networks.base import Tensor
from windtune.models.networks.blueprint import Blueprint
from windtune.models.plain import Floats
from windtune.models.training import keras_steps
from windtune.models.training.engine import Batches, Progress, Rates, Source, Targets, WindowIndex

ops = keras.ops


class Examples(NamedTuple):
    """All the cases of a training, which stay on the device and which its members share."""

    at: WindowIndex
    truth: Floats
    is_measured: Floats
    low: Floats
    high: Floats


class Part(NamedTuple):
    """Some batches of one member's epoch, of which ``first`` came before.

    A batch whose cases all have a weight of 0 is skipped.
    """

    batches: Batches
    rates: Rates
    dropout: Floats
    lookback: Tensor
    seed: Tensor
    first: Tensor


class State(NamedTuple):
    """All of one member that training changes."""

    progress: Progress
    model: list[Tensor]
    """The non-trainable weights, such as BatchNormalization's, and the random generators' state."""
    optimizer: list[Tensor]
    total_loss: Tensor


class _Called(NamedTuple):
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


def dropout_layers(model: Any) -> list[Any]:
    """Those whose rates are arguments, where Keras would compile them as constants."""
    plain = (layer for layer in layers_of(model) if type(layer) is keras.layers.Dropout)
    return [layer for layer in plain if 0 < layer.rate < 1 and layer.noise_shape is None]


class Program:
    """The functions of one model. Their arguments for members are ``backend.stacked``.

    Args:
        is_padded: The model stands for smaller ones, as `padding` says.
    """

    def __init__(self, blueprint: Blueprint, model: Any, *, cudnn: bool, is_padded: bool) -> None:
        self.blueprint = blueprint
        self.model = model
        self._cudnn = cudnn
        self._is_padded = is_padded
        self.outputs = backend.compiled(self._outputs, xla=False)  # which would not be faster
        self._trainings: dict[bool, Any] = {}

    def train(self, xla: bool) -> Any:
        """`_train`, compiled."""
        if xla not in self._trainings:
            self.first_optimizer_state()  # which makes variables, as no traced function may
            self._trainings[xla] = backend.compiled(self._train, xla=xla)
        return self._trainings[xla]

    def first_optimizer_state(self) -> list[Tensor]:
        return self._optimizer.first_state

    @functools.cached_property
    def _optimizer(self) -> keras_steps.Optimizer:
        return keras_steps.optimizer_for(self.blueprint, self.model)

    def fingerprint(self, source: Source, examples: Examples, part: Part, state: State) -> str:
        """Equal for models that train and forecast alike, whatever code has built them."""

        def both(source: Source, examples: Examples, part: Part, state: State) -> Any:
            windows = _windows(source, _rows(examples.at, part.batches.cases[0]))
            forecast = self._call(state.progress.weights, state.model, windows, training=False)
            return forecast, self._averaged(self._step(source, examples, 0, part, state))

        return str(backend.fingerprint(both, source, examples, part, state))

    def _outputs(self, source: Source, at: WindowIndex, members: Any) -> Tensor:
        """``members`` holds the weights, the model's state and the lookback of each."""
        windows = _windows(source, at)

        def of_one(weights: Tensor, state: list[Tensor], lookback: Tensor) -> Tensor:
            with self._masked_before(lookback):
                return self._call(weights, state, windows, training=False).outputs

        return backend.for_each_member(of_one)(*members)

    def _train(
        self, source: Source, examples: Examples, parts: Part, states: State, count: Tensor
    ) -> State:
        """The members' states after the first ``count`` batches of their parts."""

        def one_batch(batch: Tensor, states: State) -> State:
            step = functools.partial(self._step, source, examples, batch)
            return State(*backend.for_each_member(step)(parts, states))

        states = backend.repeat(count, one_batch, states)
        return State(*backend.for_each_member(self._averaged)(states))

    def _averaged(self, state: State) -> State:
        average = self._optimizer.average(state.progress, state.optimizer)
        return state._replace(progress=state.progress._replace(average=average))

    def _step(
        self, source: Source, examples: Examples, batch: Tensor, part: Part, state: State
    ) -> State:
        chosen = _rows(examples, part.batches.cases[batch])
        counts = chosen.is_measured * part.batches.weights[batch][:, None]
        targets = Targets(chosen.truth, counts / ops.sum(counts), chosen.low, chosen.high)
        windows = _windows(source, chosen.at)
        number = part.first + batch
        if self.blueprint.settings["noise"]:
            size = windows.shape[0], 1, windows.shape[2]
            windows += part.rates.noise * backend.normal(size, part.seed, number)
        loss_of = keras_steps.loss_function(self.blueprint.settings["loss"], self.model)

        def loss_with(weights: Tensor) -> tuple[Tensor, _Called]:
            with self._masked_before(part.lookback), self._with_dropout(part, number):
                called = self._call(weights, state.model, windows, training=True)
            return loss_of(called.outputs, targets) + called.penalty, called

        (loss, called), gradient = backend.with_gradient(loss_with, state.progress.weights)
        before = state.progress._replace(weights=called.weights)
        after, kept = self._optimizer.step(before, state.optimizer, gradient, part.rates, batch)
        changed = State(after, called.state, kept, state.total_loss + loss)
        if not can_batch():
            return changed
        has_ended = ops.sum(counts) == 0  # while other members' epochs go on
        return State(
            *keras.tree.map_structure(functools.partial(ops.where, has_ended), state, changed)
        )

    def _call(
        self, weights: Tensor, state: list[Tensor], windows: Tensor, *, training: bool
    ) -> _Called:
        model = self.model
        trainable = model.trainable_variables
        # A padded model has only generators, which it does not use.
        others = [] if self._is_padded else model.non_trainable_variables
        variables = [*trainable, *others]
        values = [*keras_steps.split(weights, trainable), *state]
        with (
            contextlib.nullcontext() if self._cudnn else without_cudnn(model),
            _Scope(list(zip(variables, values, strict=True)), collect_losses=True) as scope,
        ):
            outputs = model(windows, training=training)
            penalty = sum(ops.cast(ops.sum(loss), "float32") for loss in model.losses)
        if len(scope.state_mapping) > len(variables):
            raise InputError(
                "The network changes a variable that is not its own, such as Keras's global seed. "
                "Give a layer that draws random numbers a keras.random.SeedGenerator."
            )
        values = [ops.convert_to_tensor(scope.get_current_value(v)) for v in variables]
        if scope.has_assigned_weights:
            weights = keras_steps.joined(values[: len(trainable)])
        return _Called(outputs, weights, values[len(trainable) :], penalty)

    def _with_dropout(self, part: Part, number: Tensor) -> contextlib.AbstractContextManager[None]:
        """Within this block, the model drops at the member's rates."""

        def call(place: int, layer: Any, inputs: Tensor, training: bool = False) -> Tensor:
            if not training:
                return inputs
            rate = part.dropout[place]
            if self._is_padded:
                units = self.blueprint.settings["units_1"]
                return backend.padded_dropout(
                    inputs, rate, part.seed, number, layer=place, units=units
                )
            return backend.dropout(inputs, rate, layer.seed_generator.next())

        layers = enumerate(dropout_layers(self.model))
        return replaced("call", [(layer, functools.partial(call, n, layer)) for n, layer in layers])

    def _masked_before(self, lookback: Tensor) -> contextlib.AbstractContextManager[None]:
        """Within this block, the recurrent layers skip the steps before the member's window."""
        if not (self._is_padded and "lookback" in self.blueprint.network.can_be_padded):
            return contextlib.nullcontext()
        steps = self.blueprint.steps
        is_own = np.arange(steps) >= self.blueprint.history - lookback

        def masked(call: Callable[..., Tensor], sequences: Tensor, **options: Any) -> Tensor:
            if sequences.shape[1] == steps:  # and not the leads alone
                options["mask"] = ops.broadcast_to(is_own, sequences.shape[:2])
            return call(sequences, **options)

        layers = [layer for layer in layers_of(self.model) if isinstance(layer, keras.layers.RNN)]
        return replaced("call", [(each, functools.partial(masked, each.call)) for each in layers])


def _rows(arrays: Any, rows: Tensor) -> Any:
    return keras.tree.map_structure(lambda values: backend.gather(values, rows), arrays)


def _windows(source: Source, at: WindowIndex) -> Tensor:
    past = ops.maximum(at.origin[:, None] + source.offsets, at.blank[:, None])
    windows = backend.gather(source.steps, ops.concatenate([past, at.tail], axis=1))
    if math.prod(source.transform_channels.shape):
        later_steps = windows.shape[1] - at.transformed.shape[1]
        transformed = ops.matmul(at.transformed, source.transform_channels)
        windows += ops.pad(transformed, [(0, 0), (0, later_steps), (0, 0)])
    return windows + source.lead_channel
