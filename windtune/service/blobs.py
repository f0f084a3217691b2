"""Prepared data, models and forecasters in the database, also as Optuna's artifacts."""

import io
from typing import BinaryIO

from windtune.errors import InputError
from windtune.service.database import Database, Transaction

_MOST_BYTES = 450 * 1024**2  # PostgreSQL takes 1 GB in a statement, at two characters a byte


def put(tx: Transaction, key: str, content: bytes) -> str:
    if len(content) > _MOST_BYTES:
        raise InputError(
            f"{len(content) >> 20} MB is more than the {_MOST_BYTES >> 20} MB that one item in the "
            "database may have. Use a longer step, a shorter period or fewer inputs."
        )
    sql = "INSERT INTO wt_blobs VALUES (:key, :content) ON CONFLICT (id) DO NOTHING"
    tx.run(sql, key=key, content=content)
    return key


def get(tx: Transaction, key: str | None) -> bytes | None:
    content = tx.value("SELECT content FROM wt_blobs WHERE id = :key", key=key)
    return None if content is None else bytes(content)


def remove(tx: Transaction, key: str | None) -> None:
    tx.run("DELETE FROM wt_blobs WHERE id = :key", key=key)


class ArtifactStore:
    """An ``optuna.artifacts`` store in the study's own database."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def open_reader(self, artifact_id: str) -> BinaryIO:
        from optuna.artifacts.exceptions import ArtifactNotFound

        content = self._db.read(lambda tx: get(tx, artifact_id))
        if content is None:
            raise ArtifactNotFound("Only the best few trials keep their models.")
        return io.BytesIO(content)

    def write(self, artifact_id: str, content_body: BinaryIO) -> None:
        content = content_body.read()
        self._db.write(lambda tx: put(tx, artifact_id, content))

    def remove(self, artifact_id: str) -> None:
        self._db.write(lambda tx: remove(tx, artifact_id))
