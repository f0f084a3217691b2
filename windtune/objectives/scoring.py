"""Scores learners on held-out cases, and tunes those that no study searches."""

import math
from collections.abc import Callable

from windtune import _deadline
from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.models.learner import Epoch, Goal, Hyperparameters, Validation
from windtune.models.learners import LEARNERS
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import METRICS, Actuals, Scores, metric_named, score
from windtune.objectives.space import space_for
from windtune.objectives.task import ForecastTask

_MOST_CASES_TO_TUNE_ON = 5000


class HeldOut:
    """Cases that no model is fitted to, under a task's metric."""

    def __init__(self, dataset: Dataset, cases: Cases, task: ForecastTask) -> None:
        self.cases, self._metric = cases, metric_named(task.metric)
        self.actuals = Actuals.at(
            dataset.panel,
            cases,
            capacity=dataset.capacity,
            levels=task.forecaster.levels,
            metric=task.metric,
        )

    def cost(self, forecast: Forecast) -> float:
        """The task's metric, turned so that lower is better.

        For a forecast without quantiles, the RMSE stands in for the pinball loss.
        """
        scorable = self._metric.formula or forecast.quantiles is not None
        return (self._metric if scorable else METRICS["rmse"]).cost(forecast, self.actuals)

    def score(self, forecast: Forecast) -> Scores:
        return score(forecast, self.actuals)

    def validation(self, watch: Callable[[Epoch], None] = lambda epoch: None) -> Validation:
        return Validation(self.cases, self.cost, watch)


def tune(
    name: str, dataset: Dataset, task: ForecastTask, *, trials: int, seed: int
) -> tuple[Hyperparameters | None, int]:
    """Search the settings of the learner ``name`` on validation, with the default sampler.

    The search begins with the learner's usual settings, scores low-fidelity fits of point
    forecasts, and ends early at the deadline.

    Returns:
        The best settings, or None if none beat the usual ones, and the number of trials.
    """
    import optuna

    from windtune.sampler import create_sampler

    learner, panel, split = LEARNERS[name], dataset.panel, dataset.split
    space = space_for(dataset, [name], {})
    held_out = HeldOut(dataset, split.validation.thinned(_MOST_CASES_TO_TUNE_ON), task)
    goal = Goal(median=task.forecast_goal.median)

    def cost(trial: optuna.Trial) -> float:
        settings = {**_without_name(space.suggest(trial)), **learner.low_fidelity}
        fitted = learner.fit(
            panel, split.train, settings, goal=goal, validation=held_out.validation()
        )
        if _deadline.has_passed():  # and so the fit may have been cut short
            trial.study.stop()
            return math.inf
        return held_out.cost(fitted.predict(panel, held_out.cases))

    study = optuna.create_study(sampler=create_sampler("auto", n_trials=trials, seed=seed))
    study.enqueue_trial(space.first_trial())
    study.optimize(cost, trials)
    best = _without_name(space.settings(study.best_params)) if study.best_trial.number else None
    return best, len(study.trials)


def usual_settings(name: str, dataset: Dataset) -> Hyperparameters:
    """Those of the learner ``name``, as far as they can change anything on this data."""
    space = space_for(dataset, [name], {})
    return _without_name(space.settings(space.first_trial()))


def _without_name(settings: Hyperparameters) -> Hyperparameters:
    return {key: value for key, value in settings.items() if key != "network"}
