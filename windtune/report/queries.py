"""The SQL views as DataFrames, and all that a report reads."""

import functools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from windtune.data import dataset_file
from windtune.data.dataset import Dataset
from windtune.errors import unknown_name
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.report import wording
from windtune.report.budgets import EqualBudget, equal_budget
from windtune.report.comparison import Comparison, compare
from windtune.service.database import blobs, catalog, equal_budgets
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.equal_budgets import Axis
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import status
from windtune.service.experiments.definition import Experiment
from windtune.service.studies import optuna_studies, trial_queries
from windtune.service.studies.views import VIEWS
from windtune.service.workers import sources

_ORDER = (
    *("experiment", "study", "sampler", "repeat", "number", "step", "name"),
    *("series", "model", "period", "metric", "lead"),
)
# The user attributes that windtune itself sets. Those worth a column have one already.
_OWN_ATTRIBUTES = (
    *("generation", "role", "epochs", "seconds", "host", "device", "seed", "tries", "error"),
    *("traceback", "metrics", "duration", "recalled", "faults"),
)
_NUMBERS = ("value", "best_value", "test", "seconds", "generation", "epochs", "lead", "p")


def view(tx: Transaction, name: str, experiment: str | None) -> pd.DataFrame:
    """A view's rows in their natural order, of one experiment or of all."""
    short = name.removeprefix("windtune_")
    if short not in VIEWS:
        raise unknown_name("view", name, VIEWS)
    where = ""
    if experiment is not None:
        catalog.get(tx, experiment)
        where = "WHERE experiment = :experiment"
    if not tx.is_postgres:  # half a surrogate pair in a label is no UTF-8
        sqlite: Any = tx.connection.connection.driver_connection
        sqlite.text_factory = functools.partial(bytes.decode, errors="replace")
    frame = _frame(tx, f"SELECT * FROM windtune_{short} {where}", experiment=experiment)
    for column in frame.columns.intersection(["started", "finished"]):
        frame[column] = pd.to_datetime(frame[column], utc=True, format="ISO8601").dt.as_unit("us")
    return frame.sort_values([column for column in _ORDER if column in frame], ignore_index=True)


def _frame(tx: Transaction, sql: str, **values: object) -> pd.DataFrame:
    result = tx.run(sql, **values)
    frame = pd.DataFrame(result.fetchall(), columns=list(result.keys()))
    return frame.astype(dict.fromkeys(frame.columns.intersection(list(_NUMBERS)), float))


def wide_trials(tx: Transaction, experiment: str) -> pd.DataFrame:
    """One row a trial, with columns that begin ``param_``, ``metric_`` and ``attribute_``."""
    trials = view(tx, "trials", experiment)
    params = view(tx, "params", experiment)
    metrics = view(tx, "metrics", experiment)
    attributes = view(tx, "attributes", experiment)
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
    samplers: list[str]
    """The labels of those that are compared."""
    budgets: dict[Axis, EqualBudget | None]
    """Their studies at equal trials and at equal time. None if no repeat has enough trials yet."""
    unit: str
    """The target's, if it is known."""

    @property
    def label(self) -> str:
        """The metric with its unit, such as ``RMSE (kW)``."""
        return wording.metric_label(self.row.metric, self.unit)

    def comparison(self, by: Axis | None = None) -> Comparison | None:
        """By default at equal time if the experiment has ``study_seconds``, else equal trials."""
        search = self.experiment.search
        own_axis: Axis = "trials" if search.study_seconds is None else "seconds"
        budget = self.budgets[by or own_axis]
        if budget is None:
            return None
        return compare(budget, self.samplers, self.row.sign, search.reference)


def load_search(
    tx: Transaction, name: str, wanted: Sequence[str] | None = None, unit: str = ""
) -> Search:
    """An experiment's search with all its samplers, or with those of them that are ``wanted``."""
    row = catalog.get(tx, name)
    experiment = Experiment.stored(row)
    samplers = [label for label in experiment.search.labels if not wanted or label in wanted]
    studies = [
        study
        for study in optuna_studies.of_experiment(tx, name)
        if study.sampler in samplers and not study.learner
    ]
    trials = view(tx, "trials", name)
    trials["budget"] = trials["study"].map({study.name: study.budget for study in studies})

    def budget(by: Axis) -> EqualBudget | None:
        sql = equal_budgets.compared_studies(
            "CAST(:seconds AS DOUBLE PRECISION)", by=by, where="study IN :studies"
        )
        names = [study.name for study in studies]
        compared = _frame(tx, sql, seconds=experiment.search.study_seconds, studies=names)
        return equal_budget(compared, trials, samplers, row.sign, by)

    return Search(
        experiment=experiment,
        row=row,
        samplers=samplers,
        budgets={"trials": budget("trials"), "seconds": budget("seconds")},
        unit=unit,
    )


def load_searches(tx: Transaction, names: list[str], wanted: Sequence[str] | None) -> list[Search]:
    """`load_search` for each of these experiments, with its target's unit."""
    units = {name: _unit(load_dataset(tx, catalog.get(tx, name))) for name in names}
    return [load_search(tx, name, wanted, units[name]) for name in names]


def load_dataset(tx: Transaction, row: ExperimentRow) -> Dataset | None:
    """None for an experiment with an objective of its own."""
    content = blobs.get(tx, row.data)
    return dataset_file.from_bytes(content) if content else None


def load_evaluation(tx: Transaction, row: ExperimentRow) -> Evaluation | None:
    """None until the experiment has a forecaster."""
    content = blobs.get(tx, row.evaluation)
    return Evaluation.from_bytes(content) if content else None


def _unit(dataset: Dataset | None) -> str:
    return dataset.panel.plan.target.unit if dataset else ""


@dataclass(frozen=True, kw_only=True)
class Results:
    """All that an experiment's report reads."""

    search: Search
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
    repeat_files: dict[str, bytes]
    """The user's modules, and the script that repeats the experiment."""

    @property
    def experiment(self) -> Experiment:
        return self.search.experiment

    @property
    def sign(self) -> int:
        """What turns a value into a cost."""
        return self.search.row.sign

    @property
    def samplers(self) -> list[str]:
        return self.search.samplers

    @property
    def best_study(self) -> dict[str, Any] | None:
        scored = [study for study in self.summary["studies"] if study["best_value"] is not None]
        return min(scored, key=lambda study: self.sign * study["best_value"], default=None)


def load_results(tx: Transaction, name: str) -> Results:
    row = catalog.get(tx, name)
    dataset = load_dataset(tx, row)
    search = load_search(tx, name, unit=_unit(dataset))
    trials = wide_trials(tx, name)
    further = search.experiment.search.also_minimize
    return Results(
        search=search,
        summary=status.summary(tx, name),
        trials=trials,
        objectives=_objectives(tx, name, trials, further) if further else None,
        distributions=trial_queries.distributions(tx, name),
        dataset=dataset,
        evaluation=load_evaluation(tx, row),
        forecaster=blobs.get(tx, row.forecaster),
        versions=json.loads(row.versions),
        repeat_files=sources.repeat_files(tx, row),
    )


def _objectives(
    tx: Transaction, experiment: str, trials: pd.DataFrame, names: list[str]
) -> pd.DataFrame:
    """The ``value`` and these further objectives, of the complete, feasible trials with all."""
    key = ["study", "number"]
    attributes = view(tx, "attributes", experiment).set_index(key)
    table = trials[["value"]].copy()
    for name in names:
        values = attributes.loc[attributes["name"] == name, "value"]
        if len(values):
            table[name] = trials[key].join(values, on=key)["value"]
        else:
            table[name] = trials.get(f"metric_{name}", math.nan)
    usable = (trials["state"] == "complete") & (trials["feasible"] == 1)
    return table[usable & (table.abs() < math.inf).all(axis=1)]
