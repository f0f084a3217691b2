"""optuna-dashboard's application, made anew whenever what it has cached is no longer true.

It assumes that a finished trial never changes, and that a study's id is never used again. But a
failed trial may go back in the queue, a failover may lose trials, and SQLite reuses ids.
"""

import threading
import uuid
from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIEnvironment

import optuna_dashboard
from optuna_dashboard import _importance

from windtune.service.database.blobs import ArtifactStore
from windtune.service.database.connection import Database
from windtune.service.database.transaction import Transaction

_FIRST_TRIALS = 20  # their start times tell two studies apart, even if a few are still running


class DashboardApp:
    """A WSGI application. Call `refresh` before each request that reads the database.

    Attributes:
        generation: Changes whenever the caches are dropped, so that open pages can drop theirs.
    """

    def __init__(self, db: Database) -> None:
        self._db = db
        self._lock = threading.Lock()
        self._storage = db.with_optuna(lambda storage: storage)
        self._facts: set[tuple[object, ...]] = set()
        self._start_anew()

    def __call__(self, request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        return self._app(request, respond)

    def refresh(self) -> None:
        """Drop the caches if they are stale.

        Raises:
            InputError: The database cannot be read.
        """
        with self._lock:
            facts = self._db.read(_lasting_facts)
            if not self._facts <= facts or self._outages != self._db.outages:
                self._start_anew()
            self._facts = facts

    def _start_anew(self) -> None:
        self._app = optuna_dashboard.wsgi(self._storage, ArtifactStore(self._db))
        getattr(_importance, "param_importance_cache", {}).clear()  # all applications share it
        self._outages = self._db.outages
        self.generation = uuid.uuid4().hex


def _lasting_facts(tx: Transaction) -> set[tuple[object, ...]]:
    """Rows that the dashboard takes to be permanent. As long as it is right, they only grow."""
    studies = tx.rows(
        """SELECT s.study_id, study_name, direction FROM studies s
        JOIN study_directions d ON d.study_id = s.study_id"""
    )
    trials = tx.rows(
        f"""SELECT trial_id, datetime_start FROM trials
        WHERE state = 'FAIL' OR state IN ('COMPLETE', 'PRUNED') AND number < {_FIRST_TRIALS}"""
    )
    return {tuple(row) for row in (*studies, *trials)}
