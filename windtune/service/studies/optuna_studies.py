"""Whole studies in Optuna's own tables, made and deleted inside our transactions.

Optuna's storage commits each call on its own, so a kill would leave half an experiment.
"""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from windtune.service.database import catalog
from windtune.service.database.catalog import StudyRow
from windtune.service.database.transaction import Transaction
from windtune.service.studies import optuna_rows

if TYPE_CHECKING:
    import optuna

_TRIAL_TABLES = (
    "trial_params",
    "trial_values",
    "trial_intermediate_values",
    "trial_user_attributes",
    "trial_system_attributes",
    "trial_heartbeats",
    "trials",
)
_STUDY_TABLES = ("study_directions", "study_user_attributes", "study_system_attributes", "studies")
_STUDY_ID = "SELECT study_id FROM studies WHERE study_name = :name"


def of_experiment(tx: Transaction, experiment: str, *, lock: bool = False) -> list[StudyRow]:
    """The experiment's studies that still exist: the samplers', then the learners'."""
    sql = f"""SELECT w.name, sampler, repeat, budget, study_id, learner FROM wt_studies w
        JOIN studies s ON s.study_name = w.name WHERE w.experiment = :name
        ORDER BY w.place {"{lock}" if lock else ""}"""
    return [StudyRow(**row._mapping) for row in tx.rows(sql, name=experiment)]


def experiment_of(tx: Transaction, study_id: int) -> str | None:
    """The name of the experiment that a study belongs to, if any."""
    sql = """SELECT w.experiment FROM wt_studies w JOIN studies s ON s.study_name = w.name
        WHERE s.study_id = :study"""
    return tx.value(sql, study=study_id)


def lost_studies_note(tx: Transaction, experiment: str) -> str | None:
    """What to tell the user if a study was deleted or renamed, as other programs can."""
    sql = """SELECT name FROM wt_studies WHERE experiment = :name AND learner IS NULL
        AND name NOT IN (SELECT study_name FROM studies) ORDER BY place"""
    lost = tx.column(sql, name=experiment)
    if not lost:
        return None
    others = f", as were {len(lost) - 1} more" if len(lost) > 1 else ""
    return (
        f"The study {lost[0]} was deleted or renamed{others}. Submit the experiment again to run "
        "it anew, or remove the rest with `windtune delete`."
    )


def end_study(tx: Transaction, experiment: str, study: StudyRow) -> None:
    """Lower a study's budget to the trials that it has started. A submission raises it again."""
    catalog.find(tx, experiment, lock=True)
    sql = """UPDATE wt_studies SET budget = (SELECT COUNT(*) FROM trials
        WHERE study_id = :id AND state <> 'WAITING') WHERE name = :study"""
    tx.run(sql, id=study.study_id, study=study.name)


def owners(tx: Transaction) -> dict[str, object]:
    """Every study's name, and the experiment that it says it belongs to, or None."""
    rows = tx.rows(
        """SELECT study_name, value_json FROM studies s LEFT JOIN study_user_attributes a
        ON a.study_id = s.study_id AND a.key = 'experiment'"""
    )
    return {name: text and json.loads(text) for name, text in rows}


def has_run(tx: Transaction, name: str) -> bool:
    """Whether any trial of the study has started."""
    sql = f"SELECT 1 FROM trials WHERE study_id = ({_STUDY_ID}) AND state <> 'WAITING' LIMIT 1"
    return bool(tx.value(sql, name=name))


def insert(tx: Transaction, study: optuna.Study) -> None:
    """Copy a new study from memory, with its attributes and its waiting trials."""
    tx.insert("studies", [{"study_name": study.study_name}])
    key = {"study_id": tx.value(_STUDY_ID, name=study.study_name)}
    tx.insert("study_directions", [{**key, "direction": study.direction.name, "objective": 0}])
    system = study._storage.get_study_system_attrs(study._study_id)
    for kind, values in (("user", study.user_attrs), ("system", system)):
        rows = [{**key, "key": k, "value_json": json.dumps(v)} for k, v in values.items()]
        tx.insert(f"study_{kind}_attributes", rows)
    for trial in study.trials:
        optuna_rows.add_trial(tx, key["study_id"], trial)


def lock(tx: Transaction, study_id: int) -> None:
    """Wait until no other transaction adds trials to the study or changes its attributes."""
    tx.run("SELECT 1 FROM studies WHERE study_id = :study {lock}", study=study_id).close()


def attributes(tx: Transaction, study_id: int, kind: str) -> dict[str, Any]:
    """The ``user`` or ``system`` attributes, without the dashboard's figures, which are large."""
    sql = f"""SELECT key, value_json FROM study_{kind}_attributes
        WHERE study_id = :study AND key NOT LIKE 'dashboard:plot%'"""
    return {key: json.loads(text) for key, text in tx.rows(sql, study=study_id)}


def set_attribute(tx: Transaction, study_id: int, kind: str, key: str, value: object) -> None:
    """``kind`` is ``user`` or ``system``."""
    sql = f"""INSERT INTO study_{kind}_attributes (study_id, key, value_json)
        VALUES (:study, :key, :json)
        ON CONFLICT (study_id, key) DO UPDATE SET value_json = excluded.value_json"""
    tx.run(sql, study=study_id, key=key, json=json.dumps(value))


def artifacts(tx: Transaction, name: str) -> set[str]:
    """The keys of the files attached to the study and its trials, also through the dashboard."""
    keys = tx.column(
        f"""SELECT key FROM study_system_attributes WHERE study_id = ({_STUDY_ID})
        AND key LIKE '%artifacts:%' UNION SELECT key FROM trial_system_attributes a
        JOIN trials t ON t.trial_id = a.trial_id WHERE t.study_id = ({_STUDY_ID})
        AND key LIKE 'artifacts:%'""",
        name=name,
    )
    return {key.rpartition(":")[2] for key in keys}


def all_artifacts(tx: Transaction) -> set[str]:
    """The keys of the files attached to any study or trial in the database."""
    keys = tx.column(
        """SELECT key FROM trial_system_attributes WHERE key LIKE 'artifacts:%'
        UNION SELECT key FROM study_system_attributes WHERE key LIKE '%artifacts:%'"""
    )
    return {key.rpartition(":")[2] for key in keys}


def delete(tx: Transaction, name: str) -> None:
    """Remove a study and its trials."""
    study_id = tx.value(_STUDY_ID, name=name)
    trials = "SELECT trial_id FROM trials WHERE study_id = :study"
    for table in _TRIAL_TABLES:
        tx.run(f"DELETE FROM {table} WHERE trial_id IN ({trials})", study=study_id)
    for table in _STUDY_TABLES:
        tx.run(f"DELETE FROM {table} WHERE study_id = :study", study=study_id)
