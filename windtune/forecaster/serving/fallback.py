"""Forecasts for which an input is late or gone.

Missing weather is restored from the weather that there is, and an old target from the weather and
its last value. The models then forecast as always, and the intervals are widened by what the
missing inputs would have explained. Where little is left, the last value fades into climatology.
"""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.grid import last_seen
from windtune.data.panel import Panel
from windtune.data.weather import Runs
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.missing_inputs import is_complete
from windtune.forecaster.serving.relations import Relations, regressors
from windtune.models.plain import Floats
from windtune.models.quantiles import ANCHORS, MEDIAN, Forecast

_USEFUL_WEATHER = 0.1  # of the target's variance, which all known-ahead columns explain
_LITTLE_LEFT = 0.5  # of that; with less, the models would mostly be shown means


@dataclass(frozen=True, eq=False)
class Fallback:
    """Serves ``cases`` of a panel that may lack inputs.

    Attributes:
        relations: For each series. One without them is forecast as if nothing were missing.
        overdue: (cases,), by how many steps the weather runs are older than usual.
    """

    blend: Blend
    relations: list[Relations | None]
    panel: Panel
    cases: Cases
    overdue: Array

    @functools.cached_property
    def _incomplete(self) -> Array:
        return ~is_complete(self.panel, self.cases)

    def restored(self, forecast: Forecast, among: Cases) -> Forecast:
        """``forecast``, which is of ``among``, with the cases that lack inputs forecast anew."""
        panel, cases = self.panel, self.cases
        ahead = panel.values[:, :, panel.plan.places("ahead")]
        begins = np.isfinite(ahead).all(axis=2).argmax(axis=1)
        lacking = self._incomplete | (begins[cases.series] > cases.origins + 1 - self.blend.history)
        if panel.plan.config.delivery:  # the lead that only a day of 25 hours needs
            lacking |= [
                np.isnan(panel.known_ahead(series, origin, panel.horizon)).any()
                for series, origin in zip(cases.series, cases.origins[:, None], strict=True)
            ]
        if not lacking.any():
            return forecast
        anew = self.blend.predict(self._restored_panel(cases[lacking]), cases[lacking])
        places, point = cases[lacking].places_in(among), forecast.point.copy()
        point[places] = anew.point
        if forecast.quantiles is None or anew.quantiles is None:
            return Forecast(point)
        quantiles = forecast.quantiles.copy()
        quantiles[places] = anew.quantiles
        return Forecast(point, quantiles)

    def _restored_panel(self, cases: Cases) -> Panel:
        panel, plan = self.panel, self.panel.plan
        places, target = plan.places("ahead"), panel.target.copy()
        values = panel.values.copy(order="K")
        # What is restored from a run has that run's vintages, so now all columns have vintages.
        known_from = panel.runs.known_from if panel.runs else np.zeros((1, 0, 1), "i4")
        vintages = np.repeat(values[:, :, None], known_from.shape[2], axis=2)
        for series, relations in enumerate(self.relations):
            for vintage in range(vintages.shape[2]):
                ahead = panel.vintage(series, slice(None), vintage, places)
                ahead = relations.completed(plan, ahead) if relations else ahead
                if plan.config.delivery:
                    ahead = pd.DataFrame(ahead).ffill(limit=3600 // plan.step or 1).to_numpy()
                vintages[series, :, vintage][:, places] = ahead
            values[series] = vintages[series, :, 0]
            # Weather that begins late stands in for that before it, if every origin knew it.
            first = np.isfinite(values[series][:, places]).all(axis=1).argmax()
            if first <= cases.origins[0]:
                values[series, :first][:, places] = values[series, first, places]
            if relations and plan.config.past_target:
                x = regressors(plan, values[series][:, places])
                target[series] = _continued(target[series], relations, x)
        runs = None
        if panel.runs:
            shape = (len(values), *known_from.shape[1:])
            runs = Runs(values=vintages, known_from=np.broadcast_to(known_from, shape))
        target = np.where(panel.has_recent_target, panel.target, target)
        return dataclasses.replace(panel, target=target, values=values, runs=runs)

    def widened(self, result: IntervalForecast, level: float) -> tuple[IntervalForecast, Array]:
        """``result`` with intervals to match what is missing, and which values are climatology.

        ``level`` is the share of the values that the interval should hold.
        """
        cases, target = self.cases, self.blend.target
        factor, is_climate = np.ones(cases.mask.shape), np.zeros(cases.mask.shape, bool)
        degraded = self._incomplete | (self.overdue > 0)
        if not degraded.any():
            return result, is_climate
        climate = Forecast(np.zeros(factor.shape), np.zeros((*factor.shape, len(ANCHORS))))
        assert climate.quantiles is not None
        for series, relations in enumerate(self.relations):
            own = degraded & (cases.series == series)
            if relations is None or not own.any():
                continue
            factor[own], is_climate[own] = self._widening(series, relations, own)
            faded = self._faded(series, relations, cases[own])
            climate.point[own], climate.quantiles[own] = faded.point, faded.quantiles
        climate = target.held(climate, cases)
        ends = climate.at([(1 - level) / 2, (1 + level) / 2])

        def served(values: Floats, of_climate: Floats, centre: Floats) -> Floats:
            """All are (cases, leads, levels)."""
            wider = target.clipped(centre + factor[..., None] * (values - centre), cases)
            wider = np.where(factor[..., None] > 1, wider, values)
            return np.where(is_climate[..., None], of_climate, wider)

        point, quantiles = result.forecast.point, result.forecast.quantiles
        centre = point[..., None] if quantiles is None else quantiles[..., [MEDIAN]]
        ends = served(np.stack([result.lower, result.upper], axis=-1), ends, centre)
        if quantiles is not None and climate.quantiles is not None:
            quantiles = served(quantiles, climate.quantiles, centre)
        forecast = Forecast(np.where(is_climate, climate.point, point), quantiles)
        wider = IntervalForecast.around(forecast, ends)
        return dataclasses.replace(wider, in_total=result.in_total), is_climate

    def _steps_since_measured(self, series: int, cases: Cases) -> Floats:
        """(cases, 1); infinite if the target's past is unknown or no input."""
        seen = last_seen(np.isfinite(self.panel.target[series]))[cases.origins, None]
        usable = (seen >= 0) & self.panel.plan.config.past_target
        return np.where(usable, cases.origins[:, None] - seen, np.inf)

    def _widening(self, series: int, relations: Relations, own: Array) -> tuple[Floats, Array]:
        """(cases, leads) each: the factor on the intervals, and where too little is left."""
        panel, plan, cases = self.panel, self.panel.plan, self.cases[own]
        origins, leads = np.broadcast_arrays(cases.origins[:, None], cases.leads)
        x = regressors(plan, panel.known_ahead(series, origins.ravel(), leads.ravel()))
        left, least = relations.expected(x)[1].reshape(leads.shape), relations.least_variance
        is_stale = ~panel.has_recent_target[series, origins]
        age = np.where(is_stale, self._steps_since_measured(series, cases), 0)
        # An error that fades like an AR(1) process has this share of its variance after n steps.
        forgotten = [1 - relations.error_memory ** (2 * n) for n in (leads + age, leads)]
        growth = left / least * forgotten[0] / forgotten[1]
        growth *= 1 + relations.ageing * self.overdue[own, None]
        explained, at_best = 1 - left / relations.variance, 1 - least / relations.variance
        is_climate = explained < _LITTLE_LEFT * at_best if at_best > _USEFUL_WEATHER else is_stale
        return np.sqrt(np.maximum(growth, 1)), is_climate & panel.delivered(cases.origins)

    def _faded(self, series: int, relations: Relations, cases: Cases) -> Forecast:
        """The last value, fading into the series' climatology as an AR(1) process would."""
        kept = relations.memory ** (self._steps_since_measured(series, cases) + cases.leads)
        last, mean = np.nan_to_num(self.panel.last[series, cases.origins, None]), relations.mean[-1]
        point = mean + kept * (last - mean)
        quantiles = point[..., None] + np.sqrt(1 - kept[..., None] ** 2) * (
            relations.climate - mean
        )
        return Forecast(quantiles[..., MEDIAN] if self.blend.goal.median else point, quantiles)


def _continued(target: Floats, relations: Relations, x: Floats) -> Floats:
    """The target in its gaps: what the regressors ``x`` give, and the last error fading away."""
    expected, seen = relations.expected(x)[0], last_seen(np.isfinite(target))
    error = np.where(seen >= 0, (target - expected)[seen], 0)
    guess = expected + error * relations.error_memory ** (np.arange(len(target)) - seen)
    return np.where(np.isnan(target), np.clip(guess, *relations.climate[[0, -1]]), target)
