"""Connections and transactions. Each unit of work is a function, so that it can be tried again.

Nothing that the code relies on outlives a transaction: no session lock and no session setting. That
is what a pooler in transaction mode needs.
"""

from __future__ import annotations

import contextlib
import importlib
import logging
import sqlite3
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import sqlalchemy
import tenacity

from windtune.errors import InputError
from windtune.service.database import errors, schema, stalls, urls
from windtune.service.database.errors import (
    DatabaseFault,
    Locked,
    NoDatabase,
    ReadOnly,
    Unreachable,
)
from windtune.service.database.transaction import Transaction

if TYPE_CHECKING:
    from optuna.storages import RDBStorage

T = TypeVar("T")
log = logging.getLogger("windtune")

OLDEST_SQLITE = (3, 25)  # the views need its window functions
_EXCLUSIVE_LOCK = 0x77696E64  # "wind": the advisory lock's key, which every release shares
# A wait inside the driver cannot be interrupted, so a long wait is made of short ones.
_LOCK_SECONDS = 2
_QUIET_SECONDS = 1.0  # a shorter wait is not worth a message
# What the code relies on, whatever the defaults of the server, the database and the role are.
_SETTINGS = {
    "extra_float_digits": 3,  # floats come back with all their bits
    "bytea_output": "hex",
    "statement_timeout": 0,
    "lock_timeout": 1000 * _LOCK_SECONDS,
    # A paused worker must not keep its locks. Large values travel in pieces, so as to stay below.
    "idle_in_transaction_session_timeout": 20_000,
}
_WHICH_SERVER = """SELECT pg_is_in_recovery(),
    CAST(EXTRACT(EPOCH FROM pg_postmaster_start_time()) AS DOUBLE PRECISION)"""


class Database:
    """One connection to a windtune database. An older format is upgraded as it is opened.

    Args:
        storage: A URL, else ``WINDTUNE_STORAGE``, else windtune.db.
        create: Make the tables if there are none. Otherwise their absence is an error.
        patient: Wait for a database that has gone away, and do not raise `Unreachable`.
        as_found: Neither make, upgrade nor require windtune's tables.

    Attributes:
        healthy_since: When it last failed or was locked, by `time.monotonic`.
        outages: Rises whenever committed work may have been lost: with each failed connection, and
            when another server answers, as after a failover behind a pooler.

    Raises:
        InputError: It cannot be opened, or a later release has written it.
    """

    def __init__(
        self,
        storage: str | None,
        *,
        create: bool = False,
        patient: bool = False,
        as_found: bool = False,
    ) -> None:
        self.url = urls.parse(storage)
        self.is_sqlite = self.url.drivername == "sqlite"
        self.patient = patient
        self._waits_for_locks = True
        self.healthy_since = time.monotonic()
        self.outages = 0
        self._server_started: float | None = None
        self._needs_primary = False
        self._has_written = False
        self._settings: dict[str, object] = dict(_SETTINGS)
        self._optuna: RDBStorage | None = None
        if self.is_sqlite:
            _check_sqlite(Path(str(self.url.database)), create)
        self.engine = sqlalchemy.create_engine(
            self.url, pool_size=1, max_overflow=1, **self._engine_options()
        )
        if self.is_sqlite:
            sqlalchemy.event.listen(self.engine, "connect", _prepare_sqlite)
        stalls.watch(self.engine, urls.shown(self.url))
        try:
            if not self.is_sqlite and (home := self.read(schema.home)):
                self._settings["search_path"] = home  # other schemas' tables are not ours
            if not self.is_sqlite and (self.engine.dialect.server_version_info or ()) >= (17,):
                self._settings["transaction_timeout"] = 0  # older servers do not know it
            if not as_found:
                self._check_schema(create)
        except BaseException:
            self.engine.dispose()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.dispose()

    @contextlib.contextmanager
    def without_waiting(self) -> Iterator[None]:
        """Within this block, a lock or an outage raises `Unreachable`."""
        was_patient = self.patient
        waited_for_locks = self._waits_for_locks
        self.patient = False
        self._waits_for_locks = False
        try:
            yield
        finally:
            self.patient = was_patient
            self._waits_for_locks = waited_for_locks

    def disconnect(self) -> None:
        """Give the connection back to the server. The next transaction opens another."""
        self.engine.dispose()

    def read(self, work: Callable[[Transaction], T]) -> T:
        """Run ``work`` on one snapshot of the database."""
        return self._retried(lambda: self._transact(work, writes=False))

    def write(self, work: Callable[[Transaction], T]) -> T:
        """``work`` may run again after a commit whose answer was lost, and must allow for that."""
        self._needs_primary = True
        result = self._retried(lambda: self._transact(work, writes=True))
        self._has_written = True
        return result

    def write_alone(self, work: Callable[[Transaction], T]) -> T:
        """Like `write`, and in turn with every other submission, deletion and upgrade."""

        def locked(tx: Transaction) -> T:
            sql = f"SELECT pg_try_advisory_xact_lock({_EXCLUSIVE_LOCK})"
            if tx.is_postgres and not tx.value(sql):
                raise Locked("Another submission, deletion or upgrade holds the database's lock.")
            return work(tx)

        return self.write(locked)

    def with_optuna(self, work: Callable[[RDBStorage], T]) -> T:
        """Run ``work`` on Optuna's own storage, with the same waiting and the same errors."""

        def attempt() -> T:
            self.disconnect()  # so that a process never holds two connections
            self._optuna = self._optuna or self.optuna_storage()
            return work(self._optuna)

        return self._retried(attempt)

    def optuna_storage(self) -> RDBStorage:
        """Optuna's own storage for this database. It holds no connection between calls."""
        from optuna.storages import RDBStorage

        def begin(connection: Any, *_: object) -> None:
            connection.cursor().execute(self._begin(writes=True))

        url = urls.in_full(self.url).replace("{", "{{").replace("}", "}}")  # Optuna formats it
        options = {"poolclass": sqlalchemy.NullPool, **self._engine_options()}
        if not self.is_sqlite:
            options["pool_events"] = [(begin, "checkout")]
        with warnings.catch_warnings(action="ignore"):
            storage = RDBStorage(
                url, options, skip_compatibility_check=True, skip_table_creation=True
            )
        stalls.watch(storage.engine, urls.shown(self.url))
        return storage

    def _engine_options(self) -> dict[str, Any]:
        arguments: dict[str, object] = {"timeout": _LOCK_SECONDS}
        if not self.is_sqlite:
            from windtune.service.database.postgres_driver import OPTIONS, connect

            arguments = {key: value for key, value in OPTIONS.items() if key not in self.url.query}
            arguments["connection_factory"] = lambda dsn: connect(dsn, self._needs_primary)
        return {"connect_args": arguments, "hide_parameters": True}

    def _begin(self, *, writes: bool) -> str:
        """The first statement of a transaction."""
        if self.is_sqlite:
            return "BEGIN IMMEDIATE" if writes else "BEGIN"
        # A writer must see what was committed while it waited for a lock.
        level = "READ COMMITTED" if writes else "REPEATABLE READ"
        settings = dict(self._settings)
        if not writes:  # a reader holds no lock that others wait for
            settings["idle_in_transaction_session_timeout"] = 0
        local = (f"SET LOCAL {name} = {value}" for name, value in settings.items())
        return "; ".join([f"SET TRANSACTION ISOLATION LEVEL {level}", *local, _WHICH_SERVER])

    def _transact(self, work: Callable[[Transaction], T], *, writes: bool) -> T:
        with self.engine.begin() as connection:
            answer = connection.exec_driver_sql(
                self._begin(writes=writes), execution_options={"no_parameters": True}
            )
            if not self.is_sqlite:
                self._check_server(*answer.one())
            return work(Transaction(connection))

    def _check_server(self, is_standby: bool, started: float) -> None:
        """A writer does not even read from a standby, which may lack what it has just written."""
        if is_standby and self._needs_primary:
            raise errors.standby(self.url)
        if self._server_started not in (None, started):
            self.outages += 1
            self.healthy_since = time.monotonic()
        self._server_started = started

    def _retried(self, attempt: Callable[[], T]) -> T:
        """Wait out locks, and outages if `patient`. Each cause of a wait is announced once."""
        announced: set[str] = set()

        def gives_up(state: tenacity.RetryCallState) -> bool:
            error = state.outcome and state.outcome.exception()
            if isinstance(error, Locked):
                return not self._waits_for_locks
            # The second attempt has a fresh connection, perhaps to a new primary.
            return state.attempt_number > 1 and not (
                self.patient and isinstance(error, Unreachable)
            )

        def announce(state: tenacity.RetryCallState) -> None:
            error = state.outcome and state.outcome.exception()
            gist = str(error).partition(": ")[0]
            is_long = (state.seconds_since_start or 0) > _QUIET_SECONDS
            if is_long and isinstance(error, Unreachable) and gist not in announced:
                announced.add(gist)
                log.warning("%s Waiting for it.", error)

        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type((Unreachable, DatabaseFault)),
            wait=tenacity.wait_random_exponential(0.05, max=1),
            stop=gives_up,
            before_sleep=announce,
            reraise=True,
        )
        return retrying(self._diagnosed, attempt)

    def _diagnosed(self, attempt: Callable[[], T]) -> T:
        try:
            return attempt()
        except ReadOnly as error:
            fault: Unreachable | DatabaseFault = error
        except Exception as error:
            if (cause := errors.driver_error(error)) is None:
                raise
            fault = errors.diagnose(cause, self.url)
        self.healthy_since = time.monotonic()
        if not isinstance(fault, Locked):
            self.outages += 1
            self.engine.dispose()
        if isinstance(fault, ReadOnly) and (self._has_written or self.patient):
            raise Unreachable(
                f"The database {urls.shown(self.url)} is read-only for now, as a standby is until "
                "it is promoted."
            )
        raise fault

    def _check_schema(self, create: bool) -> None:
        if self.read(schema.is_current):
            return
        if self.read(schema.exists):
            self._upgrade()
        elif create:
            self._create()
        else:
            raise NoDatabase(f"There are no experiments in {urls.shown(self.url)}.")

    def _upgrade(self) -> None:
        try:
            self.write_alone(schema.install)
        except DatabaseFault as fault:
            raise DatabaseFault(
                "The database has an older format, and its owner must open it once with this "
                f"windtune to upgrade it. {fault}"
            ) from None

    def _create(self) -> None:
        """All tables in one transaction, so that a failure or a kill leaves none."""
        importlib.import_module("optuna.storages")  # which is slow, so not under the lock
        if self.is_sqlite:
            self.read(schema.refuse_foreign_tables)  # before the file's mode is changed
            self._retried(self._use_write_ahead_log)
        self.write_alone(schema.install)

    def _use_write_ahead_log(self) -> None:
        with self.engine.connect() as connection:  # readers then never block a writer
            connection.exec_driver_sql("PRAGMA journal_mode = WAL")


def _check_sqlite(file: Path, create: bool) -> None:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise InputError(
            f"This Python has SQLite {sqlite3.sqlite_version}, and windtune needs 3.25 or later. "
            "Use a Python with a newer one, such as conda's, or PostgreSQL."
        )
    if not (file.parent if create else file).exists():
        remedy = (
            "Its folder is missing." if create else "Name it with --storage or WINDTUNE_STORAGE."
        )
        raise NoDatabase(f"There is no database at {file}. {remedy}")


def _prepare_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None  # transactions begin where `Database` says so
    connection.execute("PRAGMA synchronous = NORMAL")
