"""A fleet's total in the test period."""

from collections.abc import Mapping

import numpy as np

from windtune.arrays import Array
from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.backtest import Scorer
from windtune.forecaster.fitting.evaluation import ScoresByModel
from windtune.forecaster.serving.dependence import whole_fleets
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.intervals import Intervals
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import Actuals, score


class BacktestTotal:
    """The sums at the times of issue at which every series has a test case."""

    def __init__(self, dataset: Dataset, scorer: Scorer, intervals: Intervals) -> None:
        panel, cases = dataset.panel, dataset.split.test
        self._intervals, self._series = intervals, np.arange(len(panel.names))
        self._groups = whole_fleets(cases, len(panel.names))
        self._truth = scorer.truth[self._groups].sum(axis=1)
        mask, series = np.isfinite(self._truth), cases.series[:, None]

        def summed(rows: Array) -> Array:
            last = scorer.share * np.nan_to_num(panel.last[series, rows])
            return last[self._groups].sum(axis=1)[mask]

        self._actuals = Actuals(
            mask=mask,
            truth=self._truth[mask],
            previous=summed(cases.rows - 1),
            persistence=summed(cases.origins[:, None]),
            capacity=float(dataset.capacity.sum()),
            levels=intervals.levels,
        )

    def _total(self, result: IntervalForecast) -> IntervalForecast:
        dependence = self._intervals.dependence
        assert dependence is not None
        return dependence.total(result, self._groups, self._series, self._intervals.level)

    def scores(self, result: IntervalForecast, others: Mapping[str, Forecast]) -> ScoresByModel:
        """The forecaster's, with its ``coverage``, and those of ``others``, summed the same way."""
        level, found = self._intervals.level, {}
        for name, forecast in others.items():
            ends = np.stack([forecast.point] * 2, axis=-1)
            if forecast.quantiles is not None:
                ends = forecast.at([(1 - level) / 2, (1 + level) / 2])
            total = self._total(IntervalForecast.around(forecast, ends))
            found[name] = score(total.forecast, self._actuals)
        ours = self._total(result)
        coverage = ours.coverage(self._truth) if self._actuals.mask.any() else None
        return found | {"forecaster": score(ours.forecast, self._actuals) | {"coverage": coverage}}

    def arrays(self, result: IntervalForecast) -> dict[str, Array]:
        """What `windtune.forecaster.fitting.evaluation.Evaluation.arrays` holds of the total."""
        total = self._total(result)
        arrays = {
            "total forecaster": total.forecast.point,
            "total quantiles": total.forecast.quantiles,
        }
        arrays |= {"total lower": total.lower, "total upper": total.upper}
        return {name: values for name, values in arrays.items() if values is not None}

    def note(self, scores: ScoresByModel) -> str:
        """A sentence for the report, from the result of `scores`."""
        ours = scores["forecaster"]
        if ours["coverage"] is None:
            return "The total has no score, since no test step was measured in every series."
        return (
            f"The fleet's total has a test RMSE of {ours['rmse']:.4g}, and its "
            f"{self._intervals.level:.0%} interval held {ours['coverage']:.0%} of the values."
        )
