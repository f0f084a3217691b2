"""Keeps two versions of the users' code from feeding one experiment unnoticed.

The first process to load the code after a submission records its checksum. From then on, a worker
with another version is refused. A new submission accepts a new version, with a warning.
"""

from collections.abc import Mapping

from windtune.errors import InputError
from windtune.runtime import user_code
from windtune.service.database import catalog
from windtune.service.database.transaction import Transaction
from windtune.service.scheduling import job_queue


def record(tx: Transaction, name: str, digests: Mapping[str, str]) -> list[str]:
    """Record the checksums that this process has for an experiment's code, and return warnings.

    Raises:
        InputError: The experiment has been using another version since it was last submitted.
    """
    experiment = catalog.find(tx, name, lock=True)
    if experiment is None:
        return []
    sql = "SELECT code, digest, revision FROM wt_code WHERE experiment = :name"
    stored, warnings = {row.code: row for row in tx.rows(sql, name=name)}, []
    for code, digest in digests.items():
        old = stored.get(code)
        if old and old.digest != digest:
            change = f"{code} is version {digest} here, and {name} has used version {old.digest}."
            if old.revision == experiment.revision:
                remedy = "Give every worker the same code, or submit it again to accept this one."
                # Release 2.0 let any version of an objective join, so that draws only a warning.
                if user_code.module_of(experiment.objective or "") != code:
                    raise InputError(f"{change} {remedy}")
                warnings.append(f"{change} Their values may not be comparable. {remedy}")
                continue
            _forget_trainings(tx, name)
            warnings.append(
                f"{change} Earlier trials keep their values. If the change bears on those, choose "
                "another --name."
            )
        tx.run(
            """INSERT INTO wt_code VALUES (:name, :code, :digest, :revision)
            ON CONFLICT (experiment, code)
            DO UPDATE SET digest = excluded.digest, revision = excluded.revision""",
            name=name,
            code=code,
            digest=digest,
            revision=experiment.revision,
        )
    return warnings


def _forget_trainings(tx: Transaction, name: str) -> None:
    """Nothing that the old code trained may be recalled, or loaded into the new code's model."""
    tx.run("DELETE FROM wt_memo WHERE experiment = :name", name=name)
    tx.run("UPDATE wt_models SET data_hash = NULL WHERE experiment = :name", name=name)
    job_queue.drop(tx, name)
