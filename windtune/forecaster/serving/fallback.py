"""Forecasts for which an input is late or gone.

Missing weather is imputed from the weather that there is, and late measurements from the weather,
each other and their last values. The models then forecast as always, and the intervals are widened
by what the missing inputs would have explained. Where little is left, the last value fades into
climatology.

Training with inputs dropped at random did no better without an input, and up to 2% worse with all.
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
from windtune.data.plan import PanelPlan
from windtune.data.weather import Runs
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.missing_inputs import is_complete
from windtune.forecaster.serving.profile import Profile
from windtune.forecaster.serving.regression import Regression, imputed_measurements, regressors
from windtune.models.learners.rivals import usable_rivals
from windtune.models.plain import Floats
from windtune.models.quantiles import ANCHORS, MEDIAN, Forecast

# Known-ahead columns are of use if they explain this share of the target's variance. With less,
# the models would mostly be shown means.
_USEFUL = 0.1
# An interval follows its forecast, which imputed input moves. That alone narrowed it by up to 1%.
_LEAST_WIDENING = 1.02


def forecast_from_what_there_is(
    blend: Blend, intervals: Intervals, profile: Profile, panel: Panel, cases: Cases
) -> IntervalForecast:
    """The finished forecast of ``cases``, which may lack inputs."""
    fallback = Fallback(blend, profile.regressions, panel, cases, np.zeros(len(cases)))
    return fallback.forecast(intervals)[0]


@dataclass(frozen=True, eq=False)
class Fallback:
    """Serves ``cases`` of a panel that may lack inputs.

    Attributes:
        regressions: For each series. One without is forecast as if nothing were missing.
        overdue: (cases,), by how many steps the weather runs are older than usual.
    """

    blend: Blend
    regressions: list[Regression | None]
    panel: Panel
    cases: Cases
    overdue: Array

    def forecast(self, intervals: Intervals) -> tuple[IntervalForecast, Array]:
        """The finished forecast, and (cases, leads), which of its values are climatology."""
        recent = intervals.recent(self.panel, self.cases, self.blend.history)
        recent.note_if_too_short(self.panel.plan.step, self.blend.history)
        forecast = self.blend.predict(self.panel, recent.to_forecast)
        forecast = self._with_imputed_inputs(forecast, recent.to_forecast)
        result = intervals.around(forecast, self.panel, recent, self.blend.target)
        return self._widened(result, intervals.level)

    @functools.cached_property
    def _incomplete(self) -> Array:
        return ~is_complete(self.panel, self.cases)

    def _with_imputed_inputs(self, forecast: Forecast, among: Cases) -> Forecast:
        """``forecast``, which is of ``among``, with the cases that lack inputs forecast anew."""
        if not any(self.regressions):
            return forecast
        point = forecast.point.copy()
        quantiles = None if forecast.quantiles is None else forecast.quantiles.copy()
        is_late = self._lacks_measurements()
        # While the measurements are there, their earlier gaps stay as they are in a backtest.
        for chosen, measurements in ((is_late, True), (self._lacks_inputs() & ~is_late, False)):
            if not chosen.any():
                continue
            cases = self.cases[chosen]
            panel = self._imputed_panel(cases.origins[0], measurements=measurements)
            anew = self._from_imputed(panel, cases)
            point[cases.places_in(among)] = anew.point
            if quantiles is not None:
                quantiles[cases.places_in(among)] = anew.quantiles
        return Forecast(point, quantiles)

    def _from_imputed(self, imputed: Panel, cases: Cases) -> Forecast:
        """Where no rival has a forecast, their weight goes to our own models.

        An imputed rival is a fair input, and a poor forecast: with half the weight it cost 5%.
        """
        whole = self.blend.predict(imputed, cases)
        rivals = usable_rivals(self.panel.plan)
        if not rivals:
            return whole
        is_gone = np.asarray(np.isnan(self.panel.published(cases, rivals)).all(axis=2))
        if not is_gone.any():
            return whole
        ours = self.blend.without("rivals").predict(imputed, cases)
        point = np.where(is_gone, ours.point, whole.point)
        if whole.quantiles is None or ours.quantiles is None:
            return Forecast(point)
        return Forecast(point, np.where(is_gone[..., None], ours.quantiles, whole.quantiles))

    def _lacks_measurements(self) -> Array:
        """(cases,), whether a measured input has been missing for longer than a gap is filled."""
        panel = self.panel
        series = self.cases.series
        origins = self.cases.origins
        rows = np.maximum(origins[:, None] - np.arange(panel.plan.config.fill_limit + 1), 0)
        latest = panel.values[series[:, None], rows][:, :, panel.plan.column_indices("past")]
        is_late = np.any(np.isnan(latest).all(axis=1), axis=1)
        return np.asarray(is_late | ~panel.has_recent_target[series, origins])

    def _lacks_inputs(self) -> Array:
        """(cases,), whether each is incomplete, or its models read rows that have no weather."""
        panel = self.panel
        cases = self.cases
        ahead = panel.values[:, :, panel.plan.column_indices("ahead")]
        first_complete = np.isfinite(ahead).all(axis=2).argmax(axis=1)
        first_read = cases.origins + 1 - self.blend.history
        lacking = self._incomplete | (first_complete[cases.series] > first_read)
        if panel.plan.config.delivery:  # the lead that only a day of 25 hours needs
            lacking |= [
                np.isnan(panel.known_ahead(series, origin, panel.horizon)).any()
                for series, origin in zip(cases.series, cases.origins[:, None], strict=True)
            ]
        return lacking

    def _imputed_panel(self, first_origin: int, *, measurements: bool) -> Panel:
        panel = self.panel
        plan = panel.plan
        places = plan.column_indices("ahead")
        target = panel.target.copy()
        values = panel.values.copy(order="K")
        # What is imputed from a run has that run's vintages, so now all columns have vintages.
        vintage_count = panel.runs.known_from.shape[2] if panel.runs else 1
        vintages = np.repeat(values[:, :, None], vintage_count, axis=2)
        for series, regression in enumerate(self.regressions):
            for vintage in range(vintage_count):
                ahead = panel.vintage(series, slice(None), vintage, places)
                if regression:
                    ahead = regression.imputed(plan, ahead)
                if plan.config.delivery:  # for the hour that only a day of 25 hours has
                    ahead = pd.DataFrame(ahead).ffill(limit=3600 // plan.step or 1).to_numpy()
                vintages[series, :, vintage][:, places] = ahead
            values[series] = vintages[series, :, 0]
            # Weather that begins late stands in for that before it, if every origin knew it.
            first = np.isfinite(values[series][:, places]).all(axis=1).argmax()
            if first <= first_origin:
                values[series, :first][:, places] = values[series, first, places]
            if regression and measurements:
                _impute_measurements(plan, regression, values[series], target[series], first_origin)
        runs = None
        if panel.runs:
            known_from = np.broadcast_to(panel.runs.known_from, vintages.shape[:3])
            runs = Runs(values=vintages, known_from=known_from)
        return dataclasses.replace(panel, target=target, values=values, runs=runs)

    def _widened(self, result: IntervalForecast, level: float) -> tuple[IntervalForecast, Array]:
        """``result`` with intervals to match what is missing, and which values are climatology.

        ``level`` is the share of the values that the interval should hold.
        """
        cases = self.cases
        factor = np.ones(cases.mask.shape)
        is_climate = np.zeros(cases.mask.shape, bool)
        degraded = self._incomplete | (self.overdue > 0)
        if not degraded.any():
            return result, is_climate
        climate_point = np.zeros(factor.shape)
        climate_quantiles = np.zeros((*factor.shape, len(ANCHORS)))
        for series, regression in enumerate(self.regressions):
            own = degraded & (cases.series == series)
            if regression and own.any():
                factor[own], is_climate[own] = self._widening(series, regression, own)
                climate_point[own], climate_quantiles[own] = self._faded(series, regression, own)
        climate = self.blend.target.held(Forecast(climate_point, climate_quantiles), cases)

        point = result.forecast.point
        quantiles = result.forecast.quantiles
        centre = point[..., None] if quantiles is None else quantiles[..., [MEDIAN]]

        def served(values: Floats, of_climate: Floats) -> Floats:
            """Both are (cases, leads, levels)."""
            wider = self.blend.target.clipped(centre + factor[..., None] * (values - centre), cases)
            wider = np.where(factor[..., None] > 1, wider, values)
            return np.where(is_climate[..., None], of_climate, wider)

        ends = np.stack([result.lower, result.upper], axis=-1)
        ends = served(ends, climate.at([(1 - level) / 2, (1 + level) / 2]))
        if quantiles is not None and climate.quantiles is not None:
            quantiles = served(quantiles, climate.quantiles)
        forecast = Forecast(np.where(is_climate, climate.point, point), quantiles)
        wider = IntervalForecast.around(forecast, ends)
        return dataclasses.replace(wider, in_total=result.in_total), is_climate

    def _steps_since_measured(self, series: int, cases: Cases) -> Floats:
        """(cases, 1); infinite if the target's past is unknown or no input."""
        seen = last_seen(np.isfinite(self.panel.target[series]))[cases.origins, None]
        usable = (seen >= 0) & self.panel.plan.config.past_target
        return np.where(usable, cases.origins[:, None] - seen, np.inf)

    def _widening(self, series: int, regression: Regression, own: Array) -> tuple[Floats, Array]:
        """(cases, leads) each: the factor on the intervals, and where too little is left."""
        panel = self.panel
        cases = self.cases[own]
        origins, leads = np.broadcast_arrays(cases.origins[:, None], cases.leads)
        x = regressors(panel.plan, panel.known_ahead(series, origins.ravel(), leads.ravel()))
        variance_left = regression.expected(x)[1].reshape(leads.shape)
        is_stale = ~panel.has_recent_target[series, origins]
        age = np.where(is_stale, self._steps_since_measured(series, cases), 0)

        def forgotten(steps: Floats) -> Floats:
            """The share of its variance that an AR(1) error has after so many steps."""
            return 1 - regression.error_memory ** (2 * steps)

        growth = variance_left / regression.least_variance
        growth = growth * forgotten(leads + age) / forgotten(leads)
        growth *= 1 + regression.ageing * self.overdue[own, None]
        is_climate = is_stale
        if 1 - regression.least_variance / regression.variance > _USEFUL:
            is_climate = 1 - variance_left / regression.variance < _USEFUL
        factor = np.sqrt(np.maximum(growth, _LEAST_WIDENING**2))
        return factor, is_climate & panel.delivered(cases.origins)

    def _faded(self, series: int, regression: Regression, own: Array) -> tuple[Floats, Floats]:
        """The point and quantiles of the last value, as it fades into climatology by AR(1)."""
        cases = self.cases[own]
        kept = regression.memory ** (self._steps_since_measured(series, cases) + cases.leads)
        last = np.nan_to_num(self.panel.last[series, cases.origins, None])
        mean = regression.mean[-1]
        point = mean + kept * (last - mean)
        spread = np.sqrt(1 - kept[..., None] ** 2) * (regression.climate - mean)
        quantiles = point[..., None] + spread
        if self.blend.goal.median:
            point = quantiles[..., MEDIAN]
        return point, quantiles


def _impute_measurements(
    plan: PanelPlan, regression: Regression, values: Floats, target: Floats, first_origin: int
) -> None:
    """Fill the gaps in one series' ``target`` and in the measured ones of its ``values``."""
    x = regressors(plan, values[:, plan.column_indices("ahead")])
    directions = [
        place for place in plan.column_indices("past") if plan.columns[place].kind == "direction"
    ]
    others = [place for place in plan.column_indices("past") if place not in directions]
    values[:, directions] = pd.DataFrame(values[:, directions]).ffill()
    seen_target = target if plan.config.past_target else np.full(len(target), np.nan)
    measured = np.column_stack([seen_target, values[:, others]])
    measured = imputed_measurements(measured, x, first_origin + 1, regression.error_memory)
    values[:, others] = measured[:, 1:]
    target[:] = regression.imputed_target(measured[:, 0], x)
