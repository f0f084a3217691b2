"""All that is stored of one trial, and its model."""

import json
from pathlib import Path
from typing import Any

from windtune.errors import InputError, SearchFailed, unknown_name
from windtune.runtime.files import write_atomically
from windtune.service.database import blobs, catalog
from windtune.service.database.connection import Database, log
from windtune.service.database.transaction import Transaction
from windtune.service.studies import optuna_rows
from windtune.service.workers import printed_output


def read(tx: Transaction, study: str, number: int) -> dict[str, Any]:
    """What `windtune.trial` returns. Numbers that are not finite become None, as JSON needs."""
    trial_id = _trial_id(tx, study, number)
    # Not from the views, which leave out the studies of trees and ridge.
    row = tx.one(
        f"""SELECT w.experiment, w.name AS study, w.sampler, w.repeat, t.number, t.state, v.value
        FROM {catalog.ALL_TRIALS} LEFT JOIN trial_values v ON v.trial_id = t.trial_id
        WHERE t.trial_id = :id""",
        id=trial_id,
    )
    sql = """SELECT step, intermediate_value AS value FROM trial_intermediate_values
        WHERE trial_id = :id ORDER BY step"""
    curve = tx.rows(sql, id=trial_id)
    sql = "SELECT key, value_json FROM trial_user_attributes WHERE trial_id = :id ORDER BY key"
    attributes = {name: _finite(text) for name, text in tx.rows(sql, id=trial_id)}
    traceback = attributes.pop("traceback", None)
    return {
        **row._mapping,
        "state": "failed" if row.state == "FAIL" else row.state.lower(),
        "params": _finite(json.dumps(optuna_rows.get_params(tx, trial_id))),
        "curve": [dict(point._mapping) for point in curve],
        "attributes": attributes,
        "output": optuna_rows.get_attribute(tx, trial_id, "system", printed_output.ATTRIBUTE, ""),
        "traceback": traceback and str(traceback),
    }


def _finite(text: str) -> Any:
    return json.loads(text, parse_constant=lambda word: None)


def _trial_id(tx: Transaction, study: str, number: int) -> int:
    studies = tx.column("SELECT name FROM wt_studies ORDER BY experiment, place")
    if study not in studies:
        raise unknown_name("study", study, studies)
    sql = f"SELECT t.number, t.trial_id FROM {catalog.ALL_TRIALS} WHERE w.name = :study"
    ids = dict(map(tuple, tx.rows(sql, study=study)))
    if number not in ids:
        known = f"Its trials are 0 to {max(ids)}." if ids else "It has no trials yet."
        raise InputError(f"{study} has no trial {number}. {known}")
    return ids[number]


def write_model(db: Database, trial: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Write the network of a trial that `read` returned, and say where it is."""
    experiment = db.read(lambda tx: catalog.get(tx, trial["experiment"]))
    if experiment.objective is not None:
        raise InputError(
            f"{experiment.name} has an objective of its own, so its trials have no model to write. "
            "Leave out --out."
        )
    studies = db.read(lambda tx: catalog.studies(tx, experiment.name))
    if any(study.learner for study in studies if study.name == trial["study"]):
        raise InputError(
            f"{trial['study']} trains no network, so it has no model. Leave out --out."
        )
    if trial["state"] in ("waiting", "running"):
        raise InputError(
            f"Trial {trial['number']} is still {trial['state']}, and has no model yet."
        )
    kept = db.read(lambda tx: _kept_model(tx, _trial_id(tx, trial["study"], trial["number"])))
    file = folder / "model.keras"
    write_atomically(file, kept or _trained_again(db, experiment, trial))
    return {"model": str(file), "retrained": kept is None}


def _kept_model(tx: Transaction, trial_id: int) -> bytes | None:
    from windtune.service.workers import kept_models

    sql = """SELECT m.artifact FROM wt_models m JOIN trial_system_attributes a
        ON a.key = 'artifacts:' || m.artifact WHERE a.trial_id = :id"""
    artifact = tx.value(sql, id=trial_id)
    return artifact and kept_models.load(tx, artifact)


def _trained_again(db: Database, row: catalog.ExperimentRow, trial: dict[str, Any]) -> bytes:
    from optuna.trial import FixedTrial

    from windtune.data import dataset_file
    from windtune.objectives.objective import ForecastObjective
    from windtune.service.experiments.submission import stored_experiment

    log.info("The trial's model was not kept, so it is trained again.")
    experiment, data = stored_experiment(row), db.read(lambda tx: blobs.get(tx, row.data))
    if data is None:
        raise SearchFailed(f"The data of {row.name} is missing from the database.")
    objective = ForecastObjective(
        dataset_file.from_bytes(data), task=experiment, seed=experiment.seed(trial["repeat"])
    )
    try:
        value = objective(FixedTrial(trial["params"]))
    except InputError:
        raise
    except Exception as error:  # as a failed trial's own error may well come again
        raise SearchFailed(f"The training failed: {type(error).__name__}: {error}") from error
    log.info("Its validation %s is now %.5g.", row.metric, value)
    if (model := objective.last_model()) is None:
        raise InputError(f"Trial {trial['number']} trains no network, so it has no model.keras.")
    return model
