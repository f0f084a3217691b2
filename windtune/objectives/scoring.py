"""Scores learners on held-out cases, and tunes those that no study searches."""

from collections.abc import Callable

from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.models.learner import Epoch, Goal, Hyperparameters, Predictor, Validation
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
) -> Hyperparameters:
    """The best settings of the learner ``name`` on validation, by the default sampler.

    The search begins with the learner's usual settings, and scores low-fidelity fits of point
    forecasts. Its winner must then beat the usual settings in a full fit.
    """
    import optuna

    from windtune.sampler import create_sampler

    learner, panel, split = LEARNERS[name], dataset.panel, dataset.split
    space = space_for(dataset, [name], {})
    held_out = HeldOut(dataset, split.validation.thinned(_MOST_CASES_TO_TUNE_ON), task)
    goal = Goal(median=task.forecast_goal.median)

    def fitted(settings: Hyperparameters) -> Predictor:
        own = {key: value for key, value in settings.items() if key != "network"}
        return learner.fit(panel, split.train, own, goal=goal, validation=held_out.validation())

    def cost(predictor: Predictor) -> float:
        return held_out.cost(predictor.predict(panel, held_out.cases))

    finalists = [fitted(space.settings(space.first_trial()))]
    if trials > 1:
        study = optuna.create_study(sampler=create_sampler("auto", n_trials=trials, seed=seed))
        study.enqueue_trial(space.first_trial())
        study.optimize(lambda t: cost(fitted({**space.suggest(t), **learner.low_fidelity})), trials)
        if study.best_trial.number:
            finalists.append(fitted(space.settings(study.best_params)))
    return (min(finalists, key=cost) if len(finalists) > 1 else finalists[0]).settings
