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
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.clock import DAY
from windtune.data.grid import last_seen
from windtune.data.panel import Panel
from windtune.forecaster.serving.dependence import Dependence, centre_of_total, whole_fleets
from windtune.forecaster.serving.drift import drift_factor
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.models.error_quantiles import ErrorQuantiles
from windtune.models.plain import Floats, PlainData
from windtune.models.quantiles import ANCHORS, MEDIAN, Forecast
from windtune.models.scaling import TargetScale

_RECENT_SECONDS = 30 * DAY  # several spells of weather, and still one season
_RECENT_STEPS = (100, 2000)  # with fewer a quantile is noise, and more would slow a forecast down
_UPDATES_IN_RECENT = 30  # so once a day, and forecasts in between share the work
_HALF_TRUST = 0.1  # errors over this share of the recent steps move the stretch half the way
_MIN_ERRORS = 30
_STRETCHES = (0.4, 4.0)  # beyond these the forecaster is broken, and should be updated
# Neighbouring origins make nearly the same errors. These strides do not fall in step with the day.
_STRIDES = (1, 5, 11)


def recent_steps(step: int) -> int:
    """Over how many steps of ``step`` seconds the recent errors are taken."""
    return int(np.clip(_RECENT_SECONDS // step, *_RECENT_STEPS))


class Intervals(PlainData):
    """How a blend's forecasts get their interval, and how their quantiles are corrected.

    Attributes:
        level: The share of the values that the interval should hold.
        levels: Those of the quantiles that the user asked for.
        errors: The source of the interval's ends, if the blend gives no quantiles.
        stretch: The stored stretch.
        fitted_until: The last moment that the blend was fitted to. None turns adapting off.
        median: Whether the point forecast is the median, to which the quantiles are then tied.
        dependence: How the errors of leads and series go together. Release 2.0 has none.
        total: Whether the fleet's sum is forecast too.
        drift: Whether forecasts are corrected for drift.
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

    def adapts(self, panel: Panel) -> bool:
        """A forecaster that may not see the target's past may not see its errors either."""
        return self.fitted_until is not None and panel.plan.config.past_target

    def history(self, step: int, lookback: int) -> int:
        """The steps that a file needs, up to the time of issue, for the intervals to adapt."""
        return recent_steps(step) + recent_steps(step) // _UPDATES_IN_RECENT + lookback

    def recent(self, panel: Panel, cases: Cases, lookback: int) -> "Recent":
        """What the intervals of ``cases`` adapt to, for a blend that reads ``lookback`` steps."""
        nothing = np.zeros(len(cases), int)
        if not self.adapts(panel):
            return Recent(
                cases, cases, nothing, nothing, nothing, np.zeros(len(cases), bool), False
            )
        length = recent_steps(panel.plan.step)
        # Counted from 1970, so that nothing depends on where the file begins.
        ticks = np.round(panel.time / panel.plan.step).astype(int)
        ends = last_seen(ticks % (length // _UPDATES_IN_RECENT) == 0)[cases.origins]
        fitted = int(np.searchsorted(panel.time, self.fitted_until or 0, side="right")) - 1
        starts = np.maximum(ends - length, fitted)
        too_short = (starts < lookback - 1) & (cases.origins > fitted)
        starts = np.where(too_short, ends, np.minimum(starts, ends))
        drift_starts = ends
        if self.drift:
            drift_starts = np.where(ends - length < lookback - 1, ends, ends - length)
            too_short |= drift_starts == ends

        every = panel.issuable
        stride = max(stride for stride in _STRIDES if stride <= len(cases.leads))
        judged = np.zeros(len(every), bool)
        if panel.plan.config.issue_at:
            judged[panel.at_issue_times(every).places_in(every)] = True
        else:
            judged = ticks[every.origins] % stride == 0
        earliest = np.minimum(starts, drift_starts)
        judged &= (every.origins >= earliest.min()) & (every.origins < ends.max())
        wanted = cases.union(every[judged])
        marked = np.zeros(len(wanted), bool)
        marked[every[judged].places_in(wanted)] = True
        # The weather may begin later than the data, and without it there were no forecasts.
        first = every.origins[0] if len(every) else np.inf
        too_short |= (earliest < ends) & (first > earliest + length // _UPDATES_IN_RECENT)
        return Recent(cases, wanted, drift_starts, starts, ends, marked, bool(too_short.any()))

    def around(
        self, forecast: Forecast, panel: Panel, recent: "Recent", target: TargetScale
    ) -> IntervalForecast:
        """The finished forecast of ``recent.cases``, from the blend's of ``recent.to_forecast``."""
        cases, judged = recent.cases, recent.to_forecast[recent.judged]
        stretch = np.full(len(cases), self.stretch)
        factor, in_total = np.ones(len(cases)), np.ones(len(cases))
        if len(judged):
            earlier, truth = forecast[recent.judged], panel.truth(judged)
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
        stretched = centre + stretch * (spread - centre)
        spread = np.where(
            _on_limit(spread, cases, target), spread, target.clipped(stretched, cases)
        )
        if forecast.quantiles is not None:
            if self.median:
                spread = target.clipped(_tied_to(forecast.point, spread), cases)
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
        ends = ends if forecast.quantiles is None else forecast.at(self._ends)
        room = np.where(_on_limit(ends, cases, target), np.inf, (ends - centre) * [-1, 1])
        return _Margins(centre[..., 0], below=room[..., 0], above=room[..., 1])

    def _total_stretch(
        self,
        stored: IntervalForecast,
        panel: Panel,
        recent: "Recent",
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
        judged, count = recent.to_forecast[recent.judged], len(panel.names)
        fleets, stretch = whole_fleets(judged, count), own.copy()
        total = self.dependence.total(stored, fleets, np.arange(count), self.level)
        centre = centre_of_total(total.forecast)
        margins = _Margins(centre, below=centre - total.lower, above=total.upper - centre)
        truth, rows = panel.truth(judged)[fleets], judged.rows[fleets[:, 0]]
        origins, measured = judged.origins[fleets[:, 0]], judged.mask[fleets].all(axis=1)
        for end in np.unique(recent.ends):
            group, factors = recent.ends == end, np.ones(count)
            start, factors[recent.cases.series[group]] = recent.starts[group][0], factor[group]
            case, lead = np.nonzero(measured & (origins[:, None] >= start) & (rows <= end))
            if len(case) >= _MIN_ERRORS:
                needed = margins.needed(truth[case, :, lead] @ (1 / factors), (case, lead))
                share = (end - start) / recent_steps(panel.plan.step)
                stretch[group] = _adapted(self.stretch, self.stretch * needed, self.level, share)
        return stretch

    def _drift(self, point: Floats, panel: Panel, judged: Cases, recent: "Recent") -> Floats:
        """Each case's factor for drift, from the forecasts ``point`` of the ``judged`` cases."""
        factor, truth, rows = np.ones(len(recent.cases)), panel.truth(judged), judged.rows
        block = recent_steps(panel.plan.step) // _UPDATES_IN_RECENT
        for group, _, end, places in recent.samples(judged, recent.drift_starts):
            blocks = (end - rows[places]) // block
            factor[group] = drift_factor(point[places], truth[places], blocks, median=self.median)
        return factor


@dataclass(frozen=True, eq=False)
class Recent:
    """The earlier forecasts by which some cases' intervals adapt.

    Attributes:
        to_forecast: ``cases`` and those earlier ones, which ``judged`` marks.
        starts, ends: For each of ``cases``, the rows between which errors count.
        drift_starts: In place of ``starts``, for following drift.
        too_short: Whether some case has the stored interval because the data begins too late.
    """

    cases: Cases
    to_forecast: Cases
    drift_starts: Array
    starts: Array
    ends: Array
    judged: Array
    too_short: bool

    def samples(
        self, judged: Cases, starts: Array
    ) -> Iterator[tuple[Array, int, int, tuple[Array, Array]]]:
        """Each group of ``cases`` that share their recent errors.

        Yields:
            The group's places in ``cases``, the rows at which its errors start and end, and the
            places of those errors in an array of (``judged``, leads).
        """
        for series in np.unique(self.cases.series):
            own = np.flatnonzero(judged.series == series)
            theirs, own_cases = np.flatnonzero(self.cases.series == series), judged[own]
            firsts = np.unique(self.ends[theirs], return_index=True)[1]
            for group in np.split(theirs, firsts[1:]):
                start, end = int(starts[group[0]]), int(self.ends[group[0]])
                part = slice(*np.searchsorted(own_cases.origins, [start, end]))
                case, lead = np.nonzero(own_cases.mask[part] & (own_cases[part].rows <= end))
                yield group, start, end, (own[part][case], lead)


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


def _tied_to(median: Floats, quantiles: Floats) -> Floats:
    """The quantiles with this median. The others follow it the less, the further out they are."""
    centre, from_the_middle = median[..., None], np.array(ANCHORS) - 0.5
    moved = quantiles + (centre - quantiles[..., [MEDIAN]]) * (1 - 2 * np.abs(from_the_middle))
    moved = np.where(from_the_middle < 0, np.minimum(moved, centre), np.maximum(moved, centre))
    return np.sort(moved, axis=-1)


def _covering(needed: Floats, level: float) -> float:
    return float(np.quantile(np.clip(needed, *_STRETCHES), level))


def _on_limit(values: Floats, cases: Cases, target: TargetScale) -> Array:
    """A plant is often exactly at rest or at full power, so a quantile that is there stays."""
    size = 1e-6 * target.scale[cases.series, None, None]  # for the rounding of a weighted mean
    low, high = (limit[cases.series, None, None] for limit in (target.low, target.high))
    return (values <= low + size) | (values >= high - size)
