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
from windtune.service.scheduling import study_time
from windtune.service.studies import optuna_rows

_MAX_TRIALS_LOOKED_AT = 1000  # for distinct settings; the rest are too poor to matter
_MAX_OF_A_KIND = 50  # among which a blend is chosen; more would only follow the validation's noise
_MODELS = f"""{catalog.TRIALS} JOIN trial_values v ON v.trial_id = t.trial_id
    JOIN trial_system_attributes a ON a.trial_id = t.trial_id
    JOIN wt_models m ON a.key = 'artifacts:' || m.artifact AND m.experiment = w.experiment
    JOIN wt_catalog e ON e.name = w.experiment AND e.data_hash = m.data_hash
    WHERE w.experiment = :name AND t.state = 'COMPLETE' AND m.cost = :sign * v.value"""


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
        sql = "DELETE FROM trial_system_attributes WHERE trial_id = :trial AND key = :key"
        tx.run(sql, trial=trial_of.get(artifact), key=f"artifacts:{artifact}")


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
    found: list[BestTrial] = []
    for learner in dict.fromkeys(study.learner for study in catalog.studies(tx, experiment.name)):
        rows = tx.rows(
            f"""SELECT t.trial_id, w.repeat, v.value FROM {catalog.ALL_TRIALS}
            JOIN trial_values v ON v.trial_id = t.trial_id
            WHERE w.experiment = :name AND COALESCE(w.learner, '') = :learner
            AND t.state = 'COMPLETE' AND v.value IS NOT NULL
            ORDER BY :sign * v.value, t.trial_id NOT IN :kept, t.trial_id
            LIMIT {_MAX_TRIALS_LOOKED_AT}""",
            name=experiment.name,
            learner=learner or "",
            sign=experiment.sign,
            kept=[-1, *artifact_of],
        )
        own: list[BestTrial] = []
        for row in rows:
            params = optuna_rows.get_params(tx, row.trial_id)
            if all((params, row.repeat) != (other.params, other.repeat) for other in own):
                where = {"repeat": row.repeat, "artifact": artifact_of.get(row.trial_id)}
                own.append(BestTrial(params=params, value=row.value, learner=learner, **where))
            if len(own) == _MAX_OF_A_KIND:
                break
        found += own
    return found


def networks_tried(tx: Transaction, experiment: ExperimentRow) -> int:
    """How many of the samplers' trials have a result."""
    sql = f"""SELECT COUNT(*) FROM {catalog.TRIALS}
        WHERE w.experiment = :name AND t.state IN ('COMPLETE', 'PRUNED')"""
    return tx.value(sql, name=experiment.name)


def best_of_each_study(tx: Transaction, experiment: ExperimentRow) -> list[tuple[str, BestTrial]]:
    """Each study's sampler and best trial, in an order that is the same for every worker.

    A trial that ended after the study's budget of time does not count.
    """
    rows = tx.rows(
        f"""SELECT w.sampler, w.repeat, t.trial_id, v.value FROM {catalog.TRIALS}
        JOIN trial_values v ON v.trial_id = t.trial_id
        WHERE w.experiment = :name AND t.state = 'COMPLETE' AND v.value IS NOT NULL
        AND (w.name, t.number) NOT IN (SELECT study, number FROM windtune_best_so_far
            WHERE experiment = :name AND seconds > :seconds)
        ORDER BY :sign * v.value DESC, t.trial_id DESC""",
        seconds=study_time.limit(experiment),
        name=experiment.name,
        sign=experiment.sign,
    )
    best, found = {(row.repeat, row.sampler): row for row in rows}, []
    for (repeat, sampler), row in sorted(best.items()):
        params = optuna_rows.get_params(tx, row.trial_id)
        found.append(
            (sampler, BestTrial(params=params, repeat=repeat, value=row.value, artifact=None))
        )
    return found


def first_params(tx: Transaction, experiment: ExperimentRow) -> dict[str, Any] | None:
    """The parameters of the trial that the search began with, if it completed."""
    trial_id = tx.value(
        f"""SELECT t.trial_id FROM {catalog.TRIALS} WHERE w.experiment = :name AND t.number = 0
        AND t.state = 'COMPLETE' AND w.sampler <> 'grid' ORDER BY w.place LIMIT 1""",
        name=experiment.name,
    )
    return None if trial_id is None else optuna_rows.get_params(tx, trial_id)
