"""The ``validate`` jobs: fit a model to the training period, and forecast the validation blocks."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.splits import Fold
from windtune.forecaster.fitting.candidates import Candidate, StoredForecasts, named
from windtune.forecaster.fitting.records import Fitted, OutOfTime, in_time
from windtune.forecaster.fitting.refitting import Model, sampled
from windtune.forecaster.fitting.weighting import NETWORK
from windtune.models.learner import Goal, Hyperparameters, Predictor
from windtune.models.learners import learner_named
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.learners.rivals import usable_rivals
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast
from windtune.objectives.out_of_fold import OutOfFold
from windtune.objectives.scoring import Scorer
from windtune.objectives.task import ForecastTask

QUICK = ("ridge", "rivals", "persistence", "mean", "climatology")
"""The learners that take next to no time to fit."""


def validation_cases(dataset: Dataset, task: ForecastTask) -> Cases:
    """Those that the final fit forecasts: all, or a sample if their quantiles would fill memory."""
    cases = dataset.split.validation
    return sampled(cases, dataset.panel) if task.forecaster.levels else cases


def network_model(task: ForecastTask, settings: Hyperparameters, seed: int) -> Model:
    """A point of the networks' space, as the final fit trains it."""
    settings = dict(task.with_training(settings, seed))
    settings["epochs"] = task.forecaster.epochs or settings["epochs"]
    return Model(learner=settings["network"], settings=settings)


class Validator:
    """Validates the shortlisted trials, each learner's default settings, and the baselines.

    The arguments are those of `FinalFit`.

    Attributes:
        candidates: All of those, by name.
        defaults: The names of the ones that have their learner's default settings.
    """

    def __init__(
        self,
        dataset: Dataset,
        task: ForecastTask,
        trials: Sequence[Candidate],
        *,
        first_trial: Candidate | None,
        stored: StoredForecasts,
        is_limited: bool,
    ) -> None:
        self._dataset = dataset
        self._task = task
        self._stored = stored
        self._is_limited = is_limited
        self._last_fold = Fold(dataset.split.train, validation_cases(dataset, task))
        self._out_of_fold = OutOfFold(dataset)
        tuned = task.learner_spaces(dataset)
        self._spaces = {NETWORK: task.search_space(dataset), **tuned}

        defaults = [Candidate(space.first_trial(), 0, kind=kind) for kind, space in tuned.items()]
        if first_trial:
            defaults.append(first_trial)
        untuned = [
            kind for kind in task.forecaster.all_baselines if kind not in (*tuned, "average")
        ]
        if usable_rivals(dataset.panel.plan):
            untuned.append("rivals")
        defaults += [Candidate({}, 0, kind=kind) for kind in untuned]
        self.candidates = named([*trials, *defaults])
        self.defaults = [name for name, own in self.candidates.items() if own in defaults]

    def settings(self, name: str) -> Hyperparameters:
        """A tuned candidate's point of its space."""
        candidate = self.candidates[name]
        return self._spaces[candidate.kind].settings(candidate.params)

    def _model(self, name: str) -> Model:
        candidate = self.candidates[name]
        if candidate.kind not in self._spaces:
            return Model(learner=candidate.kind, settings={})
        if candidate.kind == NETWORK:
            return network_model(self._task, self.settings(name), candidate.seed)
        settings = dict(self.settings(name))
        return Model(learner=settings.pop("network"), settings=settings)

    def validate(self, name: str) -> Fitted:
        """A candidate's forecasts, from its trial's own network if that can serve."""
        model = self._model(name)
        fitted = self._on_last_fold(model, self._kept_network(name))
        return dataclasses.replace(fitted, earlier=self._earlier_points(name, model))

    def validate_fresh(self, model: Model, *, on_all_folds: bool) -> Fitted:
        """A network on a fresh seed. ``on_all_folds``, it gets a ``cost`` as a trial would."""
        fitted = self._on_last_fold(model, None)
        cost = None
        if on_all_folds:
            folds = [*self._earlier_folds(), self._last_fold]
            forecasts = [*self._earlier_forecasts(model), fitted.forecast]
            costs = [self._scorer(f).cost(own) for f, own in zip(folds, forecasts, strict=True)]
            cost = float(np.mean(costs))
        without_quantiles = Forecast(fitted.forecast.point)  # it joins no blend
        return dataclasses.replace(fitted, forecast=without_quantiles, cost=cost)

    def predictor(self, name: str, fitted: Fitted) -> Predictor:
        """The model that was fitted when the validation of ``name`` gave ``fitted``."""
        if fitted.files:
            return learner_named(fitted.model.learner).predictor.load(fitted.files)
        kept = self._kept_network(name)
        assert kept is not None
        return kept

    def _scorer(self, fold: Fold) -> Scorer:
        return Scorer.of(self._dataset, fold.validation, self._task)

    def _fit(self, model: Model, fold: Fold, goal: Goal) -> Predictor:
        validation = self._scorer(fold).validation(fold.validation)
        return model.fit(self._dataset.panel, fold.train, goal, validation)

    def _on_last_fold(self, model: Model, kept: Predictor | None) -> Fitted:
        predictor = kept or self._fit(model, self._last_fold, self._task.forecast_goal)
        return Fitted(
            model=Model(learner=model.learner, settings=predictor.settings),
            forecast=predictor.predict(self._dataset.panel, self._last_fold.validation),
            share_used=predictor.share_used,
            history=predictor.history,
            files={} if kept else predictor.save(),
        )

    def _kept_network(self, name: str) -> Predictor | None:
        """The network that the trial trained, unless it has to be trained again."""
        content = self.candidates[name].model
        if not content or self._task.forecaster.epochs:
            return None
        goal = self._task.forecast_goal
        network = NetworkPredictor.load({".keras": content}).model_copy(update={"goal": goal})
        if not network.is_current():  # its code has changed, and the weights no longer fit
            return None
        if goal.quantiles:
            return network.with_quantiles(self._dataset.panel, self._last_fold.train)
        return network

    def _earlier_folds(self) -> list[Fold]:
        """Those before the validation period, each with the sample that trials store."""
        pairs = zip(self._dataset.folds[:-1], self._out_of_fold.blocks[:-1], strict=True)
        return [Fold(fold.train, block) for fold, block in pairs]

    def _earlier_forecasts(self, model: Model) -> list[Forecast]:
        panel = self._dataset.panel
        return [
            self._fit(model, fold, self._task.trial_goal).predict(panel, fold.validation)
            for fold in self._earlier_folds()
        ]

    def _earlier_points(self, name: str, model: Model) -> Floats | None:
        """A candidate's forecasts of the blocks before the validation period, if of any use."""
        candidate = self.candidates[name]
        is_tuned = candidate.kind in self._spaces
        count = len(self._out_of_fold.earlier)
        if not count or self._task.metric == "pinball" or not (is_tuned or candidate.kind in QUICK):
            return None
        if is_tuned and (content := self._stored(candidate)):
            return self._out_of_fold.from_bytes(content)[:count]
        if self._is_limited and candidate.kind == NETWORK:  # the trees need that time more
            return None
        with contextlib.suppress(OutOfTime):
            return Forecast.joined(in_time(lambda: self._earlier_forecasts(model))).point
        return None
