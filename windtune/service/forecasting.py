"""All that a worker knows of forecasting. Nothing here touches the database."""

import importlib
from collections.abc import Mapping, Sequence

from windtune.data.dataset import Dataset
from windtune.objectives.evaluation import Evaluation, Scores
from windtune.objectives.final import Candidate, fit_forecaster
from windtune.objectives.forecast import ForecastObjective, Memo
from windtune.service.experiment import Experiment
from windtune.service.kept_models import BestTrial
from windtune.service.scores import ScoreRow

MODEL_FILE = "model.keras"
"""The name under which the dashboard offers a trial's model."""


def load_libraries() -> bool:
    """Import what training needs, and say whether TensorFlow can use a GPU."""
    from windtune.models._tensorflow import gpus

    importlib.import_module("windtune.objectives.training")
    return bool(gpus())


class FinalFit:
    """The final fit as named jobs. Every worker builds it from the same candidates."""

    def __init__(
        self, dataset: Dataset, experiment: Experiment, candidates: Sequence[Candidate]
    ) -> None:
        self._dataset, self._experiment, self._candidates = dataset, experiment, candidates

    def pending(self, results: Mapping[str, bytes]) -> list[str]:
        """The jobs that can run now, the longest first. None, with none running, means done."""
        return [] if "fit" in results else ["fit"]

    def run(self, job: str, results: Mapping[str, bytes]) -> bytes:
        """One job's result."""
        content, evaluation = fit_forecaster(self._dataset, self._experiment, self._candidates)
        return len(content).to_bytes(8) + content + evaluation.to_bytes()

    def finish(self, results: Mapping[str, bytes]) -> tuple[bytes, Evaluation]:
        """The forecaster as a zip of its folder, and the record of how good it is."""
        both = results["fit"]
        end = 8 + int.from_bytes(both[:8])
        return both[8:end], Evaluation.from_bytes(both[end:])


class Forecasting:
    """One experiment's objective and final fit, on its stored data."""

    def __init__(self, experiment: Experiment, data: bytes) -> None:
        self._experiment = experiment
        self._dataset = Dataset.from_bytes(data)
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

    def final_fit(self, best: Sequence[BestTrial], models: Sequence[bytes | None]) -> FinalFit:
        """The fit that starts from these trials, with the model of each that has one."""
        candidates = [
            Candidate(trial.params, self._experiment.seed(trial.repeat), trial.value, model)
            for trial, model in zip(best, models, strict=True)
        ]
        return FinalFit(self._dataset, self._experiment, candidates)


def score_rows(evaluation: Evaluation) -> list[ScoreRow]:
    """The rows of the views ``windtune_scores`` and ``windtune_series_scores``."""
    coverage: Scores = {"coverage": evaluation.coverage}
    groups: list[tuple[str, str, int | None, Scores]] = [("forecaster", "test", None, coverage)]
    for model, leads in evaluation.test_by_lead.items():
        groups.append((model, "validation", None, evaluation.validation[model]))
        groups.append((model, "test", None, evaluation.test[model]))
        groups += [(model, "test", lead, scores) for lead, scores in enumerate(leads, start=1)]
    return [
        ScoreRow(series=None, model=model, period=period, lead=lead, metric=metric, value=value)
        for model, period, lead, scores in groups
        for metric, value in scores.items()
    ]
