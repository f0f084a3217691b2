"""The objective: fit a model with a trial's settings, and score it on each validation block."""

from __future__ import annotations

import functools
import json
import math
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NotRequired, Protocol, TypedDict

import numpy as np

from windtune.data.building.source_tables import Source
from windtune.data.config import DataConfig
from windtune.data.dataset import Dataset
from windtune.data.loading import load
from windtune.errors import InputError
from windtune.models.learner import Epoch, Goal, Hyperparameters, Predictor, SpaceTable
from windtune.models.learners import learner_named
from windtune.models.learners.network import diverged
from windtune.objectives import own_code
from windtune.objectives.metrics import Scores, metric_named
from windtune.objectives.out_of_fold import OutOfFold
from windtune.objectives.scoring import Scorer
from windtune.objectives.task import ForecastTask
from windtune.runtime import batching, deadline
from windtune.runtime.user_code import Plugins

if TYPE_CHECKING:
    from optuna.trial import BaseTrial


class EpochReport(TypedDict):
    """A validation during a training. ``value`` is None if it diverged."""

    step: int
    epochs: int
    value: float | None
    seconds: float
    is_last: bool


class Record(TypedDict):
    """The course of one training, and its result unless it was cut short."""

    checks: list[EpochReport]
    value: NotRequired[float]
    metrics: NotRequired[Scores]


class Memo(Protocol):
    """A store of past trainings under one seed, so that none is repeated."""

    def get(self, key: str) -> Record | None: ...
    def put(self, key: str, record: Record, forecasts: bytes | None) -> None: ...


def training_key(settings: Hyperparameters) -> str:
    """The key in a `Memo` of the training with these settings."""
    return json.dumps(settings, sort_keys=True)


class ForecastObjective:
    """A plain callable for ``study.optimize``: it trains a network and scores it on validation.

    It reports after epochs, so pruners work. Each trial gets the user attributes ``metrics`` (all
    validation scores), ``epochs`` and ``seconds``.

    Args:
        data: A path, several paths, or a DataFrame.
        model: A network's name, a function ``(trial, shape)`` that returns a Keras model, or the
            experiment file's table ``[model]``.
        space: The table ``[space]``, such as ``{"lookback": {"low": 2, "high": 48}}``.
        training: The table ``[training]``, such as ``{"epochs": 10, "metric": "mae"}``.
        seed: The training seed, which is the same for every trial.
        quantiles: For the metric ``pinball``: how many, or their levels.
        **data_options: The keys of the ``[data]`` table, such as ``target`` and ``horizon``.
            ``weather`` may also be a path or a DataFrame.

    Raises:
        InputError: The data cannot be read, or a setting is wrong.
        Diverged: From a call, if the training's loss stops being finite.

    ``task``, `use`, `suggest` and `last_model` are for windtune's own workers.

    >>> import optuna
    >>> from windtune import bundled_turbine
    >>> objective = ForecastObjective(bundled_turbine(), target="power", training={"epochs": 1})
    >>> study = optuna.create_study(direction=objective.direction)
    >>> study.optimize(objective, n_trials=1)
    >>> study.best_value == study.best_trial.user_attrs["metrics"]["rmse"]
    True
    """

    def __init__(
        self,
        data: Source | Dataset,
        *,
        model: str | Callable[..., Any] | Mapping[str, Any] = "lstm",
        space: SpaceTable | None = None,
        training: Mapping[str, Any] | None = None,
        seed: int = 0,
        task: ForecastTask | None = None,
        quantiles: int | list[float] | None = None,
        **data_options: Any,
    ) -> None:
        tables = {
            "model": {"name": "lstm", **model} if isinstance(model, Mapping) else model,
            "space": space or {},
            "training": training or {},
            "forecaster": {"quantiles": quantiles},
        }
        self._plugins, tables = Plugins.given(None, tables)
        self._task = task or ForecastTask.parse(tables)
        if not isinstance(data, Dataset):
            weather = data_options.get("weather")
            weather = None if isinstance(weather, Mapping) else data_options.pop("weather", None)
            data = load(DataConfig.parse(data_options, table="data"), data, weather)
        elif data_options:
            raise InputError(f"The data is already prepared, so {min(data_options)} cannot apply.")
        self._task.check(data)
        if task is None and self._task.model.has_own_code and self._task.space:
            # A mistyped key would pass for one of the user's own parameters.
            with self._plugins.active():
                own_code.check(self._task, data, export=False)
        self._dataset = data
        self._spaces = {None: self._task.search_space(data)} | self._task.learner_spaces(data)
        self._learner: str | None = None
        self._out_of_fold = OutOfFold(data)
        self._scorers = [Scorer.of(data, fold.validation, self._task) for fold in data.trial_folds]
        self._seed = seed
        self._memo: Memo | None = None
        self._last: Predictor | None = None

    @property
    def direction(self) -> str:
        """``"minimize"`` or ``"maximize"``, as the metric needs."""
        return self._task.metric_direction

    def use(self, *, seed: int, memo: Memo, learner: str | None = None) -> None:
        """Switch to a study of a stored experiment, whose networks will have to be exported.

        With a ``learner``, trials fit those trees or ridge, at a low fidelity, and no network.
        """
        self._seed = seed
        self._memo = memo
        self._learner = learner

    def last_model(self) -> bytes | None:
        """The ``.keras`` file of the last trial, or None unless it trained to its end."""
        return self._last.save()[".keras"] if self._last else None

    def suggest(self, trial: BaseTrial) -> dict[str, Any]:
        """The trial's settings. A user's code is run once, to suggest its own parameters."""
        with self._plugins.active():
            drawn = own_code.draw(self._spaces[self._learner], trial, self._dataset)
            if self._memo is not None:
                own_code.require_exportable(drawn)
        return drawn.settings

    def __call__(self, trial: BaseTrial) -> float:
        with self._plugins.active():
            return self._evaluate(trial)

    def _evaluate(self, trial: BaseTrial) -> float:
        self._last = None
        settings = self.suggest(trial)
        key = training_key(settings)
        known = (self._memo and self._memo.get(key)) or Record(checks=[])
        record = known
        reported: list[EpochReport] = []
        forecasts = None

        def report(check: EpochReport) -> None:
            # A training that was pruned before has to start again, and takes the same course.
            if not reported or check["step"] > reported[-1]["step"]:
                reported.append(check)
                _report(trial, check)

        try:
            for check in known["checks"]:
                report(check)
            if "value" not in known:
                record = Record(checks=[])
                forecasts = self._train(settings, record, report)
            if deadline.has_passed():
                trial.set_user_attr("cut_short", True)
            trial.set_user_attr("metrics", record["metrics"])
            return record["value"]
        finally:
            trial.set_user_attr("seconds", sum(check["seconds"] for check in reported))
            trial.set_user_attr("epochs", sum(check["epochs"] for check in reported))
            trial.set_user_attr("recalled", record is known)
            if self._memo and record is not known and not deadline.has_passed():
                self._memo.put(key, record, forecasts)

    def _train(
        self, settings: Hyperparameters, record: Record, report: Callable[[EpochReport], None]
    ) -> bytes:
        """Fit on every fold, and add the course and at the end the mean scores to ``record``.

        Returns:
            The out-of-fold forecasts, as they are stored.
        """
        task = self._task
        panel = self._dataset.panel
        folds = self._dataset.trial_folds
        metric = metric_named(task.metric)
        learner = learner_named(settings["network"])
        goal = task.trial_goal
        if self._learner:
            settings = {**settings, **learner.low_fidelity}
            goal = Goal(median=goal.median)
        else:
            settings = task.with_training(settings, self._seed)
        counter = time.process_time if task.training.clock == "processor" else time.perf_counter
        now = functools.partial(batching.own_time, counter)
        clock = now()
        done = 0  # the epochs of this fold that have been reported

        def watch(turn: int, epoch: Epoch) -> None:
            nonlocal clock, done
            if epoch.number <= done:  # it has begun again on the CPU
                return
            check = EpochReport(
                step=turn * task.training.epochs + epoch.number,
                epochs=0 if self._learner else epoch.number - done,
                value=metric.value_of(epoch.cost) if math.isfinite(epoch.cost) else None,
                seconds=now() - clock,
                is_last=epoch.is_last and turn == len(folds) - 1,
            )
            record["checks"].append(check)
            report(check)
            clock = now()
            done = 0 if epoch.is_last else epoch.number

        order = list(range(len(folds)))
        if self._dataset.latest_fold_first:  # so that the pruner judges on the most data
            order.reverse()
        predictors, forecasts, costs = {}, {}, {}
        for turn, number in enumerate(order):
            scorer = self._scorers[number]
            held_out = folds[number].validation
            validation = scorer.validation(held_out, functools.partial(watch, turn))
            predictors[number] = learner.fit(
                panel, folds[number].train, settings, goal=goal, validation=validation
            )
            forecasts[number] = predictors[number].predict(panel, held_out)
            costs[number] = validation.cost(forecasts[number])
            if self._learner:  # which has no epochs, so it reports each fold as a whole training
                watch(turn, Epoch(task.training.epochs, costs[number], is_last=True))
        scores = [self._scorers[number].scores(forecasts[number]) for number in order]
        record["value"] = metric.value_of(float(np.mean(list(costs.values()))))
        record["metrics"] = {name: _mean([each[name] for each in scores]) for name in scores[0]}
        self._last = None if self._learner else predictors[len(folds) - 1]
        return self._out_of_fold.to_bytes([forecasts[number].point for number in sorted(order)])


def _report(trial: BaseTrial, check: EpochReport) -> None:
    import optuna

    if check["value"] is None:
        raise diverged(check["step"])
    trial.report(check["value"], check["step"])
    if not check["is_last"] and (trial.should_prune() or _is_out_of_time(trial)):
        raise optuna.TrialPruned


def _is_out_of_time(trial: BaseTrial) -> bool:
    """Whether the folds that are left should be dropped. A study needs one complete trial."""
    import optuna

    if not deadline.has_passed() or not isinstance(trial, optuna.Trial):
        return False
    return bool(trial.study.get_trials(deepcopy=False, states=[optuna.trial.TrialState.COMPLETE]))


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if len(known) == len(values) else None
