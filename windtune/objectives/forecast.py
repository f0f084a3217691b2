"""The objective: train a network with a trial's settings and score it on the validation period."""

from __future__ import annotations

import functools
import json
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from windtune.errors import InputError
from windtune.objectives.metrics import score
from windtune.objectives.task import ForecastTask

if TYPE_CHECKING:
    from optuna.trial import BaseTrial

    from windtune.objectives.training import Fold, Training


class Diverged(ArithmeticError):
    """A training's loss or score stopped being finite. Pass it to ``optimize`` as ``catch``."""


class Memo(Protocol):
    """A store of past trainings under one seed, so that none is repeated."""

    def get(self, key: str) -> dict[str, Any] | None: ...
    def put(self, key: str, record: dict[str, Any]) -> None: ...


class ForecastObjective:
    """A plain callable for ``study.optimize``.

    Args:
        data: A path, several paths of one series, or a DataFrame.
        model, space, training: The experiment file's tables of these names; ``model`` may be just
            a network's name.
        seed: The training seed, which is the same for every trial.
        data_options: The keys of the ``[data]`` table, such as ``target`` and ``horizon``.
            ``weather`` may also be a path or a DataFrame.

    ``task``, `use` and `last_model` are for windtune's own workers.

    >>> import optuna
    >>> from windtune.data import bundled_turbine
    >>> objective = ForecastObjective(bundled_turbine(), target="power", training={"epochs": 1})
    >>> study = optuna.create_study(direction=objective.direction)
    >>> study.optimize(objective, n_trials=1)
    >>> study.best_trial.user_attrs["metrics"]["skill"] > 0
    True
    """

    def __init__(
        self,
        data: Any,
        *,
        model: str | Mapping[str, Any] = "lstm",
        space: Mapping[str, Any] | None = None,
        training: Mapping[str, Any] | None = None,
        seed: int = 0,
        task: ForecastTask | None = None,
        **data_options: Any,
    ) -> None:
        from windtune.data.config import DataConfig
        from windtune.data.dataset import Dataset
        from windtune.data.fitting import prepare

        self._task = task or ForecastTask.parse(
            {
                "model": {"name": model} if isinstance(model, str) else model,
                "space": space or {},
                "training": training or {},
            }
        )
        if not isinstance(data, Dataset):
            weather = data_options.get("weather")
            weather = None if isinstance(weather, Mapping) else data_options.pop("weather", None)
            data = prepare(DataConfig.parse(data_options, table="data"), data, weather)
        elif data_options:
            raise InputError(f"The data is already prepared, so {min(data_options)} cannot apply.")
        self._task.check(data)
        self._dataset = data
        self._space = self._task.search_space
        self._seed = seed
        self._memo: Memo | None = None
        self._last: Training | None = None

    @property
    def direction(self) -> str:
        """``"minimize"`` or ``"maximize"``, as the metric needs."""
        return self._task.metric_direction

    def use(self, *, seed: int, memo: Memo) -> None:
        """Switch to another repeat."""
        self._seed, self._memo = seed, memo

    def last_model(self) -> bytes | None:
        """The ``.keras`` file of the last trial, or None unless it trained to its end."""
        return self._last.best().to_bytes() if self._last else None

    def __call__(self, trial: BaseTrial) -> float:
        import optuna

        self._last = None
        settings = self._space.suggest(trial)
        key = json.dumps(settings, sort_keys=True)
        known = (self._memo.get(key) if self._memo else None) or {"epochs": []}
        record = known
        seconds, count = 0.0, 0
        try:
            for count, (epoch, record) in enumerate(self._epochs(settings, known), start=1):  # noqa: B007
                seconds += epoch["seconds"]
                if epoch["value"] is None:
                    raise Diverged(
                        f"The loss or the {self._task.metric} was not finite in epoch {count}. "
                        "A lower learning_rate or a clip_norm usually prevents that."
                    )
                trial.report(epoch["value"], epoch["step"])
                if not epoch["is_last"] and trial.should_prune():
                    raise optuna.TrialPruned
            trial.set_user_attr("metrics", record["metrics"])
            return float(record["value"])
        finally:
            recalled = record is known and count > 0
            trial.set_user_attr("seconds", seconds + record.get("setup_seconds", 0.0))
            trial.set_user_attr("setup_seconds", record.get("setup_seconds", 0.0))
            trial.set_user_attr("epochs", count)
            trial.set_user_attr("recalled", recalled)
            if self._memo and record is not known:
                self._memo.put(key, record)

    def _epochs(
        self, settings: dict[str, Any], known: dict[str, Any]
    ) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Each epoch with the record that it is from: first what is known, then by training.

        A training that was pruned before has to start again, and takes the same course.
        """
        for epoch in known["epochs"]:
            yield epoch, known
        if "value" not in known:
            record: dict[str, Any] = {"epochs": [], "setup_seconds": 0.0}
            for epoch in self._train(settings, record):
                record["epochs"].append(epoch)
                if len(record["epochs"]) > len(known["epochs"]):
                    yield epoch, record

    @functools.cached_property
    def _folds(self) -> list[Fold]:
        from windtune.objectives.training import Fold

        return [Fold(self._dataset, self._task, *periods) for periods in self._dataset.folds]

    def _train(self, settings: dict[str, Any], record: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Train on every fold, and add the mean scores to ``record`` at the end."""
        from windtune.objectives.training import Training

        epochs = self._task.training.epochs
        values, scores = [], []
        for index, fold in enumerate(self._folds):
            clock = time.perf_counter()
            training = Training(fold, settings, seed=self._seed, epochs=epochs)
            record["setup_seconds"] += time.perf_counter() - clock
            clock = time.perf_counter()
            for epoch, value in enumerate(training):
                yield {
                    "step": index * epochs + epoch + 1,
                    "value": value if np.isfinite(value) else None,
                    "seconds": time.perf_counter() - clock,
                    "is_last": training.finished and fold is self._folds[-1],
                }
                clock = time.perf_counter()
            values.append(training.best_value)
            scores.append(score(training.best_forecast, fold.actuals))
        record["value"] = float(np.mean(values))
        record["metrics"] = {name: _mean([s[name] for s in scores]) for name in scores[0]}
        self._last = training


def _mean(values: list[Any]) -> float | None:
    return None if None in values else float(np.mean(values))
