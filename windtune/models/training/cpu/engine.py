"""Runs the epochs of the networks in `networks`."""

import functools
from typing import Any

import numpy as np
import threadpoolctl

from windtune.data.columns import Array
from windtune.models.networks.blueprint import Blueprint
from windtune.models.plain import Floats
from windtune.models.training.cpu.layers import Dropout, Weight
from windtune.models.training.cpu.losses import loss_and_gradient
from windtune.models.training.cpu.networks import NETWORKS, Weights
from windtune.models.training.cpu.optimizers import take_step
from windtune.models.training.engine import Progress, Rates, Source, Targets, WindowIndex

# After a block of up to 32 MB is freed, glibc keeps twice as much for reuse. Otherwise it gives a
# batch's arrays back to the system, and the next batch pays for every page again.
_BLOCK_TO_FREE = 30 * 1024**2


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

    def _by_layer(self, weights: Floats, gradient: Floats) -> Weights:
        """Views of the two vectors."""
        layers: Weights = {}
        start = 0
        for layer, shape in self._shapes:
            own = slice(start, start := start + int(np.prod(shape)))
            weight = Weight(weights[own].reshape(shape), gradient[own].reshape(shape))
            layers.setdefault(layer, []).append(weight)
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
