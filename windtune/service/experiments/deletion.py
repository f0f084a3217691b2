"""Removes an experiment and all that it stored."""

from windtune.service.database import blobs, catalog
from windtune.service.database.connection import Database
from windtune.service.database.transaction import Transaction
from windtune.service.scheduling import job_queue, leases
from windtune.service.studies import optuna_studies

_TABLES = (
    "wt_fingerprints",
    "wt_sources",
    "wt_model_tests",
    "wt_models",
    "wt_memo",
    "wt_forecasts",
    "wt_scores",
    "wt_winners",
    "wt_failures",
    "wt_studies",
)


def delete(name: str, *, storage: str | None = None) -> None:
    """Remove an experiment with its studies, data, models and forecaster.

    Data that another experiment shares stays, and so do results folders. It is safe while workers
    run: they discard their work on it, and continue with other experiments.

    Args:
        name: The experiment.
        storage: The database's URL. The default is ``WINDTUNE_STORAGE``, or else ``windtune.db``.

    Raises:
        InputError: There is no such experiment, or the database cannot be used.

    >>> delete("sphere")
    >>> status()
    {'experiments': []}
    """
    with Database(storage) as db:
        db.read(lambda tx: catalog.get(tx, name))
        db.write_alone(lambda tx: _delete(tx, name))


def _delete(tx: Transaction, name: str) -> None:
    leases.release_all(tx, name)  # leases before the experiment, as workers lock them
    if (experiment := catalog.find(tx, name, lock=True)) is None:
        return
    leases.release_all(tx, name)  # those that were taken meanwhile
    job_queue.drop(tx, name)
    keys = {experiment.data, experiment.forecaster, experiment.evaluation}
    keys |= set(tx.column("SELECT artifact FROM wt_models WHERE experiment = :name", name=name))
    keys |= set(tx.column("SELECT content FROM wt_forecasts WHERE experiment = :name", name=name))
    owners = optuna_studies.owners(tx)
    for study in optuna_studies.of_experiment(tx, name, lock=True):
        if owners[study.name] == name:
            keys |= optuna_studies.artifacts(tx, study.name)
            optuna_studies.delete(tx, study.name)
    for table in _TABLES:
        tx.run(f"DELETE FROM {table} WHERE experiment = :name", name=name)
    tx.run("DELETE FROM wt_catalog WHERE name = :name", name=name)
    for key in keys - _keys_in_use(tx):
        blobs.remove(tx, key)


def _keys_in_use(tx: Transaction) -> set[str]:
    """Other experiments' data, and the files of other studies, such as a renamed copy."""
    data = tx.column("SELECT data FROM wt_catalog WHERE data IS NOT NULL")
    return {*data, *optuna_studies.all_artifacts(tx)}
