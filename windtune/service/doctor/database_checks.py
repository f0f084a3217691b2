"""The database's part of `windtune.doctor`. It only reads."""

import os
import shutil
import sqlite3
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from windtune.errors import InputError
from windtune.service.database import schema, urls
from windtune.service.database.connection import Database
from windtune.service.database.errors import Unreachable
from windtune.service.database.transaction import Transaction
from windtune.service.doctor.checks import Check, check

_OLDEST_POSTGRES = 10  # the first with all the catalog columns and settings that are used
_SLOW_SECONDS = 0.05  # a trial makes some fifty round trips, and more with every epoch
_LITTLE_ROOM = 1024**3  # a final fit keeps up to a few hundred MB until it ends
_NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "lustre", "gpfs", "beegfs", "ceph", "fuse.sshfs")

_MISSING_RIGHTS = r"""
SELECT p.privilege || ' on ' || c.relname FROM pg_class c,
    unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS p(privilege)
WHERE c.relnamespace = to_regnamespace(quote_ident(current_schema()))
    AND (c.relkind = 'r' AND c.relname ~ '^(wt_|study_|trial_|studies$|trials$)'
        OR c.relkind IN ('r', 'v') AND p.privilege = 'SELECT'
        AND c.relname ~ '^(windtune_|version_info$|alembic_version$)')
    AND NOT has_table_privilege(c.oid, p.privilege)
UNION ALL SELECT 'USAGE on ' || relname FROM pg_class
WHERE relnamespace = to_regnamespace(quote_ident(current_schema())) AND CASE
    WHEN relkind = 'S' AND relname ~ '^(stud|trial)'
    THEN NOT has_sequence_privilege(oid, 'USAGE') END
"""
# This connection counts as free. Other users' sessions show little but their database and role.
_FREE_CONNECTIONS = """
SELECT 1 + LEAST(
    CAST(current_setting('max_connections') AS int) - COUNT(*)
        - CAST(current_setting('superuser_reserved_connections') AS int)
        - COALESCE(CAST(current_setting('reserved_connections', true) AS int), 0),
    (SELECT NULLIF(rolconnlimit, -1) FROM pg_roles WHERE rolname = session_user)
        - COUNT(*) FILTER (WHERE usename = session_user),
    (SELECT NULLIF(datconnlimit, -1) FROM pg_database WHERE datname = current_database())
        - COUNT(*) FILTER (WHERE datname = current_database()))
FROM pg_stat_activity WHERE datname IS NOT NULL AND usename IS NOT NULL
"""


def database_checks(storage: str | None, workers: int) -> list[Check]:
    """Whether ``workers`` processes could work on this database."""
    checks: list[Check] = []
    try:
        with Database(storage, create=True, as_found=True) as db, db.without_waiting():
            for found in _sqlite(db) if db.is_sqlite else _postgres(db, workers):
                checks.append(found)
    except InputError as error:
        remedy = "Mend that, or name another database with --storage."
        if isinstance(error, Unreachable):
            remedy = "Check the host and the port, that the server runs, and that it has room."
        checks.append(check("database", str(error), failed=remedy))
    return checks


def _tables(tx: Transaction) -> Check:
    found, warning = schema.described(tx)
    return check("tables", found, warning=warning)


def _sqlite(db: Database) -> Iterator[Check]:
    file = Path(str(db.url.database))
    yield check("database", f"SQLite {sqlite3.sqlite_version}, {file}")
    locked = [
        path for path in (file.parent, file) if path.exists() and not os.access(path, os.W_OK)
    ]
    if locked:
        yield check("rights", f"{locked[0]} cannot be written to", failed="Change its rights.")
    else:
        yield check("rights", "the file and its folder can be written to")
    free = shutil.disk_usage(file.parent).free
    kind = _file_system(file)
    remedy = "Make room on the disk." if free < _LITTLE_ROOM else None
    if kind.startswith(_NETWORK_FILE_SYSTEMS):
        remedy = "SQLite's locks are not safe over a network. Use a local disk, or PostgreSQL."
    yield check("disk", f"{free / 1024**3:.1f} GB free, {kind}", warning=remedy)
    if file.exists():
        yield db.read(_tables)
        verdict = db.read(lambda tx: tx.value("PRAGMA quick_check(1)"))
        remedy = "The database is damaged. Restore it from a backup."
        yield check("integrity", verdict, failed=None if verdict == "ok" else remedy)


def _file_system(file: Path) -> str:
    mounts = [
        m for m in psutil.disk_partitions(all=True) if file.resolve().is_relative_to(m.mountpoint)
    ]
    return max(mounts, key=lambda m: len(m.mountpoint)).fstype if mounts else "unknown file system"


def _postgres(db: Database, workers: int) -> Iterator[Check]:
    major = int(db.read(lambda tx: tx.value("SHOW server_version_num"))) // 10_000
    remedy = f"Upgrade the server to version {_OLDEST_POSTGRES} or later."
    found = f"PostgreSQL {major}, {urls.shown(db.url)}"
    yield check("database", found, failed=remedy if major < _OLDEST_POSTGRES else None)
    yield db.read(_rights)
    free = db.read(lambda tx: tx.value(_FREE_CONNECTIONS))
    needed = workers + 1
    remedy = (
        "Run fewer workers, raise the limit, or put a pooler in front. Behind one, ignore this."
    )
    found = f"{free} free, and this machine needs {needed}"
    yield check("connections", found, failed=remedy if free < needed else None)
    seconds = db.read(_round_trip)
    remedy = "Short trials will mostly wait for the database. Run the workers nearer to it."
    yield check(
        "round trip",
        f"{1000 * seconds:.1f} ms",
        warning=remedy if seconds > _SLOW_SECONDS else None,
    )
    yield db.read(_tables)


def _rights(tx: Transaction) -> Check:
    if tx.value("SHOW transaction_read_only") == "on":
        remedy = "Connect to the primary, or turn default_transaction_read_only off."
        return check("rights", "the database is read-only", failed=remedy)
    home, user = tx.one("SELECT quote_ident(current_schema()), quote_ident(current_user)")
    if home is None:
        remedy = f"Create the schema in search_path, and grant USAGE and CREATE on it to {user}."
        return check("rights", "no schema can be used", failed=remedy)
    if not tx.value("SELECT to_regclass('wt_schema')"):
        if tx.value("SELECT has_schema_privilege(current_schema(), 'CREATE')"):
            return check("rights", f"{user} may make tables in {home}")
        remedy = f"GRANT CREATE ON SCHEMA {home} TO {user};"
        return check("rights", f"{user} may not make tables in {home}", failed=remedy)
    if missing := tx.column(_MISSING_RIGHTS):
        remedy = (
            f"GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA {home} TO {user}; "
            f"GRANT USAGE ON ALL SEQUENCES IN SCHEMA {home} TO {user};"
        )
        more = f", and {len(missing) - 1} more" if missing[1:] else ""
        return check("rights", f"{user} lacks {missing[0]}{more}", failed=remedy)
    return check("rights", f"{user} may read and write all tables in {home}")


def _round_trip(tx: Transaction) -> float:
    def once() -> float:
        clock = time.perf_counter()
        tx.value("SELECT 1")
        return time.perf_counter() - clock

    return statistics.median(once() for _ in range(9))
