"""Scores every model on the test period, and says in plain words how they were fitted."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from windtune.data.plan import TOTAL
from windtune.forecaster.fitting.backtest import Backtest, as_measured
from windtune.forecaster.fitting.comparisons import Winner
from windtune.forecaster.fitting.evaluation import (
    BlendMember,
    Evaluation,
    Explanation,
    FreshScore,
    ModelForecast,
    Role,
    ScoresByModel,
)
from windtune.forecaster.fitting.records import Failure, Job, ScoredModel
from windtune.forecaster.fitting.rivals import rival_forecast
from windtune.forecaster.fitting.score_tables import ScoreTables, mean_scores
from windtune.forecaster.fitting.sources import scores_without_sources
from windtune.forecaster.serving.attribution import importances
from windtune.models.networks import label
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import metric_named
from windtune.objectives.scoring import Scorer


def evaluate(backtest: Backtest, explanation: Explanation, winners: Sequence[Winner]) -> Evaluation:
    """The record of a finished final fit."""
    panel, cases = backtest.dataset.panel, backtest.dataset.split.test
    selection = backtest.selection
    (forecaster,), *others = backtest.models.values()
    scoring = _Scoring(backtest)
    result = backtest.calibrated(forecaster.weights)
    total = scoring.tables.add_forecaster(scoring.scorer, result)
    scoring.keep("forecaster", "forecaster", result.forecast)
    for seeds in others:
        scoring.add_model(seeds)
    for column in panel.plan.rivals:
        scoring.add_rival(column, result.forecast)

    notes = [*selection.notes, *_notes_on_fits(backtest), *scoring.notes]
    if total is not None:
        notes.append(_note_on_total(scoring.tables.by_series[TOTAL], selection.intervals.level))
    last_row = backtest.steps[-1].train.last_row
    return Evaluation(
        **dict(explanation),
        validation=selection.validation,
        test=scoring.tables.in_all,
        test_on_normal_rows=scoring.tables.on_normal_rows,
        normal_share=scoring.tables.normal_share,
        test_by_lead=scoring.tables.by_lead,
        first_lead=int(cases.leads[0]),
        test_by_series=scoring.tables.by_series,
        test_by_month=scoring.tables.by_month,
        controls=scoring.by_role["control"],
        ablations=scoring.by_role["ablation"],
        winners=scoring.fresh_scores(winners) if backtest.has_compared else [],
        rivals=scoring.rivals,
        without_source=scores_without_sources(backtest),
        importance=importances(backtest.forecaster.blend, panel, backtest.steps[-1].test),
        network_label=_member(backtest, selection.best_network, 1.0).label,
        fitted_until=panel.stamps(np.array([last_row]))[0].isoformat(),
        unseen_steps=len(panel.time) - 1 - last_row,
        members=[_member(backtest, name, weight) for name, weight in forecaster.weights.items()],
        notes=notes,
        level=selection.intervals.level,
        coverage=result.coverage(scoring.scorer.truth),
        levels=backtest.task.forecaster.levels,
        series=cases.series,
        origins=cases.origins,
        truth=scoring.scorer.truth,
        result=result,
        total=total,
        forecasts=scoring.forecasts,
    )


class _Scoring:
    """Scores one model after another, and keeps only what an `Evaluation` holds of each."""

    def __init__(self, backtest: Backtest) -> None:
        dataset, cases = backtest.dataset, backtest.dataset.split.test
        self._backtest = backtest
        self._test_costs: dict[int | None, list[float]] = defaultdict(list)
        self.scorer = as_measured(Scorer.of(dataset, cases, backtest.task), dataset.panel, cases)
        self.tables = ScoreTables(backtest)
        self.by_role: dict[Role, ScoresByModel] = defaultdict(dict)
        self.forecasts: list[ModelForecast] = []
        self.rivals: dict[str, str] = {}
        self.notes: list[str] = []

    def keep(self, name: str, role: Role, forecast: Forecast, seed: int | None = None) -> None:
        pinball = None
        if forecast.quantiles is not None:
            scorer = self.scorer.only(np.isfinite(forecast.point))
            by_case = np.ma.masked_invalid(scorer.pinball_losses(forecast)).mean(axis=1)
            pinball = by_case.filled(np.nan)
        point = forecast.point.astype(np.float32)
        self.forecasts.append(
            ModelForecast(model=name, role=role, seed=seed, point=point, pinball=pinball)
        )

    def add_model(self, seeds: list[ScoredModel]) -> None:
        """One model, by the record of each of its seeds."""
        forecasts = [self._backtest.forecast(model) for model in seeds]
        for model, forecast in zip(seeds, forecasts, strict=True):
            self.keep(model.name, model.role, forecast, model.seed)
            if model.role == "winner":
                self._test_costs[model.winner].append(self.scorer.cost(forecast))
        name, role = seeds[0].name, seeds[0].role
        if role in ("network", "baseline"):
            self.tables.add(name, self.scorer, forecasts)
        elif role != "winner":
            self.by_role[role][name] = mean_scores(self.scorer, forecasts)

    def add_rival(self, column: str, ours: Forecast) -> None:
        """A rival on its own values and, if it has gaps, the forecaster on the same ones."""
        with_quantiles = ours.quantiles is not None
        theirs = rival_forecast(self._backtest.dataset, column, with_quantiles=with_quantiles)
        has_value = np.isfinite(theirs.point)
        share = has_value[self.scorer.counted].mean()
        if share == 0:
            self.notes.append(f"{column} has no value in the test period, so it is not scored.")
            return
        is_taken = any(forecast.model == column for forecast in self.forecasts)
        name = f"rival {column}" if is_taken else column
        scorer = self.scorer.only(has_value)
        self.tables.add(name, scorer, [theirs])
        self.keep(name, "rival", theirs)
        self.rivals[name] = "forecaster"
        if share < 1:
            self.rivals[name] = beside = f"forecaster beside {name}"
            self.tables.add(beside, scorer, [ours])
            point = np.where(has_value, ours.point, np.nan)
            self.keep(beside, "beside rival", Forecast(point, ours.quantiles))
            self.notes.append(
                f"{column} has a value for {share:.1%} of the test targets. It is scored on those, "
                f"and so is the {beside}."
            )

    def fresh_scores(self, winners: Sequence[Winner]) -> list[FreshScore]:
        """Each study's metric as the mean over its fresh seeds. Call it after `add_model`."""
        backtest = self._backtest
        metric = metric_named(backtest.task.metric)

        def mean_value(costs: Sequence[float]) -> float | None:
            cost = float(np.mean(costs))
            return metric.value_of(cost) if np.isfinite(cost) else None

        scores = []
        for place, winner in enumerate(winners):
            models = (model for model in backtest.selection.compared if model.winner == place)
            members = [name for model in models for name in model.weights]
            validation, test = None, None
            if all(name in backtest.fits for name in members):
                fits = (backtest.results.fitted(Job("validate", name)) for name in members)
                validation = mean_value([fit.cost for fit in fits if fit.cost is not None])
                test = mean_value(self._test_costs[place])
            scores.append(
                FreshScore(
                    sampler=winner.sampler,
                    repeat=winner.repeat,
                    found=winner.value,
                    validation=validation,
                    test=test,
                )
            )
        return scores


def _member(backtest: Backtest, name: str, weight: float) -> BlendMember:
    model = backtest.fits[name][-1].model
    is_network = backtest.selection.members[name].seed is not None
    return BlendMember(
        name=name,
        label=label(model.settings) if is_network else model.learner,
        weight=weight,
        clean=model.settings.get("clean", "none"),
    )


def _note_on_total(scores: ScoresByModel, level: float) -> str:
    ours = scores["forecaster"]
    if ours["coverage"] is None:
        return "The total has no score, since no test step was measured in every series."
    return (
        f"The fleet's total has a test RMSE of {ours['rmse']:.4g}, and its "
        f"{100 * level:g}% interval held {ours['coverage']:.0%} of the values."
    )


def _notes_on_fits(backtest: Backtest) -> list[str]:
    options, selection = backtest.task.forecaster, backtest.selection
    notes = []
    if options.epochs:
        notes.append(f"The best settings were trained again for up to {options.epochs} epochs.")
    if selection.intervals.drift and backtest.dataset.panel.plan.config.past_target:
        notes.append(
            "The forecaster and the blends that it is compared with follow drift, from their "
            "recent errors. The single models do not."
        )
    notes += _notes_on_refits(backtest)
    notes += _notes_on_failures(backtest)
    for name, (model, *_) in backtest.models.items():
        share = min(backtest.fits[member][-1].share_used for member in model.weights)
        if model.role == "baseline" and name != "average" and share < 1:
            notes.append(f"To save time, {name} learned from {share:.0%} of the cases.")
    return notes


def _notes_on_refits(backtest: Backtest) -> list[str]:
    notes = []
    for cause in Failure:
        names = [n for n, own in backtest.fits.items() if any(f.not_refitted == cause for f in own)]
        if names:
            notes.append(
                f"A refit of {', '.join(names)} is missing, since {cause}. The model that was "
                "fitted to the training period stands in."
            )
    who = "The other models" if notes else "The forecaster and the baselines"
    if every := backtest.task.forecaster.refit_every:
        notes.append(
            f"{who} were refitted every {every} of the test period, as `update` does it. The last "
            "fit is the one saved."
        )
    elif backtest.selection.refit and not all(f[-1].not_refitted for f in backtest.fits.values()):
        notes.append(f"{who} were then refitted on training plus validation.")
    return notes


def _notes_on_failures(backtest: Backtest) -> list[str]:
    """What the optional jobs that gave no result have left out."""
    selection = backtest.selection
    notes = [
        f"The forecaster is without {name}, since {backtest.failures[name]}."
        for name in selection.weights
        if name in backtest.failures
    ]
    models = selection.scored
    if backtest.has_compared:
        models = models + selection.compared
    else:
        notes.append("The time limit left no time to compare networks on fresh seeds.")
    for model in models:
        causes = [backtest.failures[name] for name in model.weights if name in backtest.failures]
        if causes and model.seed not in [own.seed for own in backtest.models.get(model.name, [])]:
            seed = "" if model.seed is None else f" on seed {model.seed}"
            notes.append(f"{model.name} is not scored{seed}, since {causes[0]}.")
    calibrations = (Job("calibrate", step=number) for number in range(1, len(backtest.steps)))
    if count := sum(backtest.results.failure(job) is not None for job in calibrations):
        notes.append(
            f"{count} of the refits keep the intervals of the one before, since time ran out or a "
            "training diverged."
        )
    return notes
