"""All that a worker knows of forecasting. Nothing here touches the database."""

import importlib
from collections.abc import Sequence

from windtune._plugins import is_reference
from windtune.data import dataset_file
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.forecaster.fitting.final_fit import Candidate, FinalFit
from windtune.forecaster.fitting.rescoring import Winner
from windtune.models.learner import Hyperparameters
from windtune.models.version1 import is_version_1
from windtune.objectives.metrics import Scores
from windtune.objectives.objective import ForecastObjective, Memo
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.scores import ScoreRow
from windtune.service.workers.kept_models import BestTrial

MODEL_FILE = "model.keras"
"""The name under which the dashboard offers a trial's model."""
_MOST_TREE_TRIALS = 50  # for each kind; they run in one job, and a dozen settings need no more


def load_libraries() -> bool:
    """Import what training needs, and say whether TensorFlow can use a GPU."""
    from windtune.models._tensorflow import gpus

    importlib.import_module("windtune.models.training.trainer")
    return bool(gpus())


class Forecasting:
    """One experiment's objective and final fit, on its stored data."""

    def __init__(self, experiment: Experiment, data: bytes) -> None:
        self._experiment = experiment
        self._dataset = dataset_file.from_bytes(data)
        self._objective = ForecastObjective(self._dataset, task=experiment)

    @property
    def n_candidates(self) -> int:
        """How many of the best trials keep their models and go to the final fit."""
        return self._experiment.forecaster.members

    def objective(self, repeat: int, memo: Memo) -> ForecastObjective:
        self._objective.use(seed=self._experiment.seed(repeat), memo=memo)
        return self._objective

    def last_model(self) -> bytes | None:
        """The model of the trial that has just ended, if it trained one."""
        return self._objective.last_model()

    def final_fit(
        self,
        best: Sequence[BestTrial],
        models: Sequence[bytes | None],
        best_of_studies: Sequence[tuple[str, BestTrial]],
        first_params: Hyperparameters | None,
    ) -> FinalFit:
        """The fit that starts from the ``best`` trials, with the model of each that has one."""
        experiment, search = self._experiment, self._experiment.search
        candidates = [
            Candidate(trial.params, experiment.seed(trial.repeat), _usable(model))
            for trial, model in zip(best, models, strict=True)
        ]
        first = None
        if experiment.begins_with_usual_settings:
            # A user's network has no usual settings, so there the control is what was drawn first.
            is_own = is_reference(experiment.model.networks[0])
            params = first_params if is_own else experiment.first_trial(self._dataset)
            first = None if params is None else Candidate(params, candidates[0].seed)
        trees = experiment.forecaster.tree_trials or min(-(-search.trials // 2), _MOST_TREE_TRIALS)
        winners = [
            Winner(
                sampler=sampler,
                repeat=trial.repeat,
                seed=experiment.seed(trial.repeat),
                params=trial.params,
                value=trial.value,
            )
            for sampler, trial in best_of_studies
            if len(search.samplers) > 1
        ]
        return FinalFit(
            self._dataset,
            experiment,
            candidates,
            first_trial=first,
            winners=winners,
            tree_trials=trees,
            is_limited=search.time_limit is not None,
        )


def _usable(model: bytes | None) -> bytes | None:
    return None if model is None or is_version_1(model) else model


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
