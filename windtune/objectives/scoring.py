"""The one scorer: of trials, blends, the test period, a fleet's total, `update` and `score`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.models.learner import Epoch, Validation
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import (
    METRICS,
    Actuals,
    Scores,
    UndefinedMetric,
    metric_named,
    pinball_loss,
)
from windtune.objectives.task import ForecastTask

_VALUES_AT_ONCE = 20_000  # times 99 levels, this stays in the processor's cache


@dataclass(frozen=True, kw_only=True, eq=False)
class Scorer:
    """Scores forecasts of some cases. Index it as you do a forecast, to score a part of them.

    Attributes:
        truth: (cases, leads), what was measured, and NaN where nothing is scored.
        previous, persistence, capacity: (cases, leads), as in `Actuals`.
        levels: Those of the quantiles that are scored.
        metric: The one that `cost` uses. If it is the user's own, `scores` gives it beside ours.
    """

    truth: Floats
    previous: Floats
    persistence: Floats
    capacity: Floats
    levels: Sequence[float] = ()
    metric: str = "rmse"

    @classmethod
    def of(cls, dataset: Dataset, cases: Cases, task: ForecastTask) -> Self:
        """For an experiment's ``cases``, under its metric and levels."""
        levels = task.forecaster.levels
        return cls.on(dataset.panel, cases, dataset.capacity, levels=levels, metric=task.metric)

    @classmethod
    def on(
        cls,
        panel: Panel,
        cases: Cases,
        capacity: Floats,
        *,
        levels: Sequence[float] = (),
        metric: str = "rmse",
    ) -> Self:
        """For the panel's targets at ``cases``. ``capacity`` has a value for each series."""
        series = cases.series[:, None]
        at_issue = np.nan_to_num(panel.last[series, cases.origins[:, None]])
        return cls(
            truth=panel.truth(cases),
            previous=np.nan_to_num(panel.last[series, cases.rows - 1]),
            persistence=np.broadcast_to(at_issue, cases.mask.shape),
            capacity=np.broadcast_to(capacity[series], cases.mask.shape),
            levels=levels,
            metric=metric,
        )

    def __getitem__(self, which: Array | slice | tuple[slice, slice]) -> Self:
        """For some of the cases, or some of their leads."""
        return self._changed(lambda values: values[which])

    def summed(self, groups: Array) -> Self:
        """For sums of cases. ``groups`` is (sums, members); a sum counts where all members do."""
        return self._changed(lambda values: values[groups].sum(axis=1))

    def only(self, wanted: Array) -> Self:
        """The same cases, in which only the values that are ``wanted`` count."""
        return dataclasses.replace(self, truth=np.where(wanted, self.truth, np.nan))

    def _changed(self, change: Callable[[Floats], Floats]) -> Self:
        return dataclasses.replace(
            self,
            truth=change(self.truth),
            previous=change(self.previous),
            persistence=change(self.persistence),
            capacity=change(self.capacity),
        )

    @functools.cached_property
    def counted(self) -> Array:
        """(cases, leads), which values are scored."""
        return np.isfinite(self.truth)

    @functools.cached_property
    def _actuals(self) -> Actuals:
        return Actuals(
            truth=self.truth[self.counted],
            previous=self.previous[self.counted],
            persistence=self.persistence[self.counted],
            capacity=self.capacity[self.counted],
        )

    def pinball_losses(self, forecast: Forecast) -> Floats:
        """(cases, leads), each value's mean loss over the levels, and NaN if it is not scored."""
        losses = np.empty(self.truth.shape)
        cases_at_once = _VALUES_AT_ONCE // self.truth.shape[1] + 1
        for start in range(0, len(losses), cases_at_once):
            part = slice(start, start + cases_at_once)
            quantiles = forecast[part].at(self.levels)
            losses[part] = pinball_loss(quantiles, self.truth[part], self.levels)
        return losses

    def score(self, forecast: Forecast, metric: str) -> float:
        """One metric, which is infinite or NaN where it is undefined."""
        if not len(self._actuals.truth):
            return np.nan
        formula = metric_named(metric).formula
        with np.errstate(all="ignore"):
            if formula is None:
                return float(self.pinball_losses(forecast)[self.counted].mean())
            return float(formula(forecast.point[self.counted], self._actuals))

    def scores(self, forecast: Forecast) -> Scores:
        """Every metric that applies, and ``mape_excluded``: the share that the MAPE left out."""
        names = list(dict.fromkeys([*METRICS, self.metric]))
        if forecast.quantiles is None or not self.levels:
            names.remove("pinball")
        values = {name: self.score(forecast, name) for name in names}
        large_enough = self._actuals.large_enough
        values["mape_excluded"] = float(1 - large_enough.mean()) if len(large_enough) else np.nan
        return {name: value if np.isfinite(value) else None for name, value in values.items()}

    def cost(self, forecast: Forecast) -> float:
        """The `metric`, turned so that lower is better and undefined is worst.

        For a forecast without quantiles, the RMSE stands in for the pinball loss.
        """
        metric = self.metric
        if metric == "pinball" and forecast.quantiles is None:
            metric = "rmse"
        return metric_named(metric).cost_of(self.score(forecast, metric))

    def validation(
        self, cases: Cases, watch: Callable[[Epoch], None] = lambda epoch: None
    ) -> Validation:
        """What a learner validates on, where ``cases`` are this scorer's.

        Its cost raises `UndefinedMetric`, so that a training is not blamed for the metric's fault.
        """
        return Validation(cases, self._defined_cost, watch)

    def _defined_cost(self, forecast: Forecast) -> float:
        cost = self.cost(forecast)
        if cost == np.inf and np.isfinite(forecast.point).all():
            raise UndefinedMetric(
                f"The metric {self.metric} is {self.score(forecast, self.metric)} on the "
                "validation data, although every forecast is finite. Does it divide by a value "
                "that can be zero, such as the power in a calm? Mend it, or choose another "
                "training.metric."
            )
        return cost
