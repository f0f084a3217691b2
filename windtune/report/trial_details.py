"""All that is stored of one trial, and its model."""

from typing import Any

from windtune.errors import InputError, SearchFailed
from windtune.runtime.files import StrPath, write_atomically
from windtune.service.database import blobs, catalog
from windtune.service.database.connection import Database, log
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import results_folder
from windtune.service.studies import optuna_rows, optuna_studies, trial_queries
from windtune.service.workers import printed_output

_MODEL_FILE = "model.keras"


def read(tx: Transaction, study: str, number: int) -> dict[str, Any]:
    """What `windtune.trial` returns."""
    trial_id = trial_queries.trial_id_of(tx, study, number)
    details = trial_queries.details(tx, trial_id)
    traceback = details["attributes"].pop("traceback", None)
    return {
        **details,
        "leaks": bool(catalog.get(tx, details["experiment"]).leaks),
        "output": optuna_rows.get_attribute(tx, trial_id, "system", printed_output.ATTRIBUTE, ""),
        "traceback": traceback and str(traceback),
    }


def write_model(db: Database, trial: dict[str, Any], out: StrPath) -> dict[str, Any]:
    """Write the network of a trial that `read` returned, and say where it is."""
    experiment = db.read(lambda tx: catalog.get(tx, trial["experiment"]))
    if experiment.objective is not None:
        raise InputError(
            f"{experiment.name} has an objective of its own, so its trials have no model to write. "
            "Leave out --out."
        )
    studies = db.read(lambda tx: optuna_studies.of_experiment(tx, experiment.name))
    if any(study.learner for study in studies if study.name == trial["study"]):
        raise InputError(
            f"{trial['study']} trains no network, so it has no model. Leave out --out."
        )
    if trial["state"] in ("waiting", "running"):
        raise InputError(
            f"Trial {trial['number']} is still {trial['state']}, and has no model yet."
        )
    results_folder.checked_folder(out, trial["study"], [_MODEL_FILE])  # before any training
    kept = db.read(lambda tx: _kept_model(tx, trial))
    content = kept or _trained_again(db, experiment, trial)
    owner = results_folder.Owner(trial["study"], f"{experiment.created:.3f}/{trial['number']}")
    file = results_folder.claim(out, owner, [_MODEL_FILE]) / _MODEL_FILE
    write_atomically(file, content)
    return {"model": str(file), "retrained": kept is None}


def _kept_model(tx: Transaction, trial: dict[str, Any]) -> bytes | None:
    from windtune.service.workers import kept_models

    trial_id = trial_queries.trial_id_of(tx, trial["study"], trial["number"])
    artifact = trial_queries.kept_model(tx, trial_id)
    return kept_models.load(tx, artifact) if artifact else None


def _trained_again(db: Database, row: catalog.ExperimentRow, trial: dict[str, Any]) -> bytes:
    from optuna.trial import FixedTrial

    from windtune.data import dataset_file
    from windtune.objectives.objective import ForecastObjective
    from windtune.service.experiments.definition import Experiment

    log.info("The trial's model was not kept, so it is trained again.")
    experiment = Experiment.stored(row)
    data = db.read(lambda tx: blobs.get(tx, row.data))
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
