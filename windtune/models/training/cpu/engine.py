"""Runs the epochs of the networks in `networks`."""

import functools
import math
from typing import Any

import numpy as np
import threadpoolctl

from windtune.data.columns import Array
from windtune.models.devices import layers_of, without_cudnn
from windtune.models.networks.blueprint import Blueprint, unflattened
from windtune.models.plain import Floats
from windtune.models.training.cpu.layers import Dropout, Weight
from windtune.models.training.cpu.losses import loss_and_gradient
from windtune.models.training.cpu.networks import NETWORKS, Weights
from windtune.models.training.cpu.optimizers import take_step
from windtune.models.training.engine import Progress, Rates, Source, Targets, WindowIndex

# After a block of up to 32 MB is freed, glibc keeps twice as much for reuse. Otherwise it gives a
# batch's arrays back to the system, and the next batch pays for every page again.
_BLOCK_TO_FREE = 30 * 1024**2
_WINDOWS_TO_CHECK = 8
_TOLERANCE = 2e-3  # of the largest output; rounding and the fast tanh stay far below it


def _acts_in_training(layer: Any) -> bool:
    names = ("dropout", "recurrent_dropout", "stddev", "activity_regularizer")
    return any(getattr(layer, name, None) for name in names)


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401 (Numba multiplies with SciPy's BLAS)

    np.empty(_BLOCK_TO_FREE, np.uint8)
    return threadpoolctl.ThreadpoolController()


class CpuEngine:
    """An `windtune.models.training.engine.Engine` on one core. Threads would only slow it."""

    def __init__(self, blueprint: Blueprint, model: Any, source: Source) -> None:
        self._blueprint, self._source = blueprint, source
        self._network = functools.partial(NETWORKS[blueprint.network.name], blueprint)
        self._shapes = [
            (layer.name, tuple(variable.shape))
            for layer in model.layers
            for variable in layer.trainable_variables
        ]

    @property
    def non_trainable(self) -> Floats:
        return np.empty(0, "f4")

    def agrees_with(self, model: Any) -> bool:
        """Whether it computes what the Keras ``model`` does, whose code may have been changed.

        The outputs are compared on a batch of random windows, with random weights.
        """
        from windtune.models._tensorflow import keras

        dropouts = [layer for layer in layers_of(model) if hasattr(layer, "rate")]
        settings = self._blueprint.settings
        rates = [settings["dropout"]] * settings.get("layers", 1) if settings["dropout"] else []
        # What acts only in training would not show in the outputs.
        if (
            [layer.rate for layer in dropouts] != rates
            or any(type(layer) is not keras.layers.Dropout for layer in dropouts)
            or any(map(_acts_in_training, layers_of(model)))
            or any(v.regularizer or v.constraint or not v.trainable for v in model.weights)
        ):
            return False
        random, shape = np.random.default_rng(0), self._blueprint.shape
        shapes = [shape for _, shape in self._shapes]
        weights = random.normal(0, 0.2, sum(map(math.prod, shapes))).astype("f4")
        windows = random.normal(size=(_WINDOWS_TO_CHECK, *model.input_shape[1:])).astype("f4")
        if shape.series:
            windows[:, :, -1] = random.integers(shape.series, size=(_WINDOWS_TO_CHECK, 1))
        values = list(zip(model.trainable_variables, unflattened(weights, shapes), strict=True))
        with without_cudnn(model), keras.StatelessScope(values):
            expected = np.asarray(model(windows))
        try:
            layers = self._by_layer(weights, np.empty_like(weights))
            with _thread_pools().limit(limits=1):
                own, _ = self._network(layers, windows.transpose(1, 2, 0).copy(), None)
            off = np.abs(own.reshape(-1, len(windows)).T - expected).max()
        except (LookupError, TypeError, ValueError):  # the layers are not even the same
            return False
        return bool(off <= _TOLERANCE * np.abs(expected).max())

    def _by_layer(self, weights: Floats, gradient: Floats) -> Weights:
        """Views of the two vectors."""
        layers: Weights = {}
        names, shapes = zip(*self._shapes, strict=True)
        parts = zip(names, unflattened(weights, shapes), unflattened(gradient, shapes), strict=True)
        for layer, value, its_gradient in parts:
            layers.setdefault(layer, []).append(Weight(value, its_gradient))
        return layers

    def _index(self, at: WindowIndex) -> Array:
        """(..., steps, batch), the places of the windows' steps."""
        past = np.maximum(at.origin[..., None] + self._source.offsets, at.blank[..., None])
        return np.concatenate([past, at.tail], axis=-1).swapaxes(-1, -2)

    def _windows(self, index: Array) -> Floats:
        windows = np.ascontiguousarray(self._source.steps.take(index, axis=0).swapaxes(1, 2))
        lead = self._blueprint.shape.own - 1
        windows[:, lead] += self._source.lead_channel[:, lead, None]
        return windows

    def outputs(self, weights: Floats, at: WindowIndex) -> Floats:
        with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
            layers = self._by_layer(weights, np.empty_like(weights))
            outputs, _ = self._network(layers, self._windows(self._index(at)), None)
        return outputs.reshape(-1, len(at.origin)).T

    def epoch(
        self, start: Progress, at: WindowIndex, targets: Targets, rates: Rates, seed: int
    ) -> tuple[Progress, float]:
        settings, random = self._blueprint.settings, np.random.default_rng(seed)
        dropout = Dropout(settings["dropout"], random) if settings["dropout"] else None
        now, gradient = Progress(*map(np.array, start)), np.empty_like(start.weights)
        layers, losses = self._by_layer(now.weights, gradient), []
        by_lead = [np.ascontiguousarray(part.swapaxes(1, 2)) for part in targets]
        noise = rates.noise[:, None] if rates.noise.any() else None
        # A training that diverges is told by its loss.
        with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
            for batch, index in enumerate(self._index(at)):
                windows = self._windows(index)
                if noise is not None:
                    windows += noise * random.standard_normal(windows.shape[1:], np.float32)
                outputs, write_gradients = self._network(layers, windows, dropout)
                wanted = Targets(*(part[batch] for part in by_lead))
                loss, by_outputs = loss_and_gradient(settings["loss"], outputs, wanted)
                write_gradients(by_outputs)
                take_step(settings["optimizer"], now, gradient, rates, batch)
                losses.append(loss)
        return now, float(np.mean(losses))
