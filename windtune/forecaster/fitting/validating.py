"""Fits a model to all before a validation block, and forecasts that block."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.splits import Fold, kept_sample
from windtune.forecaster.fitting.candidates import Candidate, StoredForecasts, named
from windtune.forecaster.fitting.evaluation import Attention, Explanation
from windtune.forecaster.fitting.records import Fitted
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


def _earlier_folds(dataset: Dataset) -> list[Fold]:
    """Those before the validation period, each with the sample that trials store."""
    return [Fold(fold.train, kept_sample(fold.validation)) for fold in dataset.earlier_folds]


def earlier_cases(dataset: Dataset) -> Cases:
    """The sampled cases of the blocks before the validation period. There must be such a block."""
    return functools.reduce(Cases.union, (fold.validation for fold in _earlier_folds(dataset)))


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
    ) -> None:
        self._dataset = dataset
        self._task = task
        self._stored = stored
        self._last_fold = Fold(dataset.split.train, validation_cases(dataset, task))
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
        """A candidate's forecast, from its trial's own network if that can serve."""
        return self._on_last_fold(self._model(name), self._kept_network(name))

    def cross_validate(self, name: str) -> Floats:
        """A candidate's point forecasts of `earlier_cases`, as a trial of it makes them."""
        candidate = self.candidates[name]
        has_stored = candidate.kind in self._spaces and self._dataset.trials_use_all_folds
        if has_stored and (content := self._stored(candidate)):
            return OutOfFold.from_bytes(content)[: len(earlier_cases(self._dataset))]
        model = self._model(name)
        quicker = learner_named(model.learner).low_fidelity
        model = Model(learner=model.learner, settings={**model.settings, **quicker})
        return Forecast.joined(self._on_earlier_folds(model)).point

    def validate_fresh(self, model: Model, *, as_a_trial: bool) -> Fitted:
        """A network on a fresh seed. ``as_a_trial``, it gets the ``cost`` that a trial would."""
        fitted = self._on_last_fold(model, None)
        costs = [self._scorer(self._last_fold).cost(fitted.forecast)]
        if as_a_trial and self._dataset.trials_use_all_folds:
            pairs = zip(_earlier_folds(self._dataset), self._on_earlier_folds(model), strict=True)
            costs += [self._scorer(fold).cost(forecast) for fold, forecast in pairs]
        without_quantiles = Forecast(fitted.forecast.point)  # it joins no blend
        return dataclasses.replace(fitted, forecast=without_quantiles, cost=float(np.mean(costs)))

    def predictor(self, name: str, fitted: Fitted) -> Predictor:
        """The model that was fitted when the validation of ``name`` gave ``fitted``."""
        if fitted.files:
            return learner_named(fitted.model.learner).predictor.load(fitted.files)
        kept = self._kept_network(name)
        assert kept is not None
        return kept

    def explain(self, name: str, fitted: Fitted) -> Explanation:
        """How a validated network learned, and its attention in the validation period."""
        network = self.predictor(name, fitted)
        assert isinstance(network, NetworkPredictor)
        attention = None
        if weights := network.attention(self._dataset.panel, self._last_fold.validation):
            on_inputs, on_steps = weights
            inputs = dict(zip(network.features.names, on_inputs.tolist(), strict=False))
            attention = Attention(inputs=inputs, steps=on_steps.tolist())
        return Explanation(loss_curve=network.losses, attention=attention)

    def _scorer(self, fold: Fold) -> Scorer:
        return Scorer.of(self._dataset, fold.validation, self._task)

    def _fit(self, model: Model, fold: Fold, goal: Goal) -> Predictor:
        validation = self._scorer(fold).validation(fold.validation)
        return model.fit(self._dataset.panel, fold.train, goal, validation)

    def _on_last_fold(self, model: Model, kept: Predictor | None) -> Fitted:
        predictor = kept or self._fit(model, self._last_fold, self._task.forecast_goal)
        return Fitted(
            model=Model(learner=model.learner, settings={**model.settings, **predictor.settings}),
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

    def _on_earlier_folds(self, model: Model) -> list[Forecast]:
        panel = self._dataset.panel
        return [
            self._fit(model, fold, self._task.trial_goal).predict(panel, fold.validation)
            for fold in _earlier_folds(self._dataset)
        ]
