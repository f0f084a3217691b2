"""Fit, calibrate and pack. `run`, each step of a backtest and `update` all do it with this code.

Each member of the blend is fitted twice. Fitted without some held-out cases, the blend's errors on
those `calibrate` the intervals. Fitted to all cases, the members are `exported` and make a
`FittedForecaster`. `run` holds out its validation blocks. A later step of its backtest and `update`
hold out the `calibration_fold`.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from windtune.data.cases import Cases
from windtune.data.checks.curtailment import MeasuredCurves
from windtune.data.panel import Panel
from windtune.data.splits import MIN_TRAINING_WINDOWS, Fold, well_known
from windtune.forecaster.serving import packing
from windtune.forecaster.serving.blend import Blend, Part, weighted_mean
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.profile import Profile
from windtune.models.learner import Files, Goal, Predictor, Validation
from windtune.models.learners import learner_named
from windtune.models.plain import PlainData
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale
from windtune.objectives.task import MIN_SCORED_WINDOWS

_HELD_OUT_SHARE = 0.25  # of the cases; as much as the default split's validation period holds out
_MAX_SAMPLED_VALUES = 1_000_000  # with quantiles, each model's forecast of so many takes 100 MB

_measured_curves = functools.lru_cache(4)(MeasuredCurves.fit)  # each model's test asks for them


class Model(PlainData):
    """A learner's name, and the settings to fit it with."""

    learner: str
    settings: dict[str, Any]

    def fit(
        self, panel: Panel, cases: Cases, goal: Goal, validation: Validation | None = None
    ) -> Predictor:
        learner = learner_named(self.learner)
        return learner.fit(panel, cases, self.settings, goal=goal, validation=validation)

    def held_out_forecast(self, panel: Panel, fold: Fold, goal: Goal) -> Forecast:
        """Its forecast of the fold's later cases, after a fit to the earlier ones."""
        return self.fit(panel, fold.train, goal).predict(panel, fold.validation)


def exported(predictor: Predictor, panel: Panel, cases: Cases) -> Files:
    """A member's files, which need no training library. The export is checked on ``cases``."""
    return predictor.for_serving(panel, cases).save()


def sampled(cases: Cases, panel: Panel) -> Cases:
    """The cases, or a fixed sample if they are very many.

    Whole times of issue are kept, since the series' dependence is measured within them.
    """
    origins = np.random.default_rng(0).permutation(np.unique(cases.origins))
    most = _MAX_SAMPLED_VALUES // (len(cases.leads) * len(panel.names)) + 1
    return cases[np.isin(cases.origins, origins[:most])]


def calibration_fold(panel: Panel, cases: Cases) -> Fold | None:
    """The earlier cases, to fit to, and the latest quarter. None if either are too few."""
    cut = int(np.quantile(cases.origins, 1 - _HELD_OUT_SHARE))
    train = cases.within(0, cut)
    held_out = panel.with_recent_target(cases.within(cut, len(panel.time)))
    if len(train) < MIN_TRAINING_WINDOWS or len(held_out) < MIN_SCORED_WINDOWS:
        return None
    # A series that begins after the cut is unknown to these models, and its errors say nothing.
    is_known = well_known(train, panel)[held_out.series]
    if is_known.any():
        held_out = held_out[is_known]
    scheduled = panel.at_issue_times(held_out)
    if len(scheduled) >= MIN_SCORED_WINDOWS:
        held_out = scheduled
    return Fold(train, sampled(held_out, panel))


def calibrate(
    like: Intervals,
    panel: Panel,
    fold: Fold,
    forecasts: Mapping[str, Forecast],
    weights: Mapping[str, float],
) -> Intervals:
    """Intervals with the options of ``like``, from the members' held-out ``forecasts``."""
    # The scale is that of all rows, so that a series which began late has one. The limits are
    # those that the members knew, since a quantile counts differently when it is on a limit.
    known = TargetScale.fit(panel, fold.train)
    target = TargetScale.fit(panel, fold.validation)
    target = target.model_copy(update={"low": known.low, "high": known.high})
    blended = target.held(weighted_mean(forecasts, weights), fold.validation)
    intervals = Intervals.fit(
        blended, panel, fold.validation, target, level=like.level, levels=like.levels
    )
    return intervals.model_copy(update=like.model_dump(include={"median", "total", "drift"}))


def in_use(intervals: Intervals, panel: Panel, cases: Cases) -> Intervals:
    """The intervals of a blend that was fitted to ``cases``. They adapt to its later errors."""
    update = {
        "fitted_until": int(panel.time[cases.last_row]),
        "curves": _measured_curves(panel, cases.last_row + 1),
    }
    return intervals.model_copy(update=update)


@dataclass(frozen=True, kw_only=True)
class FittedForecaster:
    """The `exported` members that were fitted to ``cases``, and their calibrated intervals."""

    panel: Panel
    cases: Cases
    parts: Mapping[str, packing.SavedPart]
    goal: Goal
    intervals: Intervals

    @functools.cached_property
    def profile(self) -> Profile:
        return Profile.of(self.panel, self.cases.last_row + 1)

    @functools.cached_property
    def blend(self) -> Blend:
        """The blend as `predict` will load it."""
        parts = {}
        for name, part in self.parts.items():
            predictor = learner_named(part.learner).predictor.load(part.files)
            parts[name] = Part(part.learner, part.weight, predictor)
        return Blend(parts=parts, goal=self.goal, target=TargetScale.fit(self.panel, self.cases))

    def packed(self) -> bytes:
        """A zip of the forecaster's folder."""
        return packing.pack(
            self.panel.plan,
            self.parts,
            goal=self.goal,
            target=TargetScale.fit(self.panel, self.cases),
            intervals=in_use(self.intervals, self.panel, self.cases),
            profile=self.profile,
        )
