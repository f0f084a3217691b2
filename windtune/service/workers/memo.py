"""Past trainings in the database, so that no sampler repeats another's."""

import json
from typing import TYPE_CHECKING

from windtune.service.database import blobs
from windtune.service.database.connection import Database
from windtune.service.database.transaction import Transaction
from windtune.service.scheduling.leases import Lease

if TYPE_CHECKING:
    from windtune.objectives.objective import Record

_CONTENT = """SELECT content FROM wt_forecasts
    WHERE experiment = :experiment AND repeat = :repeat AND key = :key"""


class StoredMemo:
    """The trainings of one repeat of an experiment, as JSON records by their settings."""

    def __init__(self, db: Database, lease: Lease, experiment: str, repeat: int) -> None:
        self._db = db
        self._lease = lease
        self._where = {"experiment": experiment, "repeat": repeat}

    def get(self, key: str) -> "Record | None":
        sql = """SELECT record FROM wt_memo
            WHERE experiment = :experiment AND repeat = :repeat AND key = :key"""
        text = self._db.read(lambda tx: tx.value(sql, key=key, **self._where))
        return text and json.loads(text)

    def put(self, key: str, record: "Record", forecasts: bytes | None) -> None:
        """Store a training's record, and its out-of-fold forecasts if it ran to its end."""
        content = blobs.new_key(forecasts or b"")

        def write(tx: Transaction) -> None:
            if forecasts:
                blobs.put(tx, content, forecasts)
            self._lease.confirm(tx)  # the name may be another experiment's by now
            sql = """INSERT INTO wt_memo VALUES (:experiment, :repeat, :key, :record)
                ON CONFLICT (experiment, repeat, key) DO UPDATE SET record = excluded.record"""
            tx.run(sql, key=key, record=json.dumps(record), **self._where)
            if forecasts:
                sql = """INSERT INTO wt_forecasts VALUES (:experiment, :repeat, :key, :content)
                    ON CONFLICT (experiment, repeat, key) DO NOTHING"""
                tx.run(sql, key=key, content=content, **self._where)
                if tx.value(_CONTENT, key=key, **self._where) != content:  # another was sooner
                    blobs.remove(tx, content)

        self._db.write(write)


def stored_forecasts(db: Database, experiment: str, repeat: int, key: str) -> bytes | None:
    """The out-of-fold forecasts that `StoredMemo.put` was given for a training, if any."""
    where = {"experiment": experiment, "repeat": repeat, "key": key}
    return db.read(lambda tx: blobs.get(tx, tx.value(_CONTENT, **where)))
