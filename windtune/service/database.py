"""Connections and transactions. Each unit of work is a function, so that it can be tried again."""

import contextlib
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self, TypeVar

import sqlalchemy
import tenacity
from sqlalchemy import exc

from windtune.errors import InputError, refuse_newer
from windtune.service import schema, urls

T = TypeVar("T")
log = logging.getLogger("windtune")

_SCHEMA_LOCK = 0x77696E64
# Lost connections, a server that is starting, stopping or full, deadlocks, and our own time limit.
_PASSING_CLASSES = ("08", "40", "53", "57", "25")


class Unreachable(Exception):
    """The database does not answer, for now."""


class Transaction:
    def __init__(self, connection: sqlalchemy.Connection) -> None:
        self.connection = connection
        postgres = connection.dialect.name == "postgresql"
        self._words = {
            "{lock}": "FOR UPDATE" if postgres else "",  # SQLite's writers hold the whole file
            "{now}": (
                "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS DOUBLE PRECISION)"
                if postgres
                else "((julianday('now') - 2440587.5) * 86400)"
            ),
        }

    def run(self, sql: str, many: list[dict[str, Any]] | None = None, /, **values: Any) -> Any:
        """``{now}`` is the database's clock in seconds, and ``{lock}`` locks the selected rows."""
        for word, meaning in self._words.items():
            sql = sql.replace(word, meaning)
        lists = [name for name, value in values.items() if isinstance(value, list)]
        expanding: Any = (sqlalchemy.bindparam(name, expanding=True) for name in lists)
        return self.connection.execute(sqlalchemy.text(sql).bindparams(*expanding), many or values)

    def rows(self, sql: str, /, **values: Any) -> list[Any]:
        return list(self.run(sql, **values))

    def one(self, sql: str, /, **values: Any) -> Any:
        return next(iter(self.rows(sql, **values)), None)

    def value(self, sql: str, /, **values: Any) -> Any:
        row = self.one(sql, **values)
        return None if row is None else row[0]


class Database:
    """One connection to a windtune database.

    Args:
        create: Make the tables if there are none. Otherwise their absence is an error.
        patient: Wait for a database that has gone away, and do not raise `Unreachable`.
    """

    def __init__(self, storage: str | None, *, create: bool = False, patient: bool = False) -> None:
        self.url = urls.parse(storage)
        self.is_sqlite = self.url.drivername == "sqlite"
        self.healthy_since = time.monotonic()
        self.patient = patient
        if self.is_sqlite:
            file = Path(str(self.url.database))
            if not (file.parent if create else file).exists():
                remedy = "Its folder is missing." if create else "Name it with --storage."
                raise InputError(f"There is no database at {file}. {remedy}")
        self.engine = sqlalchemy.create_engine(
            self.url, pool_size=1, max_overflow=1, hide_parameters=True, **self._engine_options()
        )
        sqlalchemy.event.listen(self.engine, "connect", self._on_connect)
        try:
            self._check_schema(create)
        except (Unreachable, exc.DBAPIError) as error:
            reason = urls.scrub(" ".join(str(getattr(error, "orig", error)).split()), self.url)
            raise InputError(f"Cannot use the database {urls.shown(self.url)}: {reason}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.dispose()

    def _engine_options(self) -> dict[str, Any]:
        if self.is_sqlite:
            return {"connect_args": {"timeout": 30}}
        options = {"connect_timeout": 5, "keepalives_idle": 20, "tcp_user_timeout": 30_000}
        options = {key: value for key, value in options.items() if key not in self.url.query}
        return {"connect_args": options, "pool_pre_ping": True}

    def _on_connect(self, connection: Any, _: object) -> None:
        if self.is_sqlite:
            connection.isolation_level = None
            connection.execute("PRAGMA synchronous = NORMAL")
        else:  # a paused worker must not keep its locks
            connection.cursor().execute("SET idle_in_transaction_session_timeout = '20s'")
            connection.commit()

    def read(self, work: Callable[[Transaction], T]) -> T:
        return self._attempt(work, "BEGIN")

    def write(self, work: Callable[[Transaction], T]) -> T:
        """``work`` may run again after a commit whose answer was lost, and must allow for that."""
        return self._attempt(work, "BEGIN IMMEDIATE")

    def _attempt(self, work: Callable[[Transaction], T], begin: str) -> T:
        def announce(state: tenacity.RetryCallState) -> None:
            if state.attempt_number == 3:
                log.warning("The database does not answer. Waiting for it.")

        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(Unreachable),
            wait=tenacity.wait_random_exponential(0.05, max=2),
            stop=tenacity.stop_never if self.patient else tenacity.stop_after_attempt(2),
            before_sleep=announce,
            reraise=True,
        )
        return retrying(self._once, work, begin)

    def _once(self, work: Callable[[Transaction], T], begin: str) -> T:
        try:
            with self.engine.begin() as connection:
                if self.is_sqlite:
                    connection.exec_driver_sql(begin)
                return work(Transaction(connection))
        except exc.DBAPIError as error:
            if not self._passes(error):
                raise
            self.healthy_since = time.monotonic()
            raise Unreachable(urls.scrub(str(error.orig), self.url)) from None

    def _passes(self, error: exc.DBAPIError) -> bool:
        if self.is_sqlite:
            return "locked" in str(error.orig)
        code = getattr(error.orig, "pgcode", None)
        return error.connection_invalidated or (
            code[:2] in _PASSING_CLASSES if code else isinstance(error, exc.OperationalError)
        )

    def optuna_storage(self, **options: Any) -> Any:
        from optuna.storages import RDBStorage

        url = urls.in_full(self.url).replace("{", "{{").replace("}", "}}")  # Optuna formats it
        engine = {"poolclass": sqlalchemy.NullPool, **self._engine_options()}
        with warnings.catch_warnings(action="ignore"):
            return RDBStorage(url, engine, **options)

    def _check_schema(self, create: bool) -> None:
        version = self.read(schema.version)
        if version is None and create:
            with self.exclusive():
                if self.read(schema.version) is None:
                    self.optuna_storage()
                    self.write(schema.create)
        elif version is None:
            raise InputError(f"There are no experiments in {urls.shown(self.url)}.")
        else:
            refuse_newer("The database", version, schema.VERSION)

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        """A lock for changes that take several transactions, such as making the tables."""
        if self.is_sqlite:
            import filelock

            with filelock.FileLock(f"{self.url.database}.lock"):
                with self.engine.connect() as connection:  # readers then never block a writer
                    connection.exec_driver_sql("PRAGMA journal_mode = WAL")
                yield
            return
        with self.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            try:
                connection.exec_driver_sql(f"SELECT pg_advisory_lock({_SCHEMA_LOCK})")
                yield
            finally:
                connection.invalidate()  # closing the session frees the lock
