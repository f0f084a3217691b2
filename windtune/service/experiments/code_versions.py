"""The versions of the code that results depend on: the libraries' and the users' own.

The values of two versions of the users' code must not stand side by side. So the first process to
load it records its `fingerprints`. From then on another version is refused, in a worker as in a
submission, until a submission releases the recorded one.
"""

from collections.abc import Mapping
from importlib import metadata

from windtune.errors import InputError
from windtune.service.database import catalog
from windtune.service.database.transaction import Transaction
from windtune.service.experiments.definition import Experiment
from windtune.service.scheduling import job_queue
from windtune.service.studies.trial_queries import TRIALS

_LIBRARIES = (
    "windtune",
    "optuna",
    "tensorflow",
    "keras",
    "numpy",
    "pandas",
    "scikit-learn",
    "lightgbm",
    "numba",
)


def library_versions() -> dict[str, str]:
    """Each library's installed version, or ``unknown``. None of them is imported."""
    versions = {}
    for library in _LIBRARIES:
        try:
            versions[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            versions[library] = "unknown"
    return versions


def record(tx: Transaction, name: str, fingerprints: Mapping[str, str]) -> None:
    """Record the fingerprints that this process has for an experiment's code, by reference.

    Raises:
        InputError: The experiment has been using another version.
    """
    if catalog.find(tx, name, lock=True) is None:
        return
    recorded = _recorded(tx, name)
    for code, fingerprint in fingerprints.items():
        if code not in recorded:
            row = {"experiment": name, "code": code, "fingerprint": fingerprint}
            tx.insert("wt_fingerprints", [row])
        elif recorded[code] != fingerprint:
            raise InputError(
                f"The code of {code} is another version than the one that {name} has used, so new "
                "trials could not be compared with its earlier ones. Choose another --name, or go "
                "back to that version. If the change has no bearing on the trials' values, run or "
                "submit the experiment once with --accept-code."
            )


def release(tx: Transaction, experiment: Experiment, *, accept_code: bool) -> None:
    """Let another version take the place of code that has given no value yet, as after a bug.

    With ``accept_code``, let it take the place of any.
    """
    name = experiment.name
    search = experiment.search
    catalog.find(tx, name, lock=True)
    sql = f"""SELECT DISTINCT sampler FROM {TRIALS} t
        WHERE experiment = :name AND state IN ('COMPLETE', 'PRUNED', 'RUNNING')"""
    with_values = {search.name_of(label) for label in tx.column(sql, name=name)}
    samplers = {search.name_of(label) for label in search.labels}
    recorded = _recorded(tx, name)
    for code in recorded:
        # A sampler bears only on its own studies, and all other code on every study.
        has_values = code in with_values if code in samplers else bool(with_values)
        if accept_code or not has_values:
            sql = "DELETE FROM wt_fingerprints WHERE experiment = :name AND code = :code"
            tx.run(sql, name=name, code=code)
    if accept_code and recorded.keys() - samplers:
        _forget_trainings(tx, name)


def _recorded(tx: Transaction, name: str) -> dict[str, str]:
    sql = "SELECT code, fingerprint FROM wt_fingerprints WHERE experiment = :name"
    return {row.code: row.fingerprint for row in tx.rows(sql, name=name)}


def _forget_trainings(tx: Transaction, name: str) -> None:
    """Nothing that the old code trained may be recalled, or loaded into the new code's model."""
    tx.run("DELETE FROM wt_memo WHERE experiment = :name", name=name)
    tx.run("UPDATE wt_models SET data_hash = NULL WHERE experiment = :name", name=name)
    job_queue.drop(tx, name)
