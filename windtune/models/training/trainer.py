"""Trains one network, an epoch at a time, on the fastest engine for it."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.models.backends import can_batch
from windtune.models.devices import uses_gpu
from windtune.models.features.windows import Windows
from windtune.models.networks.blueprint import Blueprint, flattened
from windtune.models.networks.custom import compiled_within
from windtune.models.plain import Floats
from windtune.models.training import methods
from windtune.models.training.cpu.engine import CpuEngine
from windtune.models.training.engine import (
    Batches,
    Engine,
    Progress,
    Rates,
    TrainingSet,
    in_batches,
)
from windtune.models.training.keras_engine import KerasEngine
from windtune.runtime import batching

_WARM_UP = 0.2  # the share of a one-cycle schedule in which the rate rises
_FIRST_RATE = 0.04  # of the highest


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float32)


def one_cycle(progress: Floats) -> Floats:
    """The learning rate's factor at each ``progress`` from 0 to 1: up a line, and down a cosine."""
    rising = _FIRST_RATE + (1 - _FIRST_RATE) * progress / _WARM_UP
    falling = (1 + np.cos(np.pi * (progress - _WARM_UP) / (1 - _WARM_UP))) / 2
    return np.where(progress < _WARM_UP, rising, falling)


def _fastest_engine(blueprint: Blueprint, model: Any, windows: Windows) -> Engine:
    settings = blueprint.settings
    may_accelerate = (
        settings.get("engine") != "keras"
        and settings["optimizer"] in methods.OWN_OPTIMIZERS
        and settings["loss"] in methods.OWN_LOSSES
        and not uses_gpu()
        and not (can_batch() and batching.size() > 1)
    )
    accelerator = CpuEngine.of(blueprint, model, windows) if may_accelerate else None
    return accelerator or KerasEngine(blueprint, model, windows)


class Evaluator:
    """Computes a Keras model's outputs on some windows, for any values of its weights."""

    def __init__(
        self, blueprint: Blueprint, model: Any, windows: Windows, *, median: bool = False
    ) -> None:
        settings = methods.with_methods(blueprint.settings, model, median=median)
        self.blueprint = replace(blueprint, settings=settings)
        self.model = model
        self._windows = windows
        self._uses_gpu = uses_gpu()
        self.engine = _fastest_engine(self.blueprint, model, windows)

    def serves(self, windows: Windows) -> bool:
        """Whether it is for these windows, and for the device that is in use now."""
        return windows.key == self._windows.key and self._uses_gpu == uses_gpu()

    def outputs(self, weights: Floats, cases: Cases) -> Floats:
        """(cases, leads * outputs)"""
        return self.engine.outputs(_floats(weights), cases)


class Trainer:
    """Fits a new network. Its blueprint's settings hold ``seed``, ``epochs`` and the rest.

    With ``average_weights``, the weights it offers are a running mean over about the last epoch's
    steps, which removes most of the noise of a high learning rate.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        windows: Windows,
        training_set: TrainingSet,
        *,
        zero_head: bool,
    ) -> None:
        self._training_set = training_set
        seed = blueprint.settings["seed"]
        model = blueprint.build(seed=seed, zero_head=zero_head)
        self.evaluator = Evaluator(blueprint, model, windows, median=training_set.median)
        self._settings = self.evaluator.blueprint.settings
        self._is_compiled = compiled_within(model) is not None
        self._random = np.random.default_rng(seed)
        self._waiting = np.empty(0, int)
        self._epoch = 0
        start = flattened(model.trainable_variables)
        zeros = np.zeros_like(start)
        self._progress = Progress(start, start, zeros, zeros, _floats(0))

    @property
    def weights(self) -> Floats:
        """The trainable weights and then the others, as they are now, in one vector."""
        now = self._progress
        trainable = now.average if self._settings["average_weights"] else now.weights
        return np.concatenate([trainable, self.evaluator.engine.non_trainable])

    def _next_order(self) -> Array:
        """The next cases of an endless run of shuffles, so that all are seen equally often."""
        while len(self._waiting) < self._training_set.per_epoch:
            shuffled = self._random.permutation(len(self._training_set.cases))
            self._waiting = np.concatenate([self._waiting, shuffled])
        order, self._waiting = np.split(self._waiting, [self._training_set.per_epoch])
        return order

    def _rates(self, batches: int) -> Rates:
        settings = self._settings
        rate = np.full(batches, settings["learning_rate"] * settings["decay"] ** self._epoch)
        if settings["schedule"] == "one-cycle":
            rate *= one_cycle((self._epoch + np.arange(batches) / batches) / settings["epochs"])
        # Early steps count for more, so that the average soon forgets the random start.
        steps = self._progress.step + np.arange(1, batches + 1)
        return Rates(
            learning_rate=_floats(rate),
            averaging=_floats(np.maximum(1 / batches, 4 / (steps + 3))),
            noise=_floats(settings["noise"] * self._training_set.noisy),
            l2=_floats(settings["l2"]),
            weight_decay=_floats(settings["weight_decay"]),
            clip_norm=_floats(settings["clip_norm"] or np.inf),
        )

    def run_epoch(self, order: Array | None = None) -> float:
        """Train on an epoch's cases, or on those in ``order``, and return the mean loss."""
        order = self._next_order() if order is None else order
        size = min(self._settings["batch_size"], len(order))
        rates = self._rates(-(-len(order) // size))
        whole = len(order) // size
        if self._is_compiled and len(order) > whole * size:
            # As in `fit`, the last batch is shorter. A user's loss might count the padding.
            first, rest = np.split(order, [whole * size])
            loss = self._run(first, size, _of_batches(rates, slice(whole)))
            last_loss = self._run(rest, len(rest), _of_batches(rates, slice(whole, None)))
            loss += (last_loss - loss) * len(rest) / len(order)
        else:
            loss = self._run(order, size, rates)
        self._epoch += 1
        return loss

    def _run(self, order: Array, size: int, rates: Rates) -> float:
        training_set = self._training_set
        cases = in_batches(order, size)
        weights = (np.arange(cases.size).reshape(cases.shape) < len(order)).astype(float)
        if training_set.weights is not None:
            weights *= training_set.weights[cases]
        seed = (self._settings["seed"] + 7919 * self._epoch) % 2**31
        self._progress, loss = self.evaluator.engine.epoch(
            self._progress, training_set, Batches(cases, weights), rates, seed
        )
        return loss


def _of_batches(rates: Rates, which: slice) -> Rates:
    return rates._replace(
        learning_rate=rates.learning_rate[which], averaging=rates.averaging[which]
    )
