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
    """The mean over the fresh seeds of the task's metric, from fits to the training period."""
    panel, split = dataset.panel, dataset.split
    periods = [HeldOut(dataset, cases, task) for cases in (split.validation, split.test)]
    settings, costs = task.search_space(dataset).settings(winner.params), []
    for seed in _FRESH_SEEDS:
        try:
            predictor = learner_named(settings["network"]).fit(
                panel,
                split.train,
                task.with_training(settings, winner.seed + seed),
                goal=task.trial_goal,
                validation=periods[0].validation(),
            )
            costs.append([each.cost(predictor.predict(panel, each.cases)) for each in periods])
        except Diverged:
            costs.append([np.inf, np.inf])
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
