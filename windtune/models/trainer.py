"""Trains one network, an epoch at a time, on the compiled functions of `graphs`."""

from typing import Any

import numpy as np

from windtune.models._tensorflow import tf
from windtune.models.blueprint import Blueprint
from windtune.models.graphs import Inputs, Progress, Rates, Targets, epoch_graph, forecast_graph
from windtune.models.kernels import Engine, choose_kernel
from windtune.models.linear import Linear
from windtune.models.series import Floats, Origins, Series

# Forecasts are made in batches of about this many steps, so memory does not follow the lookback.
_STEPS_PER_BATCH = 6144
_LEAST_BATCH = 16


def _floats(values: Any) -> Any:
    return tf.constant(np.asarray(values, np.float32))


def _integers(values: Any) -> Any:
    return tf.constant(np.asarray(values, np.int32))


def _in_batches(values: Any, size: int) -> Any:
    """``values`` as rows of ``size``, the last one padded with its final value."""
    return np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)


class Feed:
    """A series on the device and the linear path's forecasts of it, shared by many trainings."""

    def __init__(self, series: Series, path: Linear, origins: Origins, *, scale: float) -> None:
        """``scale`` is what one unit of a network's output is worth, in the target's units."""
        self.series = series
        self.scale = scale
        self.path = path
        self.base = np.zeros((len(series.target), series.horizon))
        self.base[origins] = path.predict(series, origins)
        self._rows = _floats(series.rows)
        self._targets = Targets(
            series=_floats(self.scaled(series.target)),
            leads=_integers(np.arange(1, series.horizon + 1)),
            base=_floats(self.scaled(self.base)),
            floor=_floats(-np.inf),
        )

    def scaled(self, values: Any) -> Any:
        return (values - self.series.target_offset) / self.scale

    def inputs(self, history: int) -> Inputs:
        series = self.series
        recent = series.tail.shape[1] - series.future_steps
        from_tail = min(recent, history)
        return Inputs(
            rows=self._rows,
            offsets=_integers(1 + np.arange(1 - history, 1 - from_tail)),
            tail=_integers(series.tail[:, recent - from_tail :]),
        )

    def targets(self, *, non_negative: bool) -> Targets:
        floor = _floats(self.scaled(0.0)) if non_negative else self._targets.floor
        return self._targets._replace(floor=floor)


class Runner:
    """Computes a Keras model's forecasts on a feed, for any values of its weights."""

    def __init__(
        self, blueprint: Blueprint, model: Any, feed: Feed, *, windows: int, engine: Engine = "auto"
    ) -> None:
        self.blueprint = blueprint
        self.model = model
        self.feed = feed
        self.kernel = choose_kernel(blueprint, model, windows=windows, engine=engine)
        self.like = [tf.convert_to_tensor(variable.value) for variable in model.trainable_variables]
        self.inputs = feed.inputs(blueprint.history)

    def flat_weights(self) -> Any:
        """The weights that the model came with, as one vector."""
        return _floats(np.concatenate([weight.numpy().ravel() for weight in self.like]))

    def forecast(self, weights: Any, origins: Origins) -> Floats:
        """Linear path plus network, (len(origins), horizon), in the target's units."""
        graph, state = forecast_graph(self.kernel), self.kernel.initial_state(self.model, 0)
        size = max(_STEPS_PER_BATCH // self.blueprint.steps, _LEAST_BATCH)
        count = -(-len(origins) // size)
        own = [
            graph(self.like, self.inputs, _integers(batch), weights, state).numpy()
            for batch in _in_batches(origins, -(-len(origins) // count))
        ]
        added = np.concatenate(own)[: len(origins)].astype(float) * self.feed.scale
        forecast = self.feed.base[origins] + added
        return np.maximum(forecast, 0.0) if self.blueprint.network.non_negative else forecast


class Trainer:
    """Fits a new network to what the feed's linear path leaves unexplained.

    With ``average``, the weights it offers are a running mean over about the last epoch's steps,
    which removes most of the noise of a high learning rate.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        feed: Feed,
        origins: Origins,
        *,
        seed: int,
        epochs: int,
        average: bool = False,
        engine: Engine = "auto",
    ) -> None:
        model = blueprint.build(seed=seed, silent_start=bool(feed.path.kernel.any()))
        self._runner = Runner(blueprint, model, feed, windows=epochs * len(origins), engine=engine)
        self._settings = blueprint.settings
        self._origins = origins
        self._average = average
        self._random = np.random.default_rng(seed)
        self._targets = feed.targets(non_negative=blueprint.network.non_negative)
        self._epoch = 0
        start = self._runner.flat_weights()
        zeros = _floats(np.zeros(start.shape))
        state = self._runner.kernel.initial_state(model, seed)
        self._progress = Progress(start, start, zeros, zeros, _floats(0), state)

    @property
    def weights(self) -> Any:
        """The current weights, as a value that later epochs do not change."""
        return self._progress.average if self._average else self._progress.weights

    def run_epoch(self, order: Origins | None = None) -> float:
        """Train on every origin once, shuffled unless ``order`` is given; return the mean loss."""
        runner, settings = self._runner, self._settings
        order = self._random.permutation(self._origins) if order is None else order
        batches = _in_batches(order, min(settings["batch_size"], len(order)))
        real = (np.arange(batches.size) < len(order)).reshape(batches.shape)
        shares = real / (real.sum(axis=1, keepdims=True) * runner.blueprint.shape.horizon)
        is_matrix = [np.full(w.shape.num_elements(), w.shape.rank > 1) for w in runner.like]
        rates = Rates(
            learning_rate=_floats(settings["learning_rate"] * settings["decay"] ** self._epoch),
            dropout=_floats(settings["dropout"]),
            l2=_floats(settings["l2"] * np.concatenate(is_matrix)),
            clip_norm=_floats(settings["clip_norm"] or np.inf),
            averaging=_floats(1 / len(batches)),
        )
        self._progress, loss = epoch_graph(runner.kernel, settings["optimizer"], settings["loss"])(
            runner.like,
            runner.inputs,
            self._targets,
            rates,
            _integers(batches),
            _floats(shares),
            self._progress,
        )
        self._epoch += 1
        return float(loss)

    def forecast(self, origins: Origins) -> Floats:
        return self._runner.forecast(self.weights, origins)

    def model(self, weights: Any) -> Any:
        """The Keras model of the network alone, holding ``weights``."""
        model, rest = self._runner.model, weights.numpy()
        for variable in model.trainable_variables:
            size = int(np.prod(variable.shape))
            variable.assign(rest[:size].reshape(variable.shape))
            rest = rest[size:]
        return model
