"""Trains one network, an epoch at a time, on the compiled functions of `graphs`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from windtune.data.cases import Cases
from windtune.data.columns import Array
from windtune.models._tensorflow import tf
from windtune.models.networks.base import Tensor
from windtune.models.networks.blueprint import Blueprint
from windtune.models.plain import Floats
from windtune.models.training import graphs
from windtune.models.training.kernels import Engine, choose_kernel
from windtune.models.windows import Windows

# Outputs are computed in batches of about this many steps, so memory does not follow the lookback.
_STEPS_PER_BATCH = 6144
_LEAST_BATCH = 16
_WARM_UP = 0.2  # the share of a one-cycle schedule in which the rate rises
_FIRST_RATE = 0.04  # of the highest


def _floats(values: ArrayLike) -> Tensor:
    return tf.constant(np.asarray(values, np.float32))


def _integers(values: ArrayLike) -> Tensor:
    return tf.constant(np.asarray(values, np.int32))


def _in_batches(values: Array, size: int) -> Array:
    """``values`` as rows of ``size``, the last one padded with its final value."""
    return np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)


def one_cycle(progress: Floats) -> Floats:
    """The learning rate's factor at each ``progress`` from 0 to 1: up a line, and down a cosine."""
    rising = _FIRST_RATE + (1 - _FIRST_RATE) * progress / _WARM_UP
    falling = (1 + np.cos(np.pi * (progress - _WARM_UP) / (1 - _WARM_UP))) / 2
    return np.where(progress < _WARM_UP, rising, falling)


class Runner:
    """Computes a Keras model's outputs on some windows, for any values of its weights."""

    def __init__(
        self,
        blueprint: Blueprint,
        model: Any,
        windows: Windows,
        *,
        work: int,
        engine: Engine = "auto",
    ) -> None:
        """``work`` is about how many windows it will be given in all."""
        self.blueprint, self.model, self._windows = blueprint, model, windows
        self.kernel = choose_kernel(blueprint, model, windows=work, engine=engine)
        self.templates = [tf.convert_to_tensor(v.value) for v in model.trainable_variables]
        recent = min(windows.recent, blueprint.history)
        self._tail = np.arange(1 - recent, windows.future + 1)
        self.source = graphs.Source(
            steps=_floats(windows.steps),
            offsets=_integers(np.arange(1 - blueprint.history, 1 - recent)),
            lead_channel=_floats(windows.lead_channel(blueprint.history)),
        )

    def addresses(self, cases: Cases, which: Array) -> graphs.Addresses:
        """Those of the cases ``which``, in its shape."""
        series, origins = cases.series[which], cases.origins[which]
        blank = self._windows.first_step(series)
        tail = self._windows.index(series[..., None], origins[..., None], self._tail)
        return graphs.Addresses(_integers(blank + 1 + origins), _integers(blank), _integers(tail))

    def outputs(self, weights: Floats, cases: Cases) -> Floats:
        """(cases, leads * outputs)"""
        graph, state = graphs.outputs_graph(self.kernel), self.kernel.initial_state(self.model, 0)
        size = max(_STEPS_PER_BATCH // self.blueprint.steps, _LEAST_BATCH)
        count, flat = -(-len(cases) // size), _floats(weights)
        parts = [
            graph(self.templates, self.source, self.addresses(cases, batch), flat, state).numpy()
            for batch in _in_batches(np.arange(len(cases)), -(-len(cases) // count))
        ]
        return np.concatenate(parts)[: len(cases)]


@dataclass(frozen=True, kw_only=True)
class Lessons:
    """What a network is to learn from ``cases``, in the units of its outputs.

    Attributes:
        truth, low, high: (cases, leads); see `graphs.Targets`.
        per_epoch: How many of the cases make an epoch.
        noisy: (channels,), true for those that ``noise`` is added to.
    """

    cases: Cases
    truth: Floats
    low: Floats
    high: Floats
    per_epoch: int
    noisy: Array


class Trainer:
    """Fits a new network. Its blueprint's settings hold ``seed``, ``epochs`` and the rest.

    With ``average_weights``, the weights it offers are a running mean over about the last epoch's
    steps, which removes most of the noise of a high learning rate.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        windows: Windows,
        lessons: Lessons,
        *,
        zero_head: bool,
        likely_epochs: int,
        engine: Engine = "auto",
    ) -> None:
        self._settings, self._lessons, seed = (
            blueprint.settings,
            lessons,
            blueprint.settings["seed"],
        )
        model = blueprint.build(seed=seed, zero_head=zero_head)
        work = likely_epochs * lessons.per_epoch
        self.runner = Runner(blueprint, model, windows, work=work, engine=engine)
        self._random = np.random.default_rng(seed)
        self._waiting = np.empty(0, int)
        self._epoch = 0
        templates = self.runner.templates
        self._is_matrix = np.concatenate(
            [np.full(w.shape.num_elements(), w.shape.rank > 1) for w in templates]
        )
        start = _floats(np.concatenate([weight.numpy().ravel() for weight in templates]))
        zeros, state = tf.zeros_like(start), self.runner.kernel.initial_state(model, seed)
        self._progress = graphs.Progress(start, start, zeros, zeros, _floats(0), state)

    @property
    def weights(self) -> Floats:
        """The current weights as one vector."""
        averaged = self._settings["average_weights"]
        return (self._progress.average if averaged else self._progress.weights).numpy()

    def _next_order(self) -> Array:
        """The next cases of an endless run of shuffles, so that all are seen equally often."""
        while len(self._waiting) < self._lessons.per_epoch:
            shuffled = self._random.permutation(len(self._lessons.cases))
            self._waiting = np.concatenate([self._waiting, shuffled])
        order, self._waiting = np.split(self._waiting, [self._lessons.per_epoch])
        return order

    def _rates(self, batches: int) -> graphs.Rates:
        settings = self._settings
        rate = np.full(batches, settings["learning_rate"] * settings["decay"] ** self._epoch)
        if settings["schedule"] == "one-cycle":
            rate *= one_cycle((self._epoch + np.arange(batches) / batches) / settings["epochs"])
        return graphs.Rates(
            learning_rate=_floats(rate),
            dropout=_floats(settings["dropout"]),
            noise=_floats(settings["noise"] * self._lessons.noisy),
            l2=_floats(settings["l2"] * self._is_matrix),
            weight_decay=_floats(settings["weight_decay"] * self._is_matrix),
            clip_norm=_floats(settings["clip_norm"] or np.inf),
            averaging=_floats(1 / batches),
        )

    def run_epoch(self, order: Array | None = None) -> float:
        """Train on an epoch's cases, or on those in ``order``, and return the mean loss."""
        runner, settings, lessons = self.runner, self._settings, self._lessons
        order = self._next_order() if order is None else order
        batches = _in_batches(order, min(settings["batch_size"], len(order)))
        is_padding = np.arange(batches.size).reshape(*batches.shape, 1) >= len(order)
        counts = lessons.cases.mask[batches] & ~is_padding
        targets = graphs.Targets(
            truth=_floats(lessons.truth[batches]),
            share=_floats(counts / counts.sum(axis=(1, 2), keepdims=True)),
            low=_floats(lessons.low[batches]),
            high=_floats(lessons.high[batches]),
        )
        epoch = graphs.epoch_graph(runner.kernel, settings["optimizer"], settings["loss"])
        self._progress, loss = epoch(
            runner.templates,
            runner.source,
            runner.addresses(lessons.cases, batches),
            targets,
            self._rates(len(batches)),
            _integers((settings["seed"] + 7919 * self._epoch) % 2**31),
            self._progress,
        )
        self._epoch += 1
        return float(loss)
