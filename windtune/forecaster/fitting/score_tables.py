"""The test scores of each model: in all, on normal rows, and by lead, series and month."""

from collections.abc import Sequence

import numpy as np

from windtune.arrays import Array
from windtune.data.plan import TOTAL
from windtune.forecaster.fitting.backtest import Backtest
from windtune.forecaster.fitting.evaluation import ScoresByModel
from windtune.forecaster.fitting.weighting import on_normal_rows
from windtune.forecaster.serving.dependence import whole_fleets
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import Scores
from windtune.objectives.scoring import Scorer


def mean_scores(scorer: Scorer, forecasts: Sequence[Forecast]) -> Scores:
    """The mean over a model's ``forecasts``, one for each seed. None where any has none."""
    each = [scorer.scores(forecast) for forecast in forecasts]
    means: Scores = {}
    for metric in each[0]:
        values = [value for scores in each if (value := scores[metric]) is not None]
        means[metric] = float(np.mean(values)) if len(values) == len(each) else None
    return means


class ScoreTables:
    """Collects the tables of an `Evaluation`, one model at a time."""

    def __init__(self, backtest: Backtest) -> None:
        panel, cases = backtest.dataset.panel, backtest.dataset.split.test
        self._backtest = backtest
        self._options = backtest.task.forecaster
        self._fleets = whole_fleets(cases, len(panel.names))
        names = panel.names if panel.plan.config.is_fleet else []
        self._series = {name: cases.series == place for place, name in enumerate(names)}
        stamps = panel.stamps(cases.origins + cases.leads[0])
        months = stamps.tz_localize(None).to_numpy().astype("M8[M]")
        self._months = {str(month): months == month for month in np.unique(months)}
        self._normal = on_normal_rows(cases, panel).mask
        self.normal_share = float(self._normal.sum() / cases.mask.sum())
        self._leads = [slice(place, place + 1) for place in range(len(cases.leads))]

        self.in_all: ScoresByModel = {}
        self.on_normal_rows: ScoresByModel = {}
        self.by_lead: dict[str, list[Scores]] = {}
        self.by_series: dict[str, ScoresByModel] = {name: {} for name in self._series}
        self.by_month: dict[str, ScoresByModel] = {month: {} for month in self._months}

    def add(self, model: str, scorer: Scorer, forecasts: Sequence[Forecast]) -> None:
        """Score a model by its ``forecasts``, one for each seed."""

        def of_part(which: Array | tuple[slice, slice]) -> Scores:
            return mean_scores(scorer[which], [forecast[which] for forecast in forecasts])

        self.in_all[model] = mean_scores(scorer, forecasts)
        if self.normal_share < 1:
            self.on_normal_rows[model] = mean_scores(scorer.only(self._normal), forecasts)
        self.by_lead[model] = [of_part((slice(None), lead)) for lead in self._leads]
        for name, which in self._series.items():
            self.by_series[name][model] = of_part(which)
        for month, which in self._months.items():
            self.by_month[month][model] = of_part(which)
        if self._options.total:
            totals = [
                self._backtest.total(self._with_ends(forecast)).forecast for forecast in forecasts
            ]
            scores = mean_scores(scorer.summed(self._fleets), totals)
            self.by_series.setdefault(TOTAL, {})[model] = scores

    def add_forecaster(self, scorer: Scorer, result: IntervalForecast) -> IntervalForecast | None:
        """As `add`, with a total that has its own interval. Returns that total, if there is one."""
        self.add("forecaster", scorer, [result.forecast])
        if not self._options.total:
            return None
        total = self._backtest.total(result)
        sums = scorer.summed(self._fleets)
        coverage = total.coverage(sums.truth) if sums.counted.any() else None
        self.by_series[TOTAL]["forecaster"] = sums.scores(total.forecast) | {"coverage": coverage}
        return total

    def _with_ends(self, forecast: Forecast) -> IntervalForecast:
        """A model without quantiles has an interval of no width."""
        if forecast.quantiles is None:
            return IntervalForecast(forecast=forecast, lower=forecast.point, upper=forecast.point)
        level = self._options.interval
        return IntervalForecast.around(forecast, forecast.at([(1 - level) / 2, (1 + level) / 2]))
