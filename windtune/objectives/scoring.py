"""Scores forecasts of cases that a model was not fitted to."""

from collections.abc import Callable

from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.models.learner import Epoch, Validation
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import METRICS, Actuals, Scores, metric_named, score
from windtune.objectives.task import ForecastTask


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
