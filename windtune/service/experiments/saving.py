"""Writes a submitted experiment and its studies. It is all in the caller's one transaction."""

import hashlib
import json
import re
import string
import warnings
from collections.abc import Mapping

import optuna
from optuna_dashboard import save_note

from windtune.data.dataset import Dataset
from windtune.errors import InputError
from windtune.objectives.space import SearchSpace
from windtune.service.database import blobs, catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import warm_start
from windtune.service.experiments.code_versions import library_versions
from windtune.service.experiments.definition import Experiment
from windtune.service.scheduling import broken_workers, job_queue
from windtune.service.studies import optuna_rows, optuna_studies, optuna_tables, trial_queries

_AFTER_THE_SAMPLERS = 1_000_000  # a place that is beyond those of all the samplers' studies


def save(
    tx: Transaction,
    experiment: Experiment,
    given_keys: list[str],
    dataset: Dataset | None,
    content: bytes,
) -> None:
    """Store or reopen an experiment. Call it in `Database.write_alone`.

    Args:
        given_keys: The keys that the user has set. The others hold defaults.
        dataset: None for an experiment with an objective of its own.
        content: The data set as bytes. Stored data is never replaced.

    Raises:
        InputError: Another program's study has a name that is needed.
    """
    optuna_tables.check(tx)
    name = experiment.name
    row = catalog.find(tx, name, lock=True)
    if row is None:
        _insert(tx, experiment, dataset, content)
    has_new_studies = _add_studies(tx, experiment, dataset)
    needs_new_fit = row is None or has_new_studies or _has_another_forecaster(row, experiment)
    if needs_new_fit:
        tx.run("UPDATE wt_catalog SET fitted_results = NULL WHERE name = :name", name=name)
        job_queue.drop(tx, name)
    if row and row.state == "failed":  # the cause may have been mended
        _requeue_failures(tx, name)
    job_queue.reset_tries(tx, name)
    broken_workers.reinstate_teams(tx, name)
    tx.run(
        """UPDATE wt_catalog SET definition = :definition, given_keys = :given_keys,
        revision = revision + 1, started = NULL, state = 'open', reason = NULL
        WHERE name = :name""",
        name=name,
        definition=json.dumps(experiment.tables()),
        given_keys=json.dumps(given_keys),
    )
    _save_budgets(tx, experiment)
    # A finished experiment with nothing new to do keeps its forecaster as it is.
    has_more_trials = row and row.tables["search"]["trials"] < experiment.search.trials
    is_unfinished = row and row.state != "finished"
    if dataset and (needs_new_fit or has_more_trials or is_unfinished):
        _save_learner_studies(tx, experiment, experiment.learner_spaces(dataset))


def _has_another_forecaster(row: ExperimentRow, experiment: Experiment) -> bool:
    """Whether the tables that only the final fit reads have changed."""
    before = Experiment.stored(row).tables()
    after = experiment.tables()
    return any(before.get(table) != after.get(table) for table in ("forecaster", "ablations"))


def _requeue_failures(tx: Transaction, name: str) -> None:
    """The samplers' trials that ended the experiment, and all failed ones of trees and ridge."""
    sql = f"""SELECT trial_id FROM {trial_queries.TRIALS} t
        WHERE experiment = :name AND learner IS NOT NULL AND state = 'FAIL'"""
    for trial_id in (*trial_queries.last_failures(tx, name), *tx.column(sql, name=name)):
        optuna_rows.requeue_trial(tx, trial_id, state="FAIL")


def _save_budgets(tx: Transaction, experiment: Experiment) -> None:
    sql = "DELETE FROM wt_studies WHERE experiment = :name AND learner IS NULL"
    tx.run(sql, name=experiment.name)
    rows = [
        {
            "name": study,
            "experiment": experiment.name,
            "place": place,
            "sampler": label,
            "repeat": repeat,
            "budget": experiment.budget(label),
        }
        for place, (study, label, repeat) in enumerate(experiment.studies())
    ]
    tx.insert("wt_studies", rows)


def _save_learner_studies(
    tx: Transaction, experiment: Experiment, spaces: Mapping[str, SearchSpace]
) -> None:
    """Make the studies of trees and ridge that are not there, and set the budgets of all.

    Each begins with its learner's default settings. One that is no longer wanted keeps its trials.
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
        row = {
            "name": name,
            "experiment": experiment.name,
            "place": _AFTER_THE_SAMPLERS + place,
            "sampler": "auto",
            "repeat": 0,
            "budget": budget,
            "learner": learner,
        }
        tx.insert("wt_studies", [row])


def _free_name(tx: Transaction, name: str, owners: Mapping[str, object]) -> None:
    """Remove a study of this name that another program has made and never used."""
    if name in owners:
        if optuna_studies.has_run(tx, name):
            raise InputError(f"Another program's study is called {name!r}. Choose another --name.")
        optuna_studies.delete(tx, name)


def _insert(
    tx: Transaction, experiment: Experiment, dataset: Dataset | None, content: bytes
) -> None:
    # The key is the content's hash, so experiments on the same data share one copy.
    key = dataset and blobs.put(tx, hashlib.sha256(content).hexdigest(), content)
    tx.run(
        """INSERT INTO wt_catalog (name, definition, revision, objective, metric, direction,
        leaks, data_hash, data, versions, state, created) VALUES (:name, '', 0, :objective,
        :metric, :direction, :leaks, :data_hash, :data, :versions, 'open', {now})""",
        name=experiment.name,
        objective=experiment.objective,
        metric=_metric(experiment),
        direction=experiment.goal,
        leaks=int(bool(dataset and dataset.leaks)),
        data_hash=dataset and dataset.digest,
        data=key,
        versions=json.dumps(library_versions()),
    )


def _add_studies(tx: Transaction, experiment: Experiment, dataset: Dataset | None) -> bool:
    """Make the studies that are not there; true if there were any."""
    owners = optuna_studies.owners(tx)
    wanted = [study for study in experiment.studies() if owners.get(study[0]) != experiment.name]
    if not wanted:
        return False
    first_trial = None
    if dataset and experiment.begins_with_usual_settings:
        first_trial = dict(experiment.first_trial(dataset))
    next_trials = warm_start.settings_for(tx, experiment, dataset)
    definition = _as_code(experiment.to_toml())
    leaks = "**These scores leak. The report says why.**\n\n" if dataset and dataset.leaks else ""
    for name, label, repeat in wanted:
        _free_name(tx, name, owners)
        study = _draft(name, experiment, _metric(experiment))
        if first_trial is not None and experiment.search.name_of(label) != "grid":
            study.enqueue_trial(first_trial)
        if next_trials:
            study.set_user_attr(warm_start.ATTRIBUTE, next_trials)
        shown = re.sub(f"([{re.escape(string.punctuation)}])", r"\\\1", label)  # not as Markdown
        about = f"The sampler **{shown}**, repeat {repeat}, of this windtune experiment:"
        save_note(study, f"{leaks}{about}\n\n{definition}")
        study.set_user_attr("sampler", label)
        study.set_user_attr("repeat", repeat)
        optuna_studies.insert(tx, study)
    return True


def _as_code(toml: str) -> str:
    """A block of Markdown, with a fence that nothing in the text can close."""
    fence = "`" * (3 + max(map(len, re.findall("`+", toml)), default=0))
    return f"{fence}toml\n{toml}{fence}\n"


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
