"""Trains each study's winner again on fresh seeds, so that samplers are not ranked by luck.

A study's best value is the luckiest of many trainings under one seed. These scores are for the
comparison alone, and steer nothing in the forecaster.
"""

from dataclasses import dataclass

import numpy as np

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.evaluation import FreshScore
from windtune.models.learner import Hyperparameters
from windtune.models.learners import learner_named
from windtune.models.learners.network import Diverged
from windtune.objectives.metrics import metric_named
from windtune.objectives.scoring import HeldOut
from windtune.objectives.task import ForecastTask

# Added to the repeat's seed. Repeats are 1,000 apart, so no trial has had these.
_FRESH_SEEDS = (500, 501)


@dataclass(frozen=True, kw_only=True)
class Winner:
    """A study's best trial, with the ``seed`` of its repeat."""

    sampler: str
    repeat: int
    seed: int
    params: Hyperparameters
    value: float


def rescore(winner: Winner, dataset: Dataset, task: ForecastTask) -> FreshScore:
    """The mean over the fresh seeds of the task's metric, on the folds and on the test period."""
    settings = task.search_space(dataset).settings(winner.params)
    seeds = (winner.seed + seed for seed in _FRESH_SEEDS)
    costs = [_costs(dataset, task, task.with_training(settings, seed)) for seed in seeds]
    validation, test = (
        metric_named(task.metric).value_of(cost) if np.isfinite(cost) else None
        for cost in np.mean(costs, axis=0).tolist()
    )
    return FreshScore(
        sampler=winner.sampler,
        repeat=winner.repeat,
        found=winner.value,
        validation=validation,
        test=test,
    )


def _costs(dataset: Dataset, task: ForecastTask, settings: Hyperparameters) -> tuple[float, float]:
    """The mean over the folds, as in a trial, and the test cost of the last fold's network."""
    panel, costs = dataset.panel, []
    for fold in dataset.folds:
        held_out = HeldOut(dataset, fold.validation, task)
        try:
            predictor = learner_named(settings["network"]).fit(
                panel, fold.train, settings, goal=task.trial_goal, validation=held_out.validation()
            )
        except Diverged:
            return np.inf, np.inf
        costs.append(held_out.cost(predictor.predict(panel, fold.validation)))
    test = HeldOut(dataset, dataset.split.test, task)
    return float(np.mean(costs)), test.cost(predictor.predict(panel, test.cases))
