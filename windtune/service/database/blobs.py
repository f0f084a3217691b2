"""Prepared data, models and forecasters in the database, also as Optuna's artifacts.

To and from PostgreSQL a large item travels in pieces. Each piece is a sign of life, so a slow link
is not taken for a paused worker, and the transfer can show progress and be interrupted. Pieces are
sent in base 64, which is a third shorter than the driver's hex.
"""

import base64
import hashlib
import io
import re
import time
import uuid
from collections.abc import Iterator
from typing import BinaryIO

from windtune.errors import InputError
from windtune.service.database.connection import Database, log
from windtune.service.database.errors import DatabaseFault
from windtune.service.database.transaction import Transaction

_MAX_BYTES = 900 * 1024**2  # a value holds 1 GB, in PostgreSQL and in SQLite
_PIECE_BYTES = 256 * 1024  # 3 s at 1 Mbit/s, well within the idle limit
_PROGRESS_SECONDS = 5  # quicker transfers say nothing


def new_key(content: bytes) -> str:
    """A key that nothing else has, and by which `get` can tell that ``content`` is unharmed."""
    return f"{uuid.uuid4().hex}-{hashlib.sha256(content).hexdigest()}"


def put(tx: Transaction, key: str, content: bytes) -> str:
    """Store ``content`` under ``key``, unless that is taken, and return ``key``.

    Call it before locking any row, since others would have to wait for the upload.
    """
    if len(content) > _MAX_BYTES:
        raise InputError(
            f"{len(content) >> 20} MB is more than the {_MAX_BYTES >> 20} MB that one item in the "
            "database may have. Use a longer step, a shorter period or fewer inputs."
        )
    if size(tx, key) is not None:
        return key
    if not tx.is_postgres or len(content) <= _PIECE_BYTES:
        tx.run("INSERT INTO wt_blobs VALUES (:key, :content)", key=key, content=content)
        return key
    pieces = []
    draft = uuid.uuid4().hex
    for start in _offsets("Uploading", len(content)):
        pieces.append(f"{draft}{start:010}")
        text = base64.b64encode(content[start : start + _PIECE_BYTES]).decode()
        sql = "INSERT INTO wt_blobs VALUES (:key, decode(:text, 'base64'))"
        tx.run(sql, key=pieces[-1], text=text)
    tx.run(
        """WITH pieces AS (DELETE FROM wt_blobs WHERE id IN :pieces RETURNING id, content)
        INSERT INTO wt_blobs SELECT :key, string_agg(content, '' ORDER BY id COLLATE "C")
        FROM pieces""",
        pieces=pieces,
        key=key,
    )
    return key


def get(tx: Transaction, key: str | None) -> bytes | None:
    """The content under ``key``, or None. Call it in `Database.read`, where it cannot vanish.

    Raises:
        DatabaseFault: ``key`` ends in a SHA-256, and it is not the content's.
    """
    content = _download(tx, key)
    checksum = re.search("[0-9a-f]{64}$", key or "")
    if content is not None and checksum and checksum[0] != hashlib.sha256(content).hexdigest():
        raise DatabaseFault(
            "The experiment's data or results are damaged in the database. Restore it from a "
            "backup, or delete the experiments on this data and submit them again."
        )
    return content


def _download(tx: Transaction, key: str | None) -> bytes | None:
    if not tx.is_postgres:
        return tx.value("SELECT content FROM wt_blobs WHERE id = :key", key=key)
    if (length := size(tx, key)) is None:
        return None
    sql = f"""SELECT encode(substr(content, :start + 1, {_PIECE_BYTES}), 'base64')
        FROM wt_blobs WHERE id = :key"""
    texts = (tx.value(sql, start=start, key=key) for start in _offsets("Downloading", length))
    return b"".join(map(base64.b64decode, texts))


def size(tx: Transaction, key: str | None) -> int | None:
    """The bytes under ``key``, or None if there is no such item."""
    return tx.value("SELECT length(content) FROM wt_blobs WHERE id = :key", key=key)


def remove(tx: Transaction, key: str | None) -> None:
    tx.run("DELETE FROM wt_blobs WHERE id = :key", key=key)


def _offsets(doing: str, length: int) -> Iterator[int]:
    """Where each piece starts. A slow transfer is reported as it goes."""
    said = time.monotonic()
    for start in range(0, length, _PIECE_BYTES):
        if time.monotonic() - said > _PROGRESS_SECONDS:
            log.info("%s: %.1f of %.1f MB.", doing, start / 1e6, length / 1e6)
            said = time.monotonic()
        yield start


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
