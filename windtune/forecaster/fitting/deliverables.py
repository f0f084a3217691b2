"""What is made of a final fit's jobs once all have run: the forecaster, and its test."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from windtune.data.columns import Array
from windtune.data.dataset import Dataset
from windtune.data.preparation import TOTAL
from windtune.forecaster.fitting.backtest import Scorer, Segment
from windtune.forecaster.fitting.evaluation import (
    Evaluation,
    Explanation,
    FreshScore,
    Member,
    ScoresByModel,
)
from windtune.forecaster.fitting.job_results import FIRST_TRIAL, Fitted, Selection
from windtune.forecaster.fitting.rivals import rival_forecasts
from windtune.forecaster.fitting.selection import TREES
from windtune.forecaster.fitting.sources import describe_sources, scores_without_sources
from windtune.forecaster.fitting.totals import BacktestTotal
from windtune.forecaster.serving import folder
from windtune.forecaster.serving.blend import Blend, Part, equal_weights, weighted_mean
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.intervals import Intervals, Recent
from windtune.forecaster.serving.profile import Profile
from windtune.models.learner import Hyperparameters
from windtune.models.learners import learner_named
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale
from windtune.objectives.task import ForecastTask

_UNLEARNED = ("persistence", "mean", "climatology", "average")


def of_baselines(names: list[str], forecasts: Mapping[str, Forecast]) -> dict[str, Forecast]:
    """The baselines' forecasts. ``average`` is the mean of those that learn from inputs."""
    learned = equal_weights([name for name in names if name not in _UNLEARNED])
    return {
        name: weighted_mean(forecasts, learned) if name == "average" else forecasts[name]
        for name in names
    }


@dataclass(frozen=True, kw_only=True)
class Deliverables:
    """The results of all the jobs.

    Attributes:
        fits: For each of the ``segments``, every model's result.
        networks: The settings of the networks that were candidates.
        tree_trials: How many each kind of trees was tuned in.
    """

    dataset: Dataset
    task: ForecastTask
    choice: Selection
    segments: list[Segment]
    fits: list[dict[str, Fitted]]
    networks: Mapping[str, Hyperparameters]
    tree_trials: int

    def packed(self) -> bytes:
        """The last segment's models as a forecaster's zip."""
        panel, choice, last = self.dataset.panel, self.choice, self.segments[-1]
        parts = {
            name: folder.SavedPart(choice.models[name].learner, weight, self.fits[-1][name].files)
            for name, weight in choice.weights.items()
        }
        return folder.pack(
            panel.preparation,
            parts,
            goal=self.task.forecast_goal,
            target=TargetScale.fit(panel, last.train),
            intervals=self._intervals_in(last)[0],
            profile=self._profile,
        )

    @functools.cached_property
    def _profile(self) -> Profile:
        return Profile.of(self.dataset.panel, self.segments[-1].train.last_row + 1)

    def _intervals_in(self, segment: Segment) -> tuple[Intervals, Recent]:
        intervals, recent = self.choice.intervals_in(self.dataset.panel, segment)
        asked = {"median": self.task.forecast_goal.median, "total": self.task.forecaster.total}
        return intervals.model_copy(update=asked), recent

    def evaluation(self, explanation: Explanation, winners: list[FreshScore]) -> Evaluation:
        choice, options, cases = self.choice, self.task.forecaster, self.dataset.split.test
        scorer = Scorer(self.dataset, options.levels, self.task.metric)
        fitted = set(map(choice.fitted_as, choice.models))
        result, forecasts = self._test_forecasts()
        result = result.times(scorer.share)
        forecasts = {name: forecast.times(scorer.share) for name, forecast in forecasts.items()}
        shown = {"forecaster": result.forecast, "network": forecasts[choice.best]}
        shown |= of_baselines(options.all_baselines, forecasts)
        notes = self._notes()
        rivals = rival_forecasts(self.dataset, result.forecast, taken=shown, notes=notes)
        shown |= rivals
        by_series, arrays = scorer.by_series(shown), self._arrays(scorer, result, shown)
        if options.total and choice.intervals.dependence:
            total = BacktestTotal(self.dataset, scorer, choice.intervals)
            by_series[TOTAL] = total.scores(result, shown)
            arrays |= total.arrays(result)
            notes.append(total.note(by_series[TOTAL]))
        without, fitted_row = self._without_each_source(), self.segments[-1].train.last_row
        controls = {name: forecasts[name] for name in forecasts.keys() & {FIRST_TRIAL}}
        if choice.without_networks:
            controls["without_networks"] = weighted_mean(forecasts, choice.without_networks)
        return Evaluation(
            **dict(explanation),
            validation=choice.validation,
            test=scorer.scores(shown),
            test_by_lead=scorer.by_lead(shown),
            first_lead=int(cases.leads[0]),
            test_by_series=by_series,
            test_by_month=scorer.by_month(shown),
            controls=scorer.scores(controls),
            winners=winners,
            members=[
                Member(name=name, weight=weight, params=dict(self.networks.get(name, {})))
                for name, weight in choice.weights.items()
            ],
            rivals=list(rivals),
            without_source=without,
            notes=notes + describe_sources(without),
            fitted_until=self.dataset.panel.stamps(np.array([fitted_row]))[0].isoformat(),
            unseen_steps=len(self.dataset.panel.time) - 1 - fitted_row,
            level=choice.intervals.level,
            coverage=result.coverage(scorer.truth),
            levels=options.levels,
            seconds=choice.seconds + sum(fits[n].seconds for fits in self.fits for n in fitted),
            arrays=arrays,
        )

    def _without_each_source(self) -> ScoresByModel:
        """The saved forecaster's scores on the last segment, if it has several weather sources."""
        panel, choice, last = self.dataset.panel, self.choice, self.segments[-1]
        if len(panel.preparation.config.sources) < 2:
            return {}
        parts = {}
        for name, weight in choice.weights.items():
            learner = choice.models[name].learner
            saved = learner_named(learner).predictor.load(self.fits[-1][name].files)
            parts[name] = Part(learner, weight, saved)
        target = TargetScale.fit(panel, last.train)
        blend = Blend(parts=parts, goal=self.task.forecast_goal, target=target)
        intervals = self._intervals_in(last)[0]
        return scores_without_sources(self.dataset, last.test, blend, intervals, self._profile)

    def _test_forecasts(self) -> tuple[IntervalForecast, dict[str, Forecast]]:
        """The forecaster's and each model's, over all segments."""
        panel, blends = self.dataset.panel, []
        parts = {name: list[Forecast]() for name in self.choice.models}
        for segment, fits in zip(self.segments, self.fits, strict=True):
            intervals, recent = self._intervals_in(segment)
            target = TargetScale.fit(panel, segment.train)
            forecasts = {name: fitted.forecast for name, fitted in fits.items()}
            blended = target.held(weighted_mean(forecasts, self.choice.weights), recent.to_forecast)
            blends.append(intervals.around(blended, panel, recent, target))
            for name, forecast in forecasts.items():
                parts[name].append(forecast[segment.test.places_in(recent.to_forecast)])
        return IntervalForecast.joined(blends), {n: Forecast.joined(p) for n, p in parts.items()}

    def _arrays(
        self, scorer: Scorer, result: IntervalForecast, shown: Mapping[str, Forecast]
    ) -> dict[str, Array]:
        cases = self.dataset.split.test
        arrays = {"series": cases.series, "origins": cases.origins, "truth": scorer.truth}
        arrays |= {"lower": result.lower, "upper": result.upper}
        arrays |= {name: forecast.point for name, forecast in shown.items()}
        if result.forecast.quantiles is not None:
            arrays["quantiles"] = result.forecast.quantiles
            arrays |= {f"pinball {name}": scorer.pinball_by_case(f) for name, f in shown.items()}
        return arrays

    def _notes(self) -> list[str]:
        options, notes = self.task.forecaster, []
        if options.epochs:
            notes.append(f"The best settings were trained again for up to {options.epochs} epochs.")
        if not self.choice.weights.keys() & self.networks.keys():
            notes.append("No network improved the blend on validation, so it holds none.")
        if options.blend or set(TREES) & set(options.baselines):
            notes.append(f"Trials that tuned each kind of trees: {self.tree_trials}.")
        if options.refit_every:
            notes.append(
                f"The forecaster and the baselines were refitted every {options.refit_every} of "
                "the test period. The last fit is the one saved."
            )
        elif self.choice.refit:
            notes.append(
                "The forecaster and the baselines were then refitted on training plus validation."
            )
        elif options.refit:
            notes.append("Nothing was refitted: in a rehearsal, validation data made ridge worse.")
        return notes + [
            f"To save time, {name} learned from {fitted.share_used:.0%} of the cases."
            for name, fitted in self.fits[-1].items()
            if name in options.baselines and fitted.share_used < 1
        ]
