"""Trains one network, an epoch at a time, on the fastest engine for it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.models.devices import uses_gpu
from windtune.models.features.windows import Windows
from windtune.models.networks.blueprint import Blueprint, flattened
from windtune.models.networks.custom import compiled_within
from windtune.models.plain import Floats
from windtune.models.training import methods
from windtune.models.training.cpu.engine import CpuEngine
from windtune.models.training.engine import Engine, Progress, Rates, Source, Targets, WindowIndex
from windtune.models.training.keras_engine import KerasEngine

# Outputs are computed in batches of about this many steps, so memory does not follow the lookback.
_STEPS_PER_BATCH = 3072
_MIN_BATCH = 16
_WARM_UP = 0.2  # the share of a one-cycle schedule in which the rate rises
_FIRST_RATE = 0.04  # of the highest


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float32)


def _integers(values: ArrayLike) -> Array:
    return np.asarray(values, np.int32)


def _in_batches(values: Array, size: int) -> Array:
    """``values`` as rows of ``size``, the last one filled up with the first values.

    Repeats of one value would skew the statistics of a batch normalisation.
    """
    return np.resize(values, (-(-len(values) // size), size))


def one_cycle(progress: Floats) -> Floats:
    """The learning rate's factor at each ``progress`` from 0 to 1: up a line, and down a cosine."""
    rising = _FIRST_RATE + (1 - _FIRST_RATE) * progress / _WARM_UP
    falling = (1 + np.cos(np.pi * (progress - _WARM_UP) / (1 - _WARM_UP))) / 2
    return np.where(progress < _WARM_UP, rising, falling)


def _fastest_engine(blueprint: Blueprint, model: Any, source: Source) -> Engine:
    settings = blueprint.settings
    may_accelerate = (
        settings.get("engine") != "keras"
        and settings["optimizer"] in methods.OWN_OPTIMIZERS
        and settings["loss"] in methods.OWN_LOSSES
        and not uses_gpu()
    )
    accelerator = CpuEngine.of(blueprint, model, source) if may_accelerate else None
    return accelerator or KerasEngine(blueprint, model, source)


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
        recent = min(windows.recent, blueprint.history)
        self._tail = np.arange(1 - recent, windows.future + 1)
        source = Source(
            steps=_floats(windows.steps),
            offsets=_integers(np.arange(1 - blueprint.history, 1 - recent)),
            lead_channel=_floats(windows.lead_channel(blueprint.history)),
            transform_channels=_floats(np.eye(windows.width)[windows.features.transform_channels]),
        )
        self.engine = _fastest_engine(self.blueprint, model, source)

    def serves(self, windows: Windows) -> bool:
        """Whether it is for these windows, and for the device that is in use now."""
        return windows is self._windows and self._uses_gpu == uses_gpu()

    def index(self, cases: Cases, which: Array) -> WindowIndex:
        """Those of the cases ``which``, in its shape."""
        series = cases.series[which]
        origins = cases.origins[which]
        blank = self._windows.first_step(series)
        tail = self._windows.index(series[..., None], origins[..., None], self._tail)
        return WindowIndex(
            origin=_integers(blank + 1 + origins),
            blank=_integers(blank),
            tail=_integers(tail),
            transformed=self._windows.transformed(series, origins, self.blueprint.history),
        )

    def outputs(self, weights: Floats, cases: Cases) -> Floats:
        """(cases, leads * outputs)"""
        size = max(_STEPS_PER_BATCH // self.blueprint.steps, _MIN_BATCH)
        flat = _floats(weights)
        batches = _in_batches(np.arange(len(cases)), size)
        shape = self.blueprint.shape
        outputs = np.empty((*batches.shape, shape.leads * shape.outputs), np.float32)
        for own, batch in zip(outputs, batches, strict=True):
            own[:] = self.engine.outputs(flat, self.index(cases, batch))
        return outputs.reshape(batches.size, -1)[: len(cases)]


@dataclass(frozen=True, kw_only=True)
class TrainingSet:
    """What a network is to learn from ``cases``, in the units of its outputs.

    Attributes:
        truth, low, high: (cases, leads); see `engine.Targets`.
        weights: (cases,), how much each counts in the loss, if not all the same.
        per_epoch: How many of the cases make an epoch.
        noisy: (channels,), true for those that ``noise`` is added to.
        median: Whether the goal is the median, for a network that leaves its loss open.
    """

    cases: Cases
    truth: Floats
    low: Floats
    high: Floats
    per_epoch: int
    noisy: Array
    weights: Floats | None = None
    median: bool = False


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
        variables = model.trainable_variables
        self._is_matrix = flattened(np.full(v.shape, len(v.shape) > 1) for v in variables)
        start = flattened(variables)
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
            l2=_floats(settings["l2"] * self._is_matrix),
            weight_decay=_floats(settings["weight_decay"] * self._is_matrix),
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
        batches = _in_batches(order, size)
        is_padding = np.arange(batches.size).reshape(*batches.shape, 1) >= len(order)
        counts = (training_set.cases.mask[batches] & ~is_padding).astype(float)
        if training_set.weights is not None:
            counts *= training_set.weights[batches, None]
        targets = Targets(
            truth=_floats(training_set.truth[batches]),
            share=_floats(counts / counts.sum(axis=(1, 2), keepdims=True)),
            low=_floats(training_set.low[batches]),
            high=_floats(training_set.high[batches]),
        )
        at = self.evaluator.index(training_set.cases, batches)
        seed = (self._settings["seed"] + 7919 * self._epoch) % 2**31
        self._progress, loss = self.evaluator.engine.epoch(self._progress, at, targets, rates, seed)
        return loss


def _of_batches(rates: Rates, which: slice) -> Rates:
    return rates._replace(
        learning_rate=rates.learning_rate[which], averaging=rates.averaging[which]
    )
