"""The SQL views as DataFrames, and all that a report reads."""

import functools
import json
from dataclasses import dataclass
from typing import Any

import pandas as pd

from windtune.data import dataset_file
from windtune.data.dataset import Dataset
from windtune.errors import unknown_name
from windtune.forecaster.fitting.evaluation import Evaluation, FreshScore
from windtune.report import pareto
from windtune.report.budgets import Axis
from windtune.report.comparison import Comparison, compare
from windtune.service.database import blobs, catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.connection import Transaction
from windtune.service.database.views import VIEWS
from windtune.service.experiments import status
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.submission import stored_experiment

_ORDER = (
    *("experiment", "study", "sampler", "repeat", "number", "step", "name"),
    *("series", "model", "period", "metric", "lead"),
)
# The user attributes that windtune itself sets. Those worth a column have one already.
_OWN_ATTRIBUTES = (
    *("generation", "role", "epochs", "seconds", "host", "device", "seed", "tries", "error"),
    *("traceback", "metrics", "duration", "recalled", "faults"),
)
_NUMBERS = ("value", "best_value", "test", "seconds", "generation", "epochs", "lead")


def view(tx: Transaction, name: str, experiment: str | None) -> pd.DataFrame:
    short = name.removeprefix("windtune_")
    if short not in VIEWS:
        raise unknown_name("view", name, VIEWS)
    where = ""
    if experiment is not None:
        status.experiment_row(tx, experiment)
        where = "WHERE experiment = :experiment"
    if not tx.is_postgres:  # half a surrogate pair in a label is no UTF-8
        sqlite: Any = tx.connection.connection.driver_connection
        sqlite.text_factory = functools.partial(bytes.decode, errors="replace")
    result = tx.run(f"SELECT * FROM windtune_{short} {where}", experiment=experiment)
    frame = pd.DataFrame(result.fetchall(), columns=list(result.keys()))
    for column in frame.columns.intersection(["started", "finished"]):
        frame[column] = pd.to_datetime(frame[column], utc=True, format="ISO8601").dt.as_unit("us")
    frame = frame.astype(dict.fromkeys(frame.columns.intersection(list(_NUMBERS)), float))
    return frame.sort_values([column for column in _ORDER if column in frame], ignore_index=True)


def wide_trials(tx: Transaction, experiment: str) -> pd.DataFrame:
    """One row a trial, with columns that begin ``param_``, ``metric_`` and ``attribute_``."""
    trials, params, metrics, attributes = (
        view(tx, name, experiment) for name in ("trials", "params", "metrics", "attributes")
    )
    key = ["study", "number"]
    attributes = attributes[~attributes["name"].isin(_OWN_ATTRIBUTES)]
    for long in (params, attributes):
        long["value"] = long["value"].astype(object).where(long["label"].isna(), long["label"])
    for prefix, long, column in (
        ("param_", params, "name"),
        ("metric_", metrics, "metric"),
        ("attribute_", attributes, "name"),
    ):
        wide = long.pivot(index=key, columns=column, values="value").infer_objects()
        if len(wide):
            trials = trials.join(wide.add_prefix(prefix), on=key)
    return trials


@dataclass(frozen=True, kw_only=True)
class Search:
    """All that a comparison of one experiment's samplers reads."""

    experiment: Experiment
    row: ExperimentRow
    trials: pd.DataFrame
    """The view ``windtune_trials``, with the ``budget`` of each trial's study."""
    winners: list[FreshScore]

    def comparison(
        self, by: Axis | None = None, samplers: list[str] | None = None
    ) -> Comparison | None:
        """The comparison of these samplers, or of all."""
        search = self.experiment.search
        samplers = samplers or search.samplers
        return compare(
            self.trials[self.trials["sampler"].isin(samplers)],
            samplers,
            self.row.sign,
            self.winners,
            reference=search.reference,
            study_seconds=search.study_seconds,
            by=by,
        )


def load_search(tx: Transaction, name: str) -> Search:
    row, trials = status.experiment_row(tx, name), view(tx, "trials", name)
    budgets = {study.name: study.budget for study in catalog.studies(tx, name)}
    winners = tx.rows("SELECT * FROM wt_winners WHERE experiment = :name", name=name)
    return Search(
        experiment=stored_experiment(row),
        row=row,
        trials=trials.assign(budget=trials["study"].map(budgets)),
        winners=[FreshScore(**winner._mapping) for winner in winners],
    )


@dataclass(frozen=True, kw_only=True)
class Results:
    search: Search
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
    def samplers(self) -> list[str]:
        return self.experiment.search.samplers

    @property
    def unit(self) -> str:
        return self.dataset.panel.plan.target.unit if self.dataset else ""

    @property
    def best_study(self) -> dict[str, Any] | None:
        scored = [study for study in self.summary["studies"] if study["best_value"] is not None]
        return min(scored, key=lambda study: self.sign * study["best_value"], default=None)


def load_results(tx: Transaction, name: str) -> Results:
    row = status.experiment_row(tx, name)
    data, evaluation = blobs.get(tx, row.data), blobs.get(tx, row.evaluation)
    kinds = tx.rows(
        f"""SELECT DISTINCT p.param_name, p.distribution_json FROM {catalog.TRIALS}
        JOIN trial_params p ON p.trial_id = t.trial_id WHERE w.experiment = :name ORDER BY 1, 2""",
        name=name,
    )
    experiment, trials = stored_experiment(row), wide_trials(tx, name)
    further = experiment.search.also_minimize
    return Results(
        search=load_search(tx, name),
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
