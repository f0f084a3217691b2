"""Gradient-boosted trees from LightGBM: one model for all series and leads.

Their quantiles come from errors on rows that a booster has not seen. On GEFCom2014's 2012 that beat
a booster with the quantile loss for each of seven levels, in two thirds of the time.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.errors import InputError
from windtune.models.base_model import fit_base_model, settled
from windtune.models.error_quantiles import ErrorQuantiles
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.features.windows import CASES_AT_ONCE, Windows, windows_of
from windtune.models.learner import (
    Goal,
    Hyperparameters,
    Learner,
    Predictor,
    Validation,
    recency_weights,
)
from windtune.models.linear import Linear
from windtune.models.plain import Floats
from windtune.models.quantiles import ANCHORS, Forecast
from windtune.models.scaling import TargetScale
from windtune.runtime import deadline

_MAX_ROWS = 150_000  # a few seconds for a booster; 400,000 gained a fleet 0.5% in twice the time
_ROWS_PER_TARGET = 3  # the leads that reach one target share most of what they can teach
_MAX_ROUNDS = 600
_PATIENCE = 1.5  # in rounds times the learning rate
_BOOSTERS_FOR_QUANTILES = 3
_BLOCKS_PER_BOOSTER = 16  # long enough that weather does not carry over, and in every season
_OBJECTIVES = {"mse": "regression", "huber": "huber"}
_FIXED = {
    "max_bin": 127,
    "num_threads": 1,  # cores are for separate workers
    "force_col_wise": True,
    "deterministic": True,
    "verbose": -1,
}


def _lightgbm() -> Any:
    """Imported late, since a forecaster without trees should not wait for it."""
    try:
        import lightgbm
    except OSError as error:
        raise InputError(
            f"LightGBM cannot be loaded ({error}). It needs the system's OpenMP library: install "
            "libgomp1 on Debian or Ubuntu, or libgomp on Fedora."
        ) from error
    return lightgbm


def _table(
    windows: Windows,
    cases: Cases,
    case: Array,
    place: Array,
    start: Floats,
    settings: Hyperparameters,
) -> Floats:
    """A row of inputs for each lead ``place[i]`` of the case ``case[i]``.

    It has the series, the lead, the base forecast ``start``, the last step, the target's latest
    changes, the lead's own step, and the best weather channels for ``context`` steps around it.
    """
    features = windows.features
    series = cases.series[case]
    origins = cases.origins[case]
    lead = cases.leads[place]

    def steps(offsets: Array | int, channels: Any = slice(None)) -> Floats:
        return windows.steps[:, channels][windows.index(series, origins, np.asarray(offsets))]

    columns = [series, lead, start[case, place]]
    if "target" in features.scalers[0]:
        recent = np.stack([steps(-back, 0) for back in range(settings["lookback"] + 1)])
        changes = recent[:1] - recent[1:]
        columns += [*changes, np.abs(np.diff(recent, axis=0)).mean(axis=0)]
    if "target" in features.scalers[0] or "past" in features.scalers[0]:
        columns += [*steps(0).T, *steps(-1, slice(features.own)).T]
    columns += list(steps(lead).T)
    reach = settings["context"] if features.signals else 0
    offsets = [np.minimum(lead + k, windows.future) for k in range(-reach, reach + 1)]
    for signal in features.signals:
        around = np.stack([steps(offset, signal) for offset in offsets])
        columns += [
            *around,
            around[max(reach - 1, 0) : reach + 2].mean(axis=0),
            around.mean(axis=0),
        ]
        columns.append(around[reach] - steps(0, signal))
    return np.array(columns, np.float32).T


def _table_of_whole_steps(
    windows: Windows,
    cases: Cases,
    case: Array,
    place: Array,
    start: Floats,
    settings: Hyperparameters,
) -> Floats:
    """Like `_table`, but with every channel of each step within ``lookback`` and ``context``."""
    lead = cases.leads[place]
    past = np.tile(np.arange(-settings["lookback"], 1), (len(lead), 1))
    around = lead[:, None] + np.arange(-settings["context"], settings["context"] + 1)
    offsets = np.hstack([past, np.minimum(around, windows.future)])
    steps = windows.steps[
        windows.index(cases.series[case, None], cases.origins[case, None], offsets)
    ]
    changes = np.diff(steps[:, : past.shape[1], 0], axis=1)
    mean_change = np.abs(changes).mean(axis=1)
    channels = steps.reshape(len(lead), -1)
    return np.column_stack([lead, start[case, place], changes, mean_change, channels])


@dataclass(frozen=True)
class _Rows:
    """A sample of the measured leads of some cases, and what the base model leaves of them."""

    x: Floats
    y: Floats
    weight: Floats
    case: Array
    place: Array


def _sample(
    windows: Windows,
    panel: Panel,
    cases: Cases,
    target: TargetScale,
    base_model: Linear,
    settings: Hyperparameters,
) -> tuple[Cases, _Rows]:
    span = len(panel.names) * (np.ptp(cases.origins) + len(cases.leads))
    most = min(_MAX_ROWS, _ROWS_PER_TARGET * span)
    cases = cases.thinned(most)
    case, place = np.nonzero(cases.mask)
    if len(case) > most:
        chosen = np.sort(np.random.default_rng(0).choice(len(case), most, replace=False))
        case, place = case[chosen], place[chosen]
    start = base_model.forecast(windows, cases)
    left = target.scaled(panel.truth(cases), cases) - start
    x = _table(windows, cases, case, place, start, settings)
    weight = recency_weights(panel, cases, settings["recency"])[case]
    return cases, _Rows(x, left[case, place], weight, case, place)


def _boost(
    rows: _Rows,
    settings: Hyperparameters,
    goal: Goal,
    held_out: _Rows | None = None,
    which: Array | slice = slice(None),
) -> Any:
    """A booster of the ``rows``, or of those ``which``. With ``held_out`` it stops early."""
    lightgbm = _lightgbm()
    x = rows.x[which]
    y = rows.y[which]
    weight = rows.weight[which] if settings["recency"] else None
    options = _FIXED | {
        "objective": "quantile" if goal.median else _OBJECTIVES[settings["loss"]],
        "alpha": 0.5,  # the median's level, and Huber's threshold on the scaled target
        "learning_rate": settings["learning_rate"],
        "num_leaves": settings["leaves"],
        "min_data_in_leaf": min(settings["leaf_size"], max(len(y) // 20, 1)),
        "feature_fraction": settings["column_share"],
        "extra_trees": settings["random_splits"],
    }
    data = lightgbm.Dataset(x, y, weight=weight, categorical_feature=[0], params=options)

    def stop_at_the_deadline(progress: Any) -> None:
        if deadline.has_passed():
            raise lightgbm.EarlyStopException(progress.iteration, progress.evaluation_result_list)

    if held_out is None:
        return lightgbm.train(options, data, settings["rounds"], callbacks=[stop_at_the_deadline])
    patience = round(_PATIENCE / settings["learning_rate"])
    return lightgbm.train(
        options,
        data,
        _MAX_ROUNDS,
        valid_sets=[data.create_valid(held_out.x, held_out.y)],
        callbacks=[lightgbm.early_stopping(patience, verbose=False), stop_at_the_deadline],
    )


class TreesPredictor(Predictor):
    """The base model plus the mean of the ``boosters``, which are in LightGBM's text format.

    Attributes:
        whole_steps: The boosters read all channels of the nearby steps, and not a selection.
    """

    features: Features
    base_model: Linear
    boosters: list[str]
    whole_steps: bool = False

    @property
    def history(self) -> int:
        own = max(self.settings["lookback"], self.settings["context"]) + 1
        return max(super().history, own, self.base_model.lookback)

    @functools.cached_property
    def _loaded(self) -> list[Any]:
        return [_lightgbm().Booster(model_str=text) for text in self.boosters]

    def forecast(self, panel: Panel, cases: Cases) -> Forecast:
        windows = windows_of(self.features, panel)
        table = _table_of_whole_steps if self.whole_steps else _table
        parts = []
        for part in cases.chunks(CASES_AT_ONCE):
            start = self.base_model.forecast(windows, part)
            case, place = np.indices(start.shape).reshape(2, -1)
            x = table(windows, part, case, place, start, self.settings)
            added = np.mean([booster.predict(x, num_threads=1) for booster in self._loaded], axis=0)
            parts.append(start + added.reshape(start.shape))
        return self.target.held(Forecast(self.target.unscaled(np.concatenate(parts), cases)), cases)


class Trees(Learner):
    """Trees that add to a base model. ``paths`` are the choices for it."""

    predictor = TreesPredictor
    low_fidelity = {"learning_rate": 0.18}  # a third of the rounds

    def __init__(self, *paths: str) -> None:
        self.space = {
            "path": {"choices": list(paths)},
            "lookback": {"low": 1, "high": 12, "log": True},
            "context": {"low": 1, "high": 8},
            "measured": {"choices": [True, False]},
            "earlier_runs": {"choices": [True, False]},
            "season": {"choices": [False, True]},
            "neighbours": {"choices": [0, 3, 9]},
            "leaves": {"low": 7, "high": 127, "log": True},
            "leaf_size": {"low": 10, "high": 400, "log": True},
            "column_share": {"low": 0.15, "high": 0.9},
            "random_splits": {"choices": [True, False]},
            "recency": {"low": 0.0, "high": 2.0},
            "clean": "none",
            "loss": {"choices": ["mse", "huber"]},
        }
        self.start = {
            "path": paths[0],
            "lookback": 4,
            "context": 4,
            "measured": True,
            "wind": True,
            "earlier_runs": True,
            "season": False,
            "neighbours": 9,
            "leaves": 31,
            "leaf_size": 60,
            "column_share": 0.35,
            "random_splits": True,
            "recency": 0.0,
            "clean": "none",
            "loss": "mse",
            "rounds": 150,
            "learning_rate": 0.06,
        }
        self.portfolio = [
            {"clean": "curtailment"},
            {"loss": "huber"},
            {"season": True},
            {"path": paths[-1], "context": 8, "recency": 1.0},
        ]

    def learn(
        self,
        panel: Panel,
        cases: Cases,
        settings: Hyperparameters,
        goal: Goal,
        validation: Validation | None,
    ) -> TreesPredictor:
        is_linear = settings["path"] == "linear"  # trees and networks can bend without the curve
        inputs = Inputs.chosen(settings, panel, lead_steps=True, power_curve=is_linear)
        features = Features.fit(panel, cases, inputs)
        target = TargetScale.fit(panel, cases)
        windows = windows_of(features, panel)
        base_model = fit_base_model(windows, panel, cases, target, settings, validation)
        sampled, rows = _sample(windows, panel, cases, target, base_model, settings)
        settings = {**settings, **settled(base_model)}
        boosters = []
        errors = None
        if validation:
            held_out = _sample(windows, panel, validation.cases, target, base_model, settings)[1]
            boosters = [_boost(rows, settings, goal, held_out)]
            settings["rounds"] = max(boosters[0].best_iteration, 1)
        if goal.quantiles:
            boosters, unseen = _cross_fitted(sampled, rows, settings, goal)
            scaled = base_model.forecast(windows, sampled)
            mask = np.zeros_like(sampled.mask)
            scaled[rows.case, rows.place] += unseen
            mask[rows.case, rows.place] = True
            point = target.clipped(target.unscaled(scaled, sampled), sampled)
            errors = ErrorQuantiles.fit(point, panel, sampled.masked(mask), ANCHORS, target)
        boosters = boosters or [_boost(rows, settings, goal)]
        return TreesPredictor(
            settings=settings,
            target=target,
            share_used=len(sampled) / len(cases),
            errors=errors,
            features=features,
            base_model=base_model,
            boosters=[booster.model_to_string() for booster in boosters],
        )


def _cross_fitted(
    cases: Cases, rows: _Rows, settings: Hyperparameters, goal: Goal
) -> tuple[list[Any], Floats]:
    """Boosters that each leave out some blocks of time, and their forecasts of those blocks."""
    time = cases.origins[rows.case] + cases.leads[rows.place]
    rank = np.unique(time, return_inverse=True)[1]
    blocks = _BOOSTERS_FOR_QUANTILES * _BLOCKS_PER_BOOSTER
    left_out_by = rank * min(blocks, rank.max() + 1) // (rank.max() + 1) % _BOOSTERS_FOR_QUANTILES
    boosters = []
    unseen = np.zeros(len(time))
    for number in range(_BOOSTERS_FOR_QUANTILES):
        out = left_out_by == number
        boosters.append(_boost(rows, settings, goal, which=~out))
        unseen[out] = boosters[-1].predict(rows.x[out], num_threads=1)
    return boosters, unseen
