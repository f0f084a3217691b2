"""The SQL views as DataFrames, and all that a report reads."""

import json
from dataclasses import dataclass
from typing import Any

import pandas as pd

from windtune.data import dataset_file
from windtune.data.dataset import Dataset
from windtune.errors import unknown_name
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.report import pareto
from windtune.service.database import blobs
from windtune.service.database.connection import Transaction
from windtune.service.database.views import VIEWS
from windtune.service.experiments import status
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.submission import stored_experiment

_ORDER = ("experiment", "study", "number", "name", "series", "model", "period", "metric", "lead")
_NUMBERS = ("value", "best_value", "seconds", "generation", "epochs", "lead")


def view(tx: Transaction, name: str, experiment: str | None) -> pd.DataFrame:
    short = name.removeprefix("windtune_")
    if short not in VIEWS:
        raise unknown_name("view", name, VIEWS)
    where = ""
    if experiment is not None:
        status.experiment_row(tx, experiment)
        where = "WHERE experiment = :experiment"
    result = tx.run(f"SELECT * FROM windtune_{short} {where}", experiment=experiment)
    frame = pd.DataFrame(result.fetchall(), columns=list(result.keys()))
    for column in frame.columns.intersection(["started", "finished"]):
        frame[column] = pd.to_datetime(frame[column], utc=True, format="ISO8601").dt.as_unit("us")
    frame = frame.astype(dict.fromkeys(frame.columns.intersection(list(_NUMBERS)), float))
    return frame.sort_values([column for column in _ORDER if column in frame], ignore_index=True)


def wide_trials(tx: Transaction, experiment: str) -> pd.DataFrame:
    """One row a trial, with its parameters as ``param_`` and its scores as ``metric_`` columns."""
    trials, params, metrics = (
        view(tx, name, experiment) for name in ("trials", "params", "metrics")
    )
    key = ["study", "number"]
    params["value"] = params["value"].astype(object).where(params["label"].isna(), params["label"])
    for prefix, long, column in (("param_", params, "name"), ("metric_", metrics, "metric")):
        wide = long.pivot(index=key, columns=column, values="value").infer_objects()
        if len(wide):
            trials = trials.join(wide.add_prefix(prefix), on=key)
    return trials


@dataclass(frozen=True, kw_only=True)
class Results:
    experiment: Experiment
    summary: dict[str, Any]
    trials: pd.DataFrame
    objectives: pd.DataFrame | None
    """With `also_minimize`, each usable trial's objectives."""
    distributions: dict[str, dict[str, Any]]
    """Each parameter's range or choices."""
    dataset: Dataset | None
    evaluation: Evaluation | None
    forecaster: bytes | None
    versions: dict[str, str]

    @property
    def sign(self) -> int:
        """What turns a value into a cost."""
        return 1 if self.summary["direction"] == "minimize" else -1

    @property
    def unit(self) -> str:
        return self.dataset.panel.preparation.target.unit if self.dataset else ""

    @property
    def best_study(self) -> dict[str, Any] | None:
        scored = [study for study in self.summary["studies"] if study["best_value"] is not None]
        return min(scored, key=lambda study: self.sign * study["best_value"], default=None)


def load_results(tx: Transaction, name: str) -> Results:
    row = status.experiment_row(tx, name)
    data, evaluation = blobs.get(tx, row.data), blobs.get(tx, row.evaluation)
    kinds = tx.rows(
        """SELECT DISTINCT p.param_name, p.distribution_json FROM wt_studies w
        JOIN studies s ON s.study_name = w.name JOIN trials t ON t.study_id = s.study_id
        JOIN trial_params p ON p.trial_id = t.trial_id WHERE w.experiment = :name ORDER BY 1, 2""",
        name=name,
    )
    experiment, trials = stored_experiment(row), wide_trials(tx, name)
    further = experiment.search.also_minimize
    return Results(
        experiment=experiment,
        summary=status.summary(tx, name),
        trials=trials,
        objectives=pareto.objectives(tx, name, trials, further) if further else None,
        distributions={name: json.loads(text)["attributes"] for name, text in kinds},
        dataset=dataset_file.from_bytes(data) if data else None,
        evaluation=Evaluation.from_bytes(evaluation) if evaluation else None,
        forecaster=blobs.get(tx, row.forecaster),
        versions=json.loads(row.versions),
    )
