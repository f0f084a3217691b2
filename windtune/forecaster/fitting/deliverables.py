"""What is made of a final fit's jobs once all have run: the forecaster, and its test."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from windtune.arrays import Array
from windtune.data.dataset import Dataset
from windtune.data.plan import TOTAL
from windtune.forecaster.fitting.backtest import Scorer, Segment
from windtune.forecaster.fitting.evaluation import (
    Evaluation,
    Explanation,
    FreshScore,
    Member,
    ScoresByModel,
)
from windtune.forecaster.fitting.job_results import FIRST_TRIAL, SEED, Fitted, Selection
from windtune.forecaster.fitting.rivals import rival_forecasts
from windtune.forecaster.fitting.sources import describe_sources, scores_without_sources
from windtune.forecaster.fitting.totals import BacktestTotal
from windtune.forecaster.serving import folder
from windtune.forecaster.serving.blend import Blend, Part, equal_weights, weighted_mean
from windtune.forecaster.serving.interval_forecast import IntervalForecast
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
    """

    dataset: Dataset
    task: ForecastTask
    choice: Selection
    segments: list[Segment]
    fits: list[dict[str, Fitted]]
    networks: Mapping[str, Hyperparameters]

    def packed(self) -> bytes:
        """The last segment's models as a forecaster's zip."""
        panel, choice, last = self.dataset.panel, self.choice, self.segments[-1]
        parts = {
            name: folder.SavedPart(choice.models[name].learner, weight, self.fits[-1][name].files)
            for name, weight in choice.weights.items()
        }
        return folder.pack(
            panel.plan,
            parts,
            goal=self.task.forecast_goal,
            target=TargetScale.fit(panel, last.train),
            intervals=self.choice.intervals_in(panel, last)[0],
            profile=self._profile,
        )

    @functools.cached_property
    def _profile(self) -> Profile:
        return Profile.of(self.dataset.panel, self.segments[-1].train.last_row + 1)

    def evaluation(self, explanation: Explanation, winners: list[FreshScore]) -> Evaluation:
        choice, options, cases = self.choice, self.task.forecaster, self.dataset.split.test
        scorer = Scorer(self.dataset, options.levels, self.task.metric)
        result, forecasts = self._blended(choice.weights), choice.by_role(self._test_forecasts())
        result = result.times(scorer.share)
        forecasts = {name: forecast.times(scorer.share) for name, forecast in forecasts.items()}
        shown = {"forecaster": result.forecast, "network": forecasts["network"]}
        shown |= of_baselines(choice.baselines, forecasts)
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
        controls = {
            name: self._blended(weights).times(scorer.share).forecast
            for name, weights in choice.controls.items()
            if self._is_fair(weights)
        }
        controls |= {name: forecasts[name] for name in forecasts.keys() & {FIRST_TRIAL}}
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
                Member(
                    name=name,
                    weight=weight,
                    params=dict(self.networks.get(name.partition(SEED)[0], {})),
                )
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
            seconds=choice.seconds
            + sum(fit.seconds for fits in self.fits for fit in fits.values()),
            arrays=arrays,
        )

    def _is_fair(self, control: Mapping[str, float]) -> bool:
        """False if time ran out for one of its refits, which would flatter the forecaster."""
        own = control.keys() - self.choice.weights.keys()
        return all(fits[name].not_refitted != "no time" for fits in self.fits for name in own)

    def _without_each_source(self) -> ScoresByModel:
        """The saved forecaster's scores on the last segment, if it has several weather sources."""
        panel, choice, last = self.dataset.panel, self.choice, self.segments[-1]
        if len(panel.plan.config.sources) < 2:
            return {}
        parts = {}
        for name, weight in choice.weights.items():
            learner = choice.models[name].learner
            saved = learner_named(learner).predictor.load(self.fits[-1][name].files)
            parts[name] = Part(learner, weight, saved)
        target = TargetScale.fit(panel, last.train)
        blend = Blend(parts=parts, goal=self.task.forecast_goal, target=target)
        intervals = self.choice.intervals_in(panel, last)[0]
        return scores_without_sources(self.dataset, last.test, blend, intervals, self._profile)

    def _blended(self, weights: Mapping[str, float]) -> IntervalForecast:
        """What a forecaster with these weights would have said, over all segments."""
        panel, parts = self.dataset.panel, []
        for segment, fits in zip(self.segments, self.fits, strict=True):
            intervals, recent = self.choice.intervals_in(panel, segment)
            target = TargetScale.fit(panel, segment.train)
            forecasts = {name: fitted.forecast for name, fitted in fits.items()}
            blended = target.held(weighted_mean(forecasts, weights), recent.to_forecast)
            parts.append(intervals.around(blended, panel, recent, target))
        return IntervalForecast.joined(parts)

    def _test_forecasts(self) -> dict[str, Forecast]:
        """Each model's, over all segments."""
        parts = {name: list[Forecast]() for name in self.choice.models}
        for segment, fits in zip(self.segments, self.fits, strict=True):
            recent = self.choice.intervals_in(self.dataset.panel, segment)[1]
            for name, fitted in fits.items():
                parts[name].append(fitted.forecast[segment.test.places_in(recent.to_forecast)])
        return {name: Forecast.joined(own) for name, own in parts.items()}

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
        if self.choice.weights.keys().isdisjoint(self.networks):
            notes.append("No network improved the blend on validation, so it holds none.")
        notes += self.choice.notes
        if self.choice.intervals.drift and self.dataset.panel.plan.config.past_target:
            notes.append(
                "The forecaster and the blends that it is compared with follow drift, from their "
                "recent errors. The single models do not."
            )
        notes += self._notes_on_refits()
        return notes + [
            f"To save time, {role} learned from {share:.0%} of the cases."
            for role, name in self.choice.roles.items()
            if role in options.baselines and (share := self.fits[-1][name].share_used) < 1
        ]

    def _notes_on_refits(self) -> list[str]:
        every, notes = self.task.forecaster.refit_every, []
        for cause, words in (("diverged", "its training diverged"), ("no time", "time ran out")):
            names = dict.fromkeys(
                name
                for fits in self.fits
                for name, fit in fits.items()
                if fit.not_refitted == cause
            )
            if names:
                notes.append(
                    f"A refit of {', '.join(names)} is missing, since {words}. The model that was "
                    "fitted to the training period stands in."
                )
        who = "The other models" if notes else "The forecaster and the baselines"
        if every:
            notes.append(
                f"{who} were refitted every {every} of the test period. The last fit is the one "
                "saved."
            )
        elif any(fit.not_refitted is None for fit in self.fits[-1].values()) and self.choice.refit:
            notes.append(f"{who} were then refitted on training plus validation.")
        return notes
