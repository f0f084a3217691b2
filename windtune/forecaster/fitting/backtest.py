"""The test period: its steps between refits, and what each model would have forecast in them."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.data.splits import refit_rows
from windtune.forecaster.fitting.evaluation import pieces
from windtune.forecaster.fitting.records import (
    Failure,
    Fitted,
    Job,
    Results,
    ScoredModel,
    Selection,
)
from windtune.forecaster.fitting.refitting import FittedForecaster, in_use
from windtune.forecaster.fitting.weighting import Weights
from windtune.forecaster.serving.blend import weighted_mean
from windtune.forecaster.serving.dependence import whole_fleets
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.packing import SavedPart
from windtune.forecaster.serving.plant_share import expected_share
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale
from windtune.objectives.scoring import Scorer
from windtune.objectives.task import ForecastTask

# Finishing a forecast with quantiles takes about 1 kB a value, so a long one is done in pieces.
_VALUES_AT_ONCE = 250_000
_MAX_EXACT_VALUES = 1_000_000  # the quantiles of more are kept in single precision


@dataclass(frozen=True)
class Step:
    """The cases that one fit learns from, and the later ones that it forecasts."""

    train: Cases
    test: Cases

    def to_forecast(self, panel: Panel, selection: Selection) -> Cases:
        """The test cases, and the earlier ones whose errors their intervals adapt to."""
        intervals = in_use(selection.intervals, panel, self.train)
        return intervals.recent(panel, self.test, selection.lookback).to_forecast


def steps(dataset: Dataset, refit_every: str | None, refit: bool) -> list[Step]:
    """The test period, cut at each refit. Without ``refit``, models learn from training alone."""
    panel, split = dataset.panel, dataset.split
    if refit_every is None:
        return [Step(split.known if refit else split.train, split.test)]
    rows = refit_rows(panel, dataset.starts[1], split.test, refit_every)
    serving = np.searchsorted(rows, split.test.origins + 1, side="right") - 1
    every = panel.learnable()
    return [Step(every.within(0, row), split.test[serving == k]) for k, row in enumerate(rows)]


def forecast_share(panel: Panel, cases: Cases) -> Floats:
    """(cases, leads), the share of the whole plant that `predict` would have forecast for."""
    return expected_share(panel, cases, len(panel.time))


def as_measured(scorer: Scorer, panel: Panel, cases: Cases) -> Scorer:
    """The scorer of ``cases`` for what was measured.

    The panel's target is that of the whole plant at one size, which is what the models learn.
    Their forecasts are comparable with the measurements when multiplied by `forecast_share`.
    """
    share = np.ones(panel.target.shape) if panel.size is None else panel.size
    if panel.availability is not None:
        share = share * np.nan_to_num(panel.availability, nan=1.0)
    series = cases.series[:, None]
    return dataclasses.replace(
        scorer,
        truth=scorer.truth * share[series, cases.rows],
        previous=scorer.previous * share[series, cases.rows - 1],
        persistence=scorer.persistence * forecast_share(panel, cases),
    )


class _LoadedOnUse(dict[str, Forecast]):
    """Gives each member's forecast and keeps none, since with quantiles they can be very large."""

    def __init__(self, load: Callable[[str], Forecast]) -> None:
        super().__init__()
        self._load = load

    def __missing__(self, name: str) -> Forecast:
        return self._load(name)


class Backtest:
    """The results of all the ``test`` and ``calibrate`` jobs, put together.

    Attributes:
        fits: For each member that has a result in all steps, those results, without forecasts.
        failures: For each of the other members, why it has none.
        has_compared: Whether there was time for all the networks on fresh seeds.
        models: By name, the seeds of each model that can be scored, the forecaster first.
        share: `forecast_share` of the test cases. All forecasts given here are scaled by it.
    """

    def __init__(
        self, dataset: Dataset, task: ForecastTask, steps: list[Step], results: Results
    ) -> None:
        self.dataset = dataset
        self.task = task
        self.steps = steps
        self.results = results
        self.selection = results.selection
        self.share = forecast_share(dataset.panel, dataset.split.test)
        self.fits: dict[str, list[Fitted]] = {}
        self.failures: dict[str, Failure] = {}
        for name in self.selection.members:
            self._collect(name)
        self.has_compared = Failure.NO_TIME not in map(self.failures.get, self.selection.fresh)
        self.models = self._with_results(self.selection.scored)
        if self.has_compared:
            self.models |= self._with_results(self.selection.compared)

    def _collect(self, name: str) -> None:
        fits = []
        for number in range(len(self.steps)):
            job = Job("test", name, number)
            if failure := self.results.failure(job):
                self.failures[name] = failure
                return
            nothing = Forecast(np.empty((0, 0)))
            fits.append(dataclasses.replace(self.results.fitted(job), forecast=nothing))
        self.fits[name] = fits

    def _with_results(self, models: list[ScoredModel]) -> dict[str, list[ScoredModel]]:
        found = defaultdict(list)
        for model in models:
            if weights := self._weights(model):
                found[model.name].append(model.model_copy(update={"weights": weights}))
        return dict(found)

    def _weights(self, model: ScoredModel) -> Weights | None:
        """Its weights among the members that have results, or None if it cannot be scored.

        A seed without a result leaves its weight to the other seeds of the same network.
        """
        by_source = defaultdict(list)
        for name in model.weights:
            by_source[self.selection.members[name].source].append(name)
        weights: Weights = {}
        for names in by_source.values():
            present = [name for name in names if name in self.fits]
            if not present:
                return None
            whole = sum(model.weights[name] for name in names)
            weights |= dict.fromkeys(present, whole / len(present))
        return weights

    def intervals(self, number: int) -> Intervals:
        """Those of a step. If it could not be calibrated, those of the step before go on."""
        if number == 0:
            return self.selection.intervals
        job = Job("calibrate", step=number)
        if self.results.failure(job):
            return self.intervals(number - 1)
        return Intervals.model_validate_json(self.results[job])

    @functools.cached_property
    def forecaster(self) -> FittedForecaster:
        """That of the last step, which is the one that is saved."""
        parts = {}
        for name, weight in self.models["forecaster"][0].weights.items():
            fitted = self.fits[name][-1]
            parts[name] = SavedPart(fitted.model.learner, weight, fitted.files)
        return FittedForecaster(
            panel=self.dataset.panel,
            cases=self.steps[-1].train,
            parts=parts,
            goal=self.task.forecast_goal,
            intervals=self.intervals(len(self.steps) - 1),
        )

    def _mean(self, weights: Weights, number: int) -> Forecast:
        """The weighted mean of the members' forecasts of a step's `Step.to_forecast`."""
        forecasts = _LoadedOnUse(
            lambda name: self.results.fitted(Job("test", name, number)).forecast
        )
        return weighted_mean(forecasts, weights)

    def forecast(self, model: ScoredModel) -> Forecast:
        """Of the test cases."""
        if model.is_calibrated:
            return self.calibrated(model.weights).forecast
        parts = []
        for number, step in enumerate(self.steps):
            places = step.test.places_in(step.to_forecast(self.dataset.panel, self.selection))
            parts.append(self._mean(model.weights, number)[places])
        return Forecast.joined(parts).times(self.share)

    def calibrated(self, weights: Weights) -> IntervalForecast:
        """What `predict` would have said of the test cases, with a blend of these weights."""
        panel, test = self.dataset.panel, self.dataset.split.test
        parts = []
        for number, step in enumerate(self.steps):
            intervals = in_use(self.intervals(number), panel, step.train)
            target = TargetScale.fit(panel, step.train)
            forecast_cases = step.to_forecast(panel, self.selection)
            mean = self._mean(weights, number)
            for piece in pieces(step.test, _VALUES_AT_ONCE):
                cases = step.test[piece]
                recent = intervals.recent(panel, cases, self.selection.lookback)
                own = mean[recent.to_forecast.places_in(forecast_cases)]
                result = intervals.around(
                    target.held(own, recent.to_forecast), panel, recent, target
                )
                result = result.times(self.share[cases.places_in(test)])
                parts.append(_compact(result) if test.mask.size > _MAX_EXACT_VALUES else result)
        return IntervalForecast.joined(parts)

    def total(self, result: IntervalForecast) -> IntervalForecast:
        """The forecast of the fleet's sum, at each time of issue at which all series have one."""
        series = np.arange(len(self.dataset.panel.names))
        parts = []
        for number, step in enumerate(self.steps):
            intervals = self.intervals(number)
            assert intervals.dependence is not None
            groups = step.test.places_in(self.dataset.split.test)[
                whole_fleets(step.test, len(series))
            ]
            parts.append(intervals.dependence.total(result, groups, series, intervals.level))
        return IntervalForecast.joined(parts)


def _compact(result: IntervalForecast) -> IntervalForecast:
    quantiles = result.forecast.quantiles
    if quantiles is None:
        return result
    forecast = Forecast(result.forecast.point, quantiles.astype(np.float32))
    return dataclasses.replace(result, forecast=forecast)
