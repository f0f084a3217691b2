"""All that a worker knows of forecasting. Nothing here touches the database."""

import copy
import importlib
from collections.abc import Callable, Sequence

from windtune.data import dataset_file
from windtune.forecaster.fitting.candidates import Candidate, shortlist
from windtune.forecaster.fitting.comparisons import Winner
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.forecaster.fitting.final_fit import FinalFit
from windtune.forecaster.fitting.weighting import NETWORK
from windtune.forecaster.model_tests import model_tests
from windtune.models.devices import uses_gpu
from windtune.models.learner import Hyperparameters
from windtune.objectives.metrics import Scores
from windtune.objectives.objective import ForecastObjective, Memo, training_key
from windtune.objectives.space import SearchSpace
from windtune.service.database.catalog import StudyRow
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.scores import ScoreRow
from windtune.service.workers.kept_models import BestTrial

MODEL_FILE = "model.keras"
"""The name under which the dashboard offers a trial's model."""


def load_libraries() -> bool:
    """Import what training needs, and say whether it can use a GPU."""
    importlib.import_module("windtune.models.training.trainer")
    return uses_gpu()


class Forecasting:
    """One experiment's objective and final fit, on its stored data.

    Args:
        forecasts: Gives the out-of-fold forecasts of a repeat's training with some key, if any.
    """

    def __init__(
        self, experiment: Experiment, data: bytes, forecasts: Callable[[int, str], bytes | None]
    ) -> None:
        self._experiment = experiment
        self._forecasts = forecasts
        self._dataset = dataset_file.from_bytes(data)
        self._objective = ForecastObjective(self._dataset, task=experiment)
        self._network_space = experiment.search_space(self._dataset)
        self._learner_spaces = experiment.learner_spaces(self._dataset)

    @property
    def n_candidates(self) -> int:
        """How many of the best trials keep their models."""
        return self._experiment.forecaster.members

    def learner_spaces(self) -> dict[str, SearchSpace]:
        """The spaces of the trees and of ridge, by the learner's name."""
        return self._learner_spaces

    def reported_steps(self) -> tuple[int, int]:
        """The first step by which every network has reported a value, and the last step."""
        return self._experiment.reported_steps(len(self._dataset.trial_folds))

    @property
    def has_several_folds(self) -> bool:
        """Whether a trial's value is a mean over folds, with which no single report compares."""
        return len(self._dataset.trial_folds) > 1

    def objective(self, study: StudyRow, memo: Memo) -> ForecastObjective:
        """A new one for each trial, since several can be in flight."""
        objective = copy.copy(self._objective)
        objective.use(seed=self._experiment.seed(study.repeat), memo=memo, learner=study.learner)
        return objective

    def _candidate(self, trial: BestTrial, model: bytes | None = None) -> Candidate:
        if trial.learner:  # whose fit has no seed
            return Candidate(trial.params, 0, kind=trial.learner)
        return Candidate(trial.params, self._experiment.seed(trial.repeat), model)

    def _stored(self, trial: Candidate) -> bytes | None:
        if trial.kind != NETWORK:
            space, repeat = self._learner_spaces[trial.kind], 0
        else:
            space, repeat = self._network_space, self._experiment.repeat_of(trial.seed)
        return self._forecasts(repeat, training_key(space.settings(trial.params)))

    def shortlist(self, trials: Sequence[BestTrial]) -> list[BestTrial]:
        """Those of the ``trials`` that go on to the final fit."""
        trials = [t for t in trials if not t.learner or t.learner in self._learner_spaces]
        candidates = [self._candidate(trial) for trial in trials]
        places = shortlist(self._dataset, self._experiment, candidates, self._stored)
        return [trials[place] for place in places]

    def final_fit(
        self,
        best: Sequence[BestTrial],
        models: Sequence[bytes | None],
        best_of_studies: Sequence[tuple[str, BestTrial]],
        first_params: Hyperparameters | None,
        networks_tried: int,
    ) -> FinalFit:
        """The fit that starts from the ``best`` trials, with the model of each that has one."""
        experiment, search = self._experiment, self._experiment.search
        candidates = [self._candidate(*pair) for pair in zip(best, models, strict=True)]
        first = None
        if experiment.begins_with_usual_settings:
            # A user's code has no default settings, so there the control is the first draw.
            params = first_params
            if not experiment.model.has_own_code:
                params = experiment.first_trial(self._dataset)
            first = None if params is None else Candidate(params, candidates[0].seed)
        winners = [
            Winner(
                sampler=sampler,
                repeat=trial.repeat,
                seed=experiment.seed(trial.repeat),
                params=trial.params,
                value=trial.value,
            )
            for sampler, trial in best_of_studies
            if len(search.labels) > 1
        ]
        return FinalFit(
            self._dataset,
            experiment,
            candidates,
            first_trial=first,
            winners=winners,
            stored=self._stored,
            networks_tried=networks_tried,
        )


def score_rows(evaluation: Evaluation) -> list[ScoreRow]:
    """The rows of the views ``windtune_scores`` and ``windtune_series_scores``."""

    def rows(
        model: str, period: str, scores: Scores, lead: int | None = None, series: str | None = None
    ) -> list[ScoreRow]:
        return [
            ScoreRow(series=series, model=model, period=period, lead=lead, metric=name, value=value)
            for name, value in scores.items()
        ]

    found = rows("forecaster", "test", {"coverage": evaluation.coverage})
    for model, leads in evaluation.test_by_lead.items():
        found += rows(model, "validation", evaluation.validation.get(model, {}))
        found += rows(model, "test", evaluation.test[model])
        for lead, scores in enumerate(leads, start=evaluation.first_lead):
            found += rows(model, "test", scores, lead=lead)
        for series, by_model in evaluation.test_by_series.items():
            found += rows(model, "test", by_model[model], series=series)
    return found


def model_test_rows(evaluation: Evaluation) -> list[dict[str, object]]:
    """The rows of the view ``windtune_model_tests``."""
    return [test._asdict() for test in model_tests(evaluation)]
