"""Runs the epochs of a network in NumPy, once it has been checked against the Keras model."""

import functools
import math
from typing import Any, Self

import numpy as np
import threadpoolctl

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.models._keras import keras
from windtune.models.features.windows import Windows
from windtune.models.keras_layers import layers_of, replaced, without_cudnn
from windtune.models.networks.blueprint import Blueprint, flattened, unflattened
from windtune.models.plain import Floats
from windtune.models.training.cpu import chain, seq2seq
from windtune.models.training.cpu.layers import Program, Weight, WeightsOf, dropped
from windtune.models.training.cpu.losses import loss_and_gradient
from windtune.models.training.cpu.optimizers import take_step
from windtune.models.training.engine import (
    STEPS_PER_CHUNK,
    Batches,
    Progress,
    Rates,
    Targets,
    TrainingSet,
    WindowIndex,
    WindowReader,
)
from windtune.runtime.user_code import is_reference

# After a block of up to 32 MB is freed, glibc keeps twice as much for reuse. Otherwise it gives a
# batch's arrays back to the system, and the next batch pays for every page again.
_BLOCK_TO_FREE = 30 * 1024**2
_WINDOWS_TO_CHECK = 8
_TOLERANCE = 5e-4  # of the largest output; rounding and the fast tanh stay well below it
# A check takes up to a quarter of a short trial, and holds for other widths and lookbacks.
_checked_layouts: set[tuple[object, ...]] = set()


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401 (Numba multiplies with SciPy's BLAS)

    np.empty(_BLOCK_TO_FREE, np.uint8)
    return threadpoolctl.ThreadpoolController()


class CpuEngine:
    """An `windtune.models.training.engine.Engine` on one core. Threads would only slow it."""

    def __init__(
        self, blueprint: Blueprint, model: Any, windows: Windows, program: Program
    ) -> None:
        self._blueprint = blueprint
        self._reader = WindowReader(windows, blueprint.history)
        self._source = self._reader.source
        self._program = program
        self._variables = [*model.trainable_weights, *model.non_trainable_weights]
        self._shapes = [tuple(variable.shape) for variable in self._variables]
        self._is_matrix = flattened(
            np.full(v.shape, len(v.shape) > 1) for v in model.trainable_weights
        )
        self.non_trainable = flattened(model.non_trainable_weights)

    @classmethod
    def of(cls, blueprint: Blueprint, model: Any, windows: Windows) -> Self | None:
        """The engine for the Keras ``model``, or None if it would compute anything else."""
        is_seq2seq = blueprint.network.name == "seq2seq"
        program = seq2seq.program(blueprint, model) if is_seq2seq else chain.program(model)
        is_plain = all(v.constraint is None and v.dtype == "float32" for v in model.weights)
        if (
            program is None
            or not is_plain
            or not all(layer.trainable for layer in layers_of(model))
        ):
            return None
        engine = cls(blueprint, model, windows, program)
        layout = blueprint.network.build, blueprint.shape, *map(type, layers_of(model))
        if layout in _checked_layouts:
            return engine
        if not all(engine._agrees_with(model, training=flag) for flag in (True, False)):
            return None
        if not is_reference(blueprint.network.name):  # a user's may change more than its sizes
            _checked_layouts.add(layout)
        return engine

    def _agrees_with(self, model: Any, *, training: bool) -> bool:
        """Compare the outputs on a batch of random windows, with random weights.

        Dropout is replaced on both sides by a factor that shows its rate and its place.
        """
        random, shape = np.random.default_rng(0), self._blueprint.shape
        # Larger weights would make a wide LSTM chaotic, so that rounding decides its outputs.
        trainable = flattened(
            random.normal(0, min(0.3, math.prod(v.shape[:-1]) ** -0.5), v.shape)
            for v in model.trainable_weights
        )
        weights = np.append(trainable, random.uniform(0.5, 2, len(self.non_trainable))).astype("f4")
        windows = random.normal(size=(_WINDOWS_TO_CHECK, *model.input_shape[1:])).astype("f4")
        if shape.series:
            windows[:, :, -1] = random.integers(shape.series, size=(_WINDOWS_TO_CHECK, 1))

        def marked(x: Any, training: bool = False, *, rate: float) -> Any:
            return x * (1 + rate) if training else x

        def drop(x: Floats, rate: float) -> Any:
            return marked(x, True, rate=rate), None

        dropouts = [layer for layer in layers_of(model) if type(layer) is keras.layers.Dropout]
        calls = [(layer, functools.partial(marked, rate=layer.rate)) for layer in dropouts]
        values = list(zip(self._variables, self._pieces(weights.copy()), strict=True))
        with (
            without_cudnn(model),
            replaced("call", calls),
            keras.StatelessScope(values, collect_losses=True),
        ):
            expected, has_losses = np.asarray(model(windows, training=training)), bool(model.losses)
        try:
            weights_of, x = self._weights_of(weights, None), windows.transpose(1, 2, 0).copy()
            with _thread_pools().limit(limits=1):
                own, _ = self._program(weights_of, x, drop if training else None)
            off = np.abs(own.reshape(-1, len(windows)).T - expected).max()
        except (LookupError, TypeError, ValueError):  # the layers are not even the same
            return False
        return not has_losses and bool(off <= _TOLERANCE * np.abs(expected).max())

    def _pieces(self, vector: Floats) -> list[Floats]:
        return unflattened(vector, self._shapes)

    def _weights_of(self, weights: Floats, gradient: Floats | None) -> WeightsOf:
        """Each layer's views of the two vectors, which hold the trainable and the other weights."""
        views = map(
            Weight, self._pieces(weights), self._pieces(weights if gradient is None else gradient)
        )
        by_variable = dict(zip(map(id, self._variables), views, strict=True))
        return functools.cache(lambda layer: [by_variable[id(v)] for v in layer.weights])

    def _index(self, at: WindowIndex) -> Array:
        """(..., steps, batch), the places of the windows' steps."""
        past = np.maximum(at.origin[..., None] + self._source.offsets, at.blank[..., None])
        return np.concatenate([past, at.tail], axis=-1).swapaxes(-1, -2)

    def _windows(self, index: Array, transformed: Floats) -> Floats:
        """(steps, channels, batch)"""
        windows = np.ascontiguousarray(self._source.steps.take(index, axis=0).swapaxes(1, 2))
        lead = self._blueprint.shape.own - 1
        windows[:, lead] += self._source.lead_channel[:, lead, None]
        if transformed.size:
            channels = self._source.transform_channels.argmax(axis=1)
            windows[: transformed.shape[1], channels] = transformed.transpose(1, 2, 0)
        return windows

    def outputs(self, weights: Floats, cases: Cases) -> Floats:
        weights_of = self._weights_of(weights, None)
        # Nothing is compiled for a shape here, so few cases need not fill a whole chunk.
        steps = min(STEPS_PER_CHUNK, len(cases) * self._blueprint.steps)
        chunks = []
        with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
            for at in self._reader.chunks(cases, steps):
                windows = self._windows(self._index(at), at.transformed)
                outputs, _ = self._program(weights_of, windows, None)
                chunks.append(outputs.reshape(-1, len(at.origin)).T)
        return np.concatenate(chunks)[: len(cases)]

    def epoch(
        self, start: Progress, training_set: TrainingSet, batches: Batches, rates: Rates, seed: int
    ) -> tuple[Progress, float]:
        settings, random = self._blueprint.settings, np.random.default_rng(seed)
        drop, count = functools.partial(dropped, random), len(start.weights)
        weights = np.concatenate([start.weights, self.non_trainable])
        gradient, losses = np.empty_like(weights), []
        now = Progress(*map(np.array, start))._replace(weights=weights[:count])
        weights_of, leads = self._weights_of(weights, gradient), self._blueprint.shape.leads
        at = self._reader.index(training_set.cases, batches.cases)
        counts = training_set.cases.mask[batches.cases] * batches.weights[..., None]
        targets = Targets(
            truth=training_set.truth[batches.cases],
            share=counts / counts.sum(axis=(1, 2), keepdims=True),
            low=training_set.low[batches.cases],
            high=training_set.high[batches.cases],
        )
        by_lead = [np.ascontiguousarray(part.swapaxes(1, 2), np.float32) for part in targets]
        noise = rates.noise[:, None] if rates.noise.any() else None
        # A training that diverges is told by its loss.
        with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
            for batch, index in enumerate(self._index(at)):
                windows = self._windows(index, at.transformed[batch])
                if noise is not None:
                    windows += noise * random.standard_normal(windows.shape[1:], np.float32)
                outputs, write_gradients = self._program(weights_of, windows, drop)
                outputs = outputs.reshape(leads, -1, windows.shape[2])
                wanted = Targets(*(part[batch] for part in by_lead))
                loss, by_outputs = loss_and_gradient(settings["loss"], outputs, wanted)
                write_gradients(by_outputs)
                take_step(
                    settings["optimizer"], now, gradient[:count], self._is_matrix, rates, batch
                )
                losses.append(loss)
        self.non_trainable = weights[count:]
        return now, float(np.mean(losses))
