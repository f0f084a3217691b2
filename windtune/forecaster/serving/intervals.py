"""Prediction intervals and quantiles that hold: calibrated once, and then adapted to recent errors.

Both steps find a *stretch*: the factor on the distances from a forecast's centre that would have
made the interval cover its nominal share. That is conformal prediction with scaled errors. The
stored stretch comes from held-out forecasts. The recent one comes from each series' forecasts of
the last 30 days, as far as the models were not fitted to those. A fleet's total has one of its own,
since its series can each be right while they err together more, or less, than they used to.

The same forecasts serve to follow `drift`, for which those that the models were fitted to count
too: a fit to years of data hardly knows the last month's level.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.checks.curtailment import MeasuredCurves
from windtune.data.panel import Panel
from windtune.forecaster.serving.dependence import Dependence, centre_of_total, whole_fleets
from windtune.forecaster.serving.drift import drift_factor, held_back_and_over
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.recent import Recent, block_steps, recent_steps
from windtune.models.error_quantiles import ErrorQuantiles
from windtune.models.plain import Floats, PlainData
from windtune.models.quantiles import ANCHORS, MEDIAN, Forecast
from windtune.models.scaling import TargetScale

_HALF_TRUST = 0.1  # errors over this share of the recent steps move the stretch half the way
_MIN_ERRORS = 30  # then a few lie outside an 80% interval
_STRETCHES = (0.4, 4.0)  # beyond these the forecaster is broken, and should be updated


class Intervals(PlainData):
    """How a blend's forecasts get their interval, and how their quantiles are corrected.

    Attributes:
        level: The share of the values that the interval should hold.
        levels: Those of the quantiles that the user asked for.
        errors: The source of the interval's ends, if the blend gives no quantiles.
        stretch: The stored stretch.
        fitted_until: The last moment that the blend was fitted to. None turns adapting off.
        median: Whether the point forecast is the median, to which the quantiles are then tied.
        dependence: How the errors of leads and series go together, if that was measured.
        total: Whether the fleet's sum is forecast too.
        drift: Whether forecasts are corrected for drift.
        curves: From training, to tell standstills and curtailment in the recent rows.
    """

    level: float
    levels: list[float] = []
    errors: ErrorQuantiles | None = None
    stretch: float = 1.0
    fitted_until: int | None = None
    median: bool = False
    dependence: Dependence | None = None
    total: bool = False
    drift: bool = False
    curves: MeasuredCurves | None = None

    @classmethod
    def fit(
        cls,
        forecast: Forecast,
        panel: Panel,
        cases: Cases,
        target: TargetScale,
        *,
        level: float,
        levels: list[float],
    ) -> Self:
        """Calibrate on the ``forecast`` of ``cases``, which the blend was not fitted to."""
        intervals = cls(level=level, levels=levels)
        if forecast.quantiles is None:
            errors = ErrorQuantiles.fit(forecast.point, panel, cases, intervals._ends, target)
            intervals = intervals.model_copy(update={"errors": errors})
        else:
            margins = intervals._margins(forecast, panel, cases, target)
            needed = margins.needed(panel.truth(cases)[cases.mask], cases.mask)
            intervals = intervals.model_copy(update={"stretch": _covering(needed, level)})
        finished = intervals.around(forecast, panel, intervals.recent(panel, cases, 0), target)
        dependence = Dependence.fit(finished, panel, cases, level)
        return intervals.model_copy(update={"dependence": dependence})

    @property
    def _ends(self) -> list[float]:
        return [(1 - self.level) / 2, (1 + self.level) / 2]

    def recent(self, panel: Panel, cases: Cases, lookback: int) -> Recent:
        """What the intervals of ``cases`` adapt to, for a blend that reads ``lookback`` steps."""
        # A forecaster that may not see the target's past may not see its errors either.
        if self.fitted_until is None or not panel.plan.config.past_target:
            return Recent.without_history(cases)
        return Recent.of(
            panel, cases, lookback=lookback, fitted_until=self.fitted_until, drift=self.drift
        )

    def around(
        self, forecast: Forecast, panel: Panel, recent: Recent, target: TargetScale
    ) -> IntervalForecast:
        """The finished forecast of ``recent.cases``, from the blend's of ``recent.to_forecast``."""
        cases = recent.cases
        judged = recent.to_forecast[recent.judged]
        stretch = np.full(len(cases), self.stretch)
        factor = np.ones(len(cases))
        in_total = np.ones(len(cases))
        if len(judged):
            earlier = forecast[recent.judged]
            truth = panel.truth(judged)
            if self.drift:
                factor[:] = self._drift(earlier.point, panel, judged, recent)
            margins = self._margins(earlier, panel, judged, target)
            length = recent_steps(panel.plan.step)
            for group, start, end, places in recent.samples(judged, recent.starts):
                # Drift is corrected from now on, so its part of the recent errors will not recur.
                needed = margins.needed(truth[places] / factor[group[0]], places)
                stretch[group] = _adapted(self.stretch, needed, self.level, (end - start) / length)
            if self.total and self.dependence:
                stored = self._stretched(earlier, self.stretch, panel, judged, target)
                in_total[:] = self._total_stretch(stored, panel, recent, factor, stretch) / stretch
        forecast = forecast[cases.places_in(recent.to_forecast)]
        if self.drift:
            forecast = _scaled(forecast, factor, cases, target)
        result = self._stretched(forecast, stretch[:, None, None], panel, cases, target)
        return dataclasses.replace(result, in_total=in_total)

    def _stretched(
        self,
        forecast: Forecast,
        stretch: Floats | float,
        panel: Panel,
        cases: Cases,
        target: TargetScale,
    ) -> IntervalForecast:
        centre, spread = self._spread(forecast, panel, cases, target)
        stretched = target.clipped(centre + stretch * (spread - centre), cases)
        spread = np.where(_on_limit(spread, cases, target), spread, stretched)
        if forecast.quantiles is not None:
            if self.median:
                tied = _tied_to(forecast.point, spread, fixed=_on_limit(spread, cases, target))
                spread = target.clipped(tied, cases)
            forecast = Forecast(forecast.point, spread)
            spread = forecast.at(self._ends)
        return IntervalForecast.around(forecast, spread)

    def _spread(
        self, forecast: Forecast, panel: Panel, cases: Cases, target: TargetScale
    ) -> tuple[Floats, Floats]:
        """(cases, leads, 1), the centre, and the quantiles or the interval's two ends around it."""
        if forecast.quantiles is not None:
            return forecast.quantiles[..., [MEDIAN]], forecast.quantiles
        assert self.errors is not None
        ends = self.errors.around(forecast.point, panel, cases)
        return forecast.point[..., None], target.clipped(ends, cases)

    def _margins(
        self, forecast: Forecast, panel: Panel, cases: Cases, target: TargetScale
    ) -> "_Margins":
        centre, ends = self._spread(forecast, panel, cases, target)
        if forecast.quantiles is not None:
            ends = forecast.at(self._ends)
        room = np.where(_on_limit(ends, cases, target), np.inf, (ends - centre) * [-1, 1])
        return _Margins(centre[..., 0], below=room[..., 0], above=room[..., 1])

    def _total_stretch(
        self,
        stored: IntervalForecast,
        panel: Panel,
        recent: Recent,
        factor: Floats,
        own: Floats,
    ) -> Floats:
        """For each case, the stretch that all series lately needed for their total to hold.

        Args:
            stored: The recent forecasts, with the stored stretch.
            factor, own: Each case's factor for drift, and its series' stretch. The latter stands
                where too few totals were measured.
        """
        assert self.dependence is not None
        judged = recent.to_forecast[recent.judged]
        count = len(panel.names)
        fleets = whole_fleets(judged, count)
        total = self.dependence.total(stored, fleets, np.arange(count), self.level)
        centre = centre_of_total(total.forecast)
        margins = _Margins(centre, below=centre - total.lower, above=total.upper - centre)
        truth = panel.truth(judged)[fleets]
        rows = judged.rows[fleets[:, 0]]
        origins = judged.origins[fleets[:, 0]]
        measured = judged.mask[fleets].all(axis=1)
        stretch = own.copy()
        for end in np.unique(recent.ends):
            group = recent.ends == end
            start = recent.starts[group][0]
            factors = np.ones(count)
            factors[recent.cases.series[group]] = factor[group]
            case, lead = np.nonzero(measured & (origins[:, None] >= start) & (rows <= end))
            if len(case) >= _MIN_ERRORS:
                needed = margins.needed(truth[case, :, lead] @ (1 / factors), (case, lead))
                share = (end - start) / recent_steps(panel.plan.step)
                stretch[group] = _adapted(self.stretch, self.stretch * needed, self.level, share)
        return stretch

    def _drift(self, point: Floats, panel: Panel, judged: Cases, recent: Recent) -> Floats:
        """Each case's factor for drift, from the forecasts ``point`` of the ``judged`` cases.

        Of curtailment that is over, whole blocks are left out, since the lulls between its hours
        are mostly forecast too high.
        """
        factor = np.ones(len(recent.cases))
        truth = panel.truth(judged)
        rows = judged.rows
        block = block_steps(panel.plan.step)
        for group, start, end, (case, lead) in recent.samples(judged, recent.drift_starts):
            if not len(case):
                continue
            series = recent.cases.series[group[0]]
            blocks = (end - rows[case, lead]) // block
            held_back = held_back_and_over(self.curves, panel, series, start, end)
            counts = ~np.isin(blocks, (end - held_back) // block)
            places = case[counts], lead[counts]
            factor[group] = drift_factor(
                point[places], truth[places], blocks[counts], median=self.median
            )
        return factor


class _Margins(NamedTuple):
    """Intervals, as their centres and the room to either end. Each is (cases, leads)."""

    centre: Floats
    below: Floats
    above: Floats

    def needed(self, truth: Floats, places: Array | tuple[Array, Array]) -> Floats:
        """The least stretch with which each interval at ``places`` holds its ``truth``."""
        errors = truth - self.centre[places]
        room = np.where(errors > 0, self.above[places], self.below[places])
        with np.errstate(over="ignore"):
            return np.abs(errors) / np.maximum(room, 1e-300)


def _adapted(stored: float, needed: Floats, level: float, share: float) -> float:
    """The stored stretch, moved towards what was ``needed`` in a ``share`` of the recent steps."""
    if len(needed) < _MIN_ERRORS:
        return stored
    return stored * (_covering(needed, level) / stored) ** (share / (share + _HALF_TRUST))


def _scaled(forecast: Forecast, factor: Floats, cases: Cases, target: TargetScale) -> Forecast:
    """Each case's forecast times its ``factor``, within the possible range."""

    def scaled(values: Floats) -> Floats:
        moved = target.clipped(values * factor[:, None, None], cases)
        return np.where(_on_limit(values, cases, target), values, moved)

    quantiles = None if forecast.quantiles is None else scaled(forecast.quantiles)
    return Forecast(scaled(forecast.point[..., None])[..., 0], quantiles)


def _tied_to(median: Floats, quantiles: Floats, *, fixed: Array) -> Floats:
    """The quantiles with this median. The others follow it the less, the further out they are.

    The ``fixed`` ones move only to make way, so that an interval which holds 0 goes on holding it.
    """
    centre = median[..., None]
    from_the_middle = np.array(ANCHORS) - 0.5
    shifts = (centre - quantiles[..., [MEDIAN]]) * (1 - 2 * np.abs(from_the_middle))
    moved = np.where(fixed, quantiles, quantiles + shifts)
    moved = np.where(from_the_middle < 0, np.minimum(moved, centre), np.maximum(moved, centre))
    moved[..., MEDIAN] = median
    return np.sort(moved, axis=-1)


def _covering(needed: Floats, level: float) -> float:
    return float(np.quantile(np.clip(needed, *_STRETCHES), level))


def _on_limit(values: Floats, cases: Cases, target: TargetScale) -> Array:
    """A plant is often exactly at rest or at full power, so a quantile that is there stays."""
    size = 1e-6 * target.scale[cases.series, None, None]  # for the rounding of a weighted mean
    low = target.low[cases.series, None, None]
    high = target.high[cases.series, None, None]
    return (values <= low + size) | (values >= high - size)
