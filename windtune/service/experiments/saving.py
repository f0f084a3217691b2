"""Writes a submitted experiment and its studies. It is all in the caller's one transaction."""

import hashlib
import json
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import optuna
from optuna_dashboard import save_note

from windtune.errors import InputError
from windtune.objectives.space import SearchSpace
from windtune.service.database import blobs, catalog
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import warm_start
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.libraries import library_versions
from windtune.service.scheduling import broken_workers, job_queue
from windtune.service.scheduling.scheduler import last_failures
from windtune.service.studies import optuna_rows, optuna_studies, optuna_tables

_AFTER_THE_SAMPLERS = 1_000_000  # a place that is beyond those of all the samplers' studies


@dataclass(frozen=True, kw_only=True)
class PreparedData:
    """A forecasting experiment's data, as it is stored."""

    content: bytes
    digest: str
    leaks: bool
    first_trial: dict[str, Any] | None
    """The settings that each study begins with, if any."""
    portfolio: list[dict[str, Any]]
    """Those that it tries next, unless it borrows from another experiment."""
    learner_spaces: dict[str, SearchSpace]
    """Those of the trees and of ridge, by the learner's name."""


def save(
    tx: Transaction, experiment: Experiment, data: PreparedData | None, *, refit: bool
) -> None:
    """Store or reopen an experiment. Call it in `Database.write_alone`.

    Args:
        data: None for an experiment with an objective of its own. Stored data is never replaced.
        refit: The forecaster's settings have changed, so it must be fitted again.

    Raises:
        InputError: Another program's study has a name that is needed.
    """
    optuna_tables.check(tx)
    name = experiment.name
    if catalog.find(tx, name) is None:
        _insert(tx, experiment, data)
    old = catalog.find(tx, name, lock=True)
    if _add_studies(tx, experiment, data) or refit:
        tx.run("UPDATE wt_catalog SET fitted_results = NULL WHERE name = :name", name=name)
        job_queue.drop(tx, name)
    if old and old.state == "failed":  # the cause may have been mended
        sql = f"""SELECT t.trial_id FROM {catalog.ALL_TRIALS}
            WHERE w.experiment = :name AND w.learner IS NOT NULL AND t.state = 'FAIL'"""
        for trial_id in (*last_failures(tx, name), *tx.column(sql, name=name)):
            optuna_rows.requeue_trial(tx, trial_id, state="FAIL")
    job_queue.reset_tries(tx, name)
    broken_workers.reinstate_teams(tx, name)
    tx.run(
        """UPDATE wt_catalog SET definition = :definition, revision = revision + 1,
        started = NULL, state = 'open', reason = NULL WHERE name = :name""",
        name=name,
        definition=json.dumps(experiment.tables()),
    )
    tx.run("DELETE FROM wt_studies WHERE experiment = :name AND learner IS NULL", name=name)
    rows = [
        {"name": study, "experiment": name, "place": place, "sampler": sampler, "repeat": repeat}
        | {"budget": experiment.budget(sampler)}
        for place, (study, sampler, repeat) in enumerate(experiment.studies())
    ]
    tx.insert("wt_studies", rows)
    # An older release's forecaster must not be fitted again only because it lacks these studies.
    if data and (experiment.version >= 3 or refit or _has_learner_studies(tx, name)):
        save_learner_studies(tx, experiment, data.learner_spaces)


def _has_learner_studies(tx: Transaction, name: str) -> bool:
    return any(study.learner for study in catalog.studies(tx, name))


def save_learner_studies(
    tx: Transaction, experiment: Experiment, spaces: Mapping[str, SearchSpace]
) -> None:
    """Make the studies of trees and ridge that are not there, and set the budgets of all.

    Each begins with its learner's usual settings. One that is no longer wanted keeps its trials.
    """
    catalog.find(tx, experiment.name, lock=True)
    owners = optuna_studies.owners(tx)
    sql = "UPDATE wt_studies SET budget = 0 WHERE experiment = :name AND learner IS NOT NULL"
    tx.run(sql, name=experiment.name)
    for place, (name, learner) in enumerate(experiment.learner_studies().items()):
        if (budget := min(experiment.tree_trials, spaces[learner].size)) == 1:
            continue
        if owners.get(name) != experiment.name:
            _free_name(tx, name, owners)
            # These trials forecast no quantiles, so the RMSE stands in for the pinball loss.
            metric = "rmse" if experiment.metric == "pinball" else experiment.metric
            study = _draft(name, experiment, metric)
            study.enqueue_trial(spaces[learner].first_trial())
            save_note(study, f"This study tunes **{learner}** for the experiment's forecaster.")
            study.set_user_attr("learner", learner)
            optuna_studies.insert(tx, study)
        tx.run("DELETE FROM wt_studies WHERE name = :study", study=name)
        row = {"name": name, "experiment": experiment.name, "place": _AFTER_THE_SAMPLERS + place}
        row |= {"sampler": "auto", "repeat": 0, "budget": budget, "learner": learner}
        tx.insert("wt_studies", [row])


def _free_name(tx: Transaction, name: str, owners: Mapping[str, object]) -> None:
    """Remove a study of this name that another program has made and never used."""
    if name in owners:
        if optuna_studies.has_run(tx, name):
            raise InputError(f"Another program's study is called {name!r}. Choose another --name.")
        optuna_studies.delete(tx, name)


def _insert(tx: Transaction, experiment: Experiment, data: PreparedData | None) -> None:
    # The key is the content's hash, so experiments on the same data share one copy.
    key = data and blobs.put(tx, hashlib.sha256(data.content).hexdigest(), data.content)
    tx.run(
        """INSERT INTO wt_catalog (name, definition, revision, objective, metric, direction,
        leaks, data_hash, data, versions, state, created) VALUES (:name, '', 0, :objective,
        :metric, :direction, :leaks, :data_hash, :data, :versions, 'open', {now})""",
        name=experiment.name,
        objective=experiment.objective,
        metric=_metric(experiment),
        direction=experiment.goal,
        leaks=int(bool(data and data.leaks)),
        data_hash=data and data.digest,
        data=key,
        versions=json.dumps(library_versions()),
    )


def _add_studies(tx: Transaction, experiment: Experiment, data: PreparedData | None) -> bool:
    """Make the studies that are not there; true if there were any."""
    owners = optuna_studies.owners(tx)
    wanted = [study for study in experiment.studies() if owners.get(study[0]) != experiment.name]
    borrowed = warm_start.settings_for(tx, experiment, data.portfolio if data else [])
    text = experiment.to_toml()
    fence = "`" * (3 + max(map(len, re.findall("`+", text)), default=0))  # so that it stays text
    leaks = "**The split is shuffled: these scores leak.**\n\n" if data and data.leaks else ""
    for name, sampler, repeat in wanted:
        _free_name(tx, name, owners)
        study = _draft(name, experiment, _metric(experiment))
        if data and data.first_trial is not None and sampler != "grid":
            study.enqueue_trial(data.first_trial)
        if borrowed:
            study.set_user_attr(warm_start.ATTRIBUTE, borrowed)
        about = f"The sampler **{sampler}**, repeat {repeat}, of this windtune experiment:"
        save_note(study, f"{leaks}{about}\n\n{fence}toml\n{text}{fence}\n")
        study.set_user_attr("sampler", sampler)
        study.set_user_attr("repeat", repeat)
        optuna_studies.insert(tx, study)
    return bool(wanted)


def _draft(name: str, experiment: Experiment, metric: str) -> optuna.Study:
    """An empty study in memory."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(study_name=name, direction=experiment.goal)
    optuna.logging.set_verbosity(verbosity)
    with warnings.catch_warnings(action="ignore"):
        study.set_metric_names([metric])
    study.set_user_attr("experiment", experiment.name)
    return study


def _metric(experiment: Experiment) -> str:
    return experiment.metric if experiment.data else "value"
