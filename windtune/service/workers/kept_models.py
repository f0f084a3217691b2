"""The models of an experiment's best trials, which the final fit starts from.

A model belongs to the trial that names its random key as an artifact, never to a trial id: SQLite
gives a deleted trial's id to the next one. It is used only if its data, its score and its checksum
are also as recorded. Otherwise its trial's settings are trained again.
"""

import hashlib
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import optuna

from windtune.service.database import blobs, catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.connection import Database, log
from windtune.service.database.transaction import Transaction
from windtune.service.experiments.definition import Experiment
from windtune.service.studies import optuna_rows, optuna_studies, trial_queries
from windtune.service.studies.trial_queries import TRIAL_ARTIFACTS, TRIALS

_MAX_TRIALS_LOOKED_AT = 1000  # for distinct settings; the rest are too poor to matter
_MAX_OF_A_KIND = 50  # among which a blend is chosen; more would only follow the validation's noise
_MODELS = f"""{TRIALS} t JOIN {TRIAL_ARTIFACTS} a ON a.trial_id = t.trial_id
    JOIN wt_models m ON m.artifact = a.artifact AND m.experiment = t.experiment
    JOIN wt_catalog e ON e.name = t.experiment AND e.data_hash = m.data_hash
    WHERE t.experiment = :name AND t.learner IS NULL AND t.state = 'COMPLETE' AND t.feasible
    AND m.cost = :sign * t.value"""


@dataclass(frozen=True, kw_only=True)
class BestTrial:
    """One of an experiment's best trials."""

    params: dict[str, Any]
    repeat: int
    value: float
    artifact: str | None
    """Its model's key, if it has a sound one."""
    learner: str | None = None
    """The trees or ridge that it tuned, if it trained no network."""


@dataclass(frozen=True, kw_only=True)
class NewModel:
    """A trial's model, on its way to being stored with that trial's result."""

    artifact: str
    content: bytes
    cost: float


class _Discard(blobs.ArtifactStore):
    """Lets Optuna note an artifact in its trial, while the content waits for the trial's result."""

    def write(self, artifact_id: str, content_body: BinaryIO) -> None:
        pass


def _sound(tx: Transaction, experiment: ExperimentRow) -> list[Any]:
    """The models that are tied to a trial of the experiment, the best first."""
    sql = f"SELECT m.artifact, m.cost, t.trial_id FROM {_MODELS} ORDER BY m.cost, t.trial_id"
    return tx.rows(sql, name=experiment.name, sign=experiment.sign)


def is_among_best(tx: Transaction, experiment: ExperimentRow, value: float, most: int) -> bool:
    """Whether a trial with this value would be one of the ``most`` that keep their models."""
    return sum(row.cost <= experiment.sign * value for row in _sound(tx, experiment)) < most


def attach(db: Database, trial: optuna.Trial, file_name: str) -> str:
    """Note a model in its trial, where the dashboard offers it, and return the key for it."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, file_name)
        file.touch()
        return optuna.artifacts.upload_artifact(
            artifact_store=_Discard(db), file_path=str(file), study_or_trial=trial
        )


def keep(
    tx: Transaction, experiment: ExperimentRow, trial_id: int, model: NewModel, most: int
) -> None:
    """Record an uploaded model, and drop all but the best ``most``."""
    catalog.find(tx, experiment.name, lock=True)
    row = {
        "artifact": model.artifact,
        "experiment": experiment.name,
        "trial_id": trial_id,
        "cost": model.cost,
        "data_hash": experiment.data_hash,
        "checksum": hashlib.sha256(model.content).hexdigest(),
    }
    if not tx.value("SELECT 1 FROM wt_models WHERE artifact = :key", key=model.artifact):
        tx.insert("wt_models", [row])  # else a commit went through, and its answer was lost
    trial_of = {row.artifact: row.trial_id for row in _sound(tx, experiment)}
    stored = tx.column("SELECT artifact FROM wt_models WHERE experiment = :n", n=experiment.name)
    for artifact in set(stored) - set(list(trial_of)[:most]):
        blobs.remove(tx, artifact)
        tx.run("DELETE FROM wt_models WHERE artifact = :artifact", artifact=artifact)
        if artifact in trial_of:
            optuna_rows.forget_artifact(tx, trial_of[artifact], artifact)


def load(tx: Transaction, artifact: str) -> bytes | None:
    """A model, or None if it is gone or damaged."""
    checksum = tx.value("SELECT checksum FROM wt_models WHERE artifact = :key", key=artifact)
    content = blobs.get(tx, artifact)
    if content is None or hashlib.sha256(content).hexdigest() != checksum:
        log.warning("A stored model is missing or damaged, so its settings are trained again.")
        return None
    return content


def best_trials(tx: Transaction, experiment: ExperimentRow) -> list[BestTrial]:
    """The best trials that differ in their settings or seed: the networks, then each learner's."""
    artifact_of = {row.trial_id: row.artifact for row in _sound(tx, experiment)}
    studies = optuna_studies.of_experiment(tx, experiment.name)
    found: list[BestTrial] = []
    for learner in dict.fromkeys(study.learner for study in studies):
        trials = trial_queries.best_first(tx, experiment.name, experiment.sign, learner=learner)
        # Among equals, one that has its model comes first.
        trials.sort(key=lambda t: (experiment.sign * t.value, t.trial_id not in artifact_of))
        distinct: list[BestTrial] = []
        for trial in trials[:_MAX_TRIALS_LOOKED_AT]:
            best = _with_params(tx, trial, artifact_of.get(trial.trial_id), learner)
            if all((best.params, best.repeat) != (seen.params, seen.repeat) for seen in distinct):
                distinct.append(best)
            if len(distinct) == _MAX_OF_A_KIND:
                break
        found += distinct
    return found


def _with_params(
    tx: Transaction, trial: trial_queries.ScoredTrial, artifact: str | None, learner: str | None
) -> BestTrial:
    return BestTrial(
        params=optuna_rows.get_params(tx, trial.trial_id),
        repeat=trial.repeat,
        value=trial.value,
        artifact=artifact,
        learner=learner,
    )


def networks_tried(tx: Transaction, experiment: ExperimentRow) -> int:
    """How many of the samplers' trials have a result."""
    sql = f"""SELECT COUNT(*) FROM {TRIALS} t
        WHERE experiment = :name AND learner IS NULL AND state IN ('COMPLETE', 'PRUNED')"""
    return tx.value(sql, name=experiment.name)


def best_of_each_study(tx: Transaction, experiment: ExperimentRow) -> list[tuple[str, BestTrial]]:
    """Each study's sampler and best trial, in an order that is the same for every worker.

    A trial that ended after the study's budget of time does not count.
    """
    sql = """SELECT study, number FROM windtune_best_so_far
        WHERE experiment = :name AND seconds > :seconds"""
    rows = tx.rows(sql, name=experiment.name, seconds=experiment.limits.study_seconds)
    too_late = {(row.study, row.number) for row in rows}
    best: dict[tuple[int, str], trial_queries.ScoredTrial] = {}
    for trial in trial_queries.best_first(tx, experiment.name, experiment.sign):
        if (trial.study, trial.number) not in too_late:
            best.setdefault((trial.repeat, trial.sampler), trial)
    return [(best[key].sampler, _with_params(tx, best[key], None, None)) for key in sorted(best)]


def first_params(tx: Transaction, experiment: ExperimentRow) -> dict[str, Any] | None:
    """The parameters of the trial that the search began with, if it completed."""
    search = Experiment.stored(experiment).search
    sql = f"""SELECT trial_id, sampler FROM {TRIALS} t WHERE experiment = :name
        AND learner IS NULL AND number = 0 AND state = 'COMPLETE' ORDER BY place"""
    for trial_id, label in tx.rows(sql, name=experiment.name):
        if search.name_of(label) != "grid":  # which begins in a corner
            return optuna_rows.get_params(tx, trial_id)
    return None
