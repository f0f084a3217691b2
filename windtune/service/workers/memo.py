"""Past trainings in the database, so that no sampler repeats another's."""

import json
from typing import TYPE_CHECKING

from windtune.service.database.connection import Database
from windtune.service.database.transaction import Transaction
from windtune.service.scheduling.leases import Lease

if TYPE_CHECKING:
    from windtune.objectives.objective import Record


class StoredMemo:
    """The trainings of one repeat of an experiment, as JSON records by their settings."""

    def __init__(self, db: Database, lease: Lease, experiment: str, repeat: int) -> None:
        self._db, self._lease = db, lease
        self._where = {"experiment": experiment, "repeat": repeat}

    def get(self, key: str) -> "Record | None":
        sql = """SELECT record FROM wt_memo
            WHERE experiment = :experiment AND repeat = :repeat AND key = :key"""
        text = self._db.read(lambda tx: tx.value(sql, key=key, **self._where))
        return text and json.loads(text)

    def put(self, key: str, record: "Record") -> None:
        def write(tx: Transaction) -> None:
            self._lease.confirm(tx)  # the name may be another experiment's by now
            sql = """INSERT INTO wt_memo VALUES (:experiment, :repeat, :key, :record)
                ON CONFLICT (experiment, repeat, key) DO UPDATE SET record = excluded.record"""
            tx.run(sql, key=key, record=json.dumps(record), **self._where)

        self._db.write(write)
