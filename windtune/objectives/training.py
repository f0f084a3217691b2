"""One network's training under a task's rules: validate each epoch, stop early, keep the best."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from windtune.models import linear
from windtune.models.blueprint import Blueprint
from windtune.models.series import Floats, Origins, thin
from windtune.models.trained import TrainedNetwork
from windtune.models.trainer import Feed, Trainer
from windtune.objectives.metrics import METRICS, Actuals
from windtune.objectives.task import ForecastTask

if TYPE_CHECKING:
    from windtune.data.dataset import Dataset


class Fold:
    """A training and a validation period, with all that trials on them can share."""

    def __init__(
        self,
        dataset: Dataset,
        task: ForecastTask,
        train: Origins,
        validation: Origins,
        *,
        ridge: linear.Linear | None = None,
    ) -> None:
        self.dataset = dataset
        self.task = task
        self.train = train
        self.validation = validation
        self.actuals = Actuals.at(dataset, validation, capacity=dataset.capacity)
        if task.model.path == "linear":
            path = ridge or linear.tune_ridge(dataset, train, validation)
        elif task.model.path == "last":
            path = linear.last_value(dataset, train)
        else:
            path = linear.constant(dataset, dataset.target_offset)
        # What a good path leaves is small, and a network learns it best at a size of about 1.
        sample = thin(train, 20_000)
        left = float(np.std(dataset.truth(sample) - path.predict(dataset, sample)))
        scale = dataset.target_scale if task.model.path == "none" else left or dataset.target_scale
        self.feed = Feed(dataset, path, np.union1d(train, validation), scale=scale)


class Training:
    """Iterating over it trains, and yields each epoch's validation value: NaN if it diverged."""

    def __init__(self, fold: Fold, settings: Mapping[str, Any], *, seed: int, epochs: int) -> None:
        self._fold = fold
        self._epochs = epochs
        self._blueprint = Blueprint.for_series(settings, fold.dataset)
        self._trainer = Trainer(
            self._blueprint,
            fold.feed,
            fold.train,
            seed=seed,
            epochs=min(epochs, 3 * fold.task.training.patience or epochs),  # a typical length
            average=fold.task.training.average_weights,
        )
        self._losses: dict[str, list[float]] = {"training": [], "validation": []}
        self._best_weights = self._trainer.weights
        self.finished = False
        self.best_epoch = 0
        self.best_value = np.nan
        self.best_forecast: Floats = np.empty(0)

    def __iter__(self) -> Iterator[float]:
        fold = self._fold
        metric, patience = METRICS[fold.task.metric], fold.task.training.patience
        power = 2 if self._blueprint.settings["loss"] == "mse" else 1
        for epoch in range(1, self._epochs + 1):
            loss = self._trainer.run_epoch()
            forecast = self._trainer.forecast(fold.validation)
            if not (np.isfinite(loss) and np.isfinite(forecast).all()):
                yield np.nan
                return
            errors = np.abs(forecast - fold.actuals.truth) / fold.feed.scale
            self._losses["training"].append(loss)
            self._losses["validation"].append(float(np.mean(errors**power)))
            value = metric.objective(forecast, fold.actuals)
            if metric.cost(value) < metric.cost(self.best_value):
                self._best_weights, self.best_forecast = self._trainer.weights, forecast
                self.best_epoch, self.best_value = epoch, value
            self.finished = epoch == self._epochs or 0 < patience <= epoch - self.best_epoch
            yield value
            if self.finished:
                return

    def best(self) -> TrainedNetwork:
        """The network as it was after its best epoch so far."""
        return self._network(self._best_weights, self.best_epoch)

    def without_validation(self) -> TrainedNetwork | None:
        """Train for all the epochs and keep the last, or None if the loss stops being finite."""
        losses = [self._trainer.run_epoch() for _ in range(self._epochs)]
        self._losses["training"] = losses
        if not np.isfinite(losses).all():
            return None
        return self._network(self._trainer.weights, self._epochs)

    def _network(self, weights: Any, epochs: int) -> TrainedNetwork:
        return TrainedNetwork(
            blueprint=self._blueprint,
            network=self._trainer.model(weights),
            path=self._fold.feed.path,
            scale=self._fold.feed.scale,
            epochs=epochs,
            losses=self._losses,
        )
