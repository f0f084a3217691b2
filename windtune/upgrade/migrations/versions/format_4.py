"""Format 4: everything that earlier formats left to be converted on reading is converted now.

It also adds the tests of models, and the fingerprints and sources of users' code.
"""

import functools
import hashlib
import json
import logging
import re
import uuid
from collections.abc import Callable
from typing import Any

from alembic import op
from sqlalchemy import CursorResult, text
from sqlalchemy.exc import SQLAlchemyError

from windtune.upgrade import definition

revision = "4"
down_revision = "3"

log = logging.getLogger("windtune")

_CHANGES = """
-- As JSON, the keys that the user has set. The others hold defaults.
ALTER TABLE wt_catalog ADD COLUMN given_keys TEXT NOT NULL DEFAULT '[]';

CREATE TABLE wt_model_tests (
    experiment TEXT NOT NULL,
    model TEXT NOT NULL,
    against TEXT NOT NULL,
    lead INTEGER,                       -- NULL for all leads together
    difference DOUBLE PRECISION,
    p DOUBLE PRECISION
);

-- Its checksums were of whole files, and cannot be compared with fingerprints.
DROP TABLE wt_code;

CREATE TABLE wt_fingerprints (
    experiment TEXT NOT NULL,
    code TEXT NOT NULL,                 -- a function or class of the user's, as module:name
    fingerprint TEXT NOT NULL,
    PRIMARY KEY (experiment, code)
);

CREATE TABLE wt_sources (               -- the user's modules, for the results folder
    experiment TEXT NOT NULL,
    path TEXT NOT NULL,
    content TEXT NOT NULL,
    PRIMARY KEY (experiment, path)
);

-- The jobs of a final fit have changed, so one that is under way begins again.
DELETE FROM wt_blobs WHERE id IN (SELECT result FROM wt_jobs);

DELETE FROM wt_jobs;

DELETE FROM wt_fits;

UPDATE wt_schema SET version = 4
"""


def upgrade() -> None:
    _lock_out_older_workers()
    for statement in _CHANGES.split(";\n"):
        op.execute(statement)
    for row in _run("SELECT name, definition FROM wt_catalog").all():
        _convert_definition(row.name, row.definition)
    if _run("SELECT COUNT(*) FROM wt_catalog").scalar_one():
        _convert_blobs()


def _run(sql: str, **values: object) -> CursorResult[Any]:
    return op.get_bind().execute(text(sql), values)


def _lock_out_older_workers() -> None:
    """A worker checks the format only as it starts, but it stores nothing without a lease.

    So all leases end, and a new one must state this format. Running trials are then without a
    lease, and the next worker puts them back in the queue.
    """
    if op.get_bind().dialect.name == "postgresql":
        op.execute("LOCK TABLE wt_leases, wt_catalog")  # in the order in which workers lock them
        op.execute("DROP FUNCTION IF EXISTS wt_dismiss(), wt_dismiss_format_2() CASCADE")
    else:
        op.execute("DROP TRIGGER IF EXISTS wt_dismiss_format_2")
    op.execute("DELETE FROM wt_leases")
    # SQLite adds a constraint only together with a column. An older worker prints its name.
    op.execute(
        """ALTER TABLE wt_leases ADD COLUMN unused INTEGER
        CONSTRAINT upgrade_windtune_to_use_this_database CHECK (format >= 4)"""
    )
    # Releases 2.0 and 3.0 left these two, and the triggers, if workers ran during their upgrade.
    op.execute("DROP VIEW IF EXISTS wt_experiments")
    op.execute("DROP TABLE IF EXISTS wt_workers")


def _convert_definition(name: str, stored: str) -> None:
    try:
        old = json.loads(stored)
        tables = definition.from_database(old)
        given_keys = definition.given_keys(old)
    except (ValueError, LookupError, TypeError) as error:
        _warn(f"The definition of {name}", error)
        return
    _run(
        "UPDATE wt_catalog SET definition = :tables, given_keys = :given_keys WHERE name = :name",
        tables=json.dumps(tables),
        given_keys=json.dumps(given_keys),
        name=name,
    )


def _convert_blobs() -> None:
    """The conversions are imported only here, since a new database needs none of them."""
    from windtune.data import dataset_file
    from windtune.upgrade import dataset, evaluation, forecaster

    _convert_kept_networks()  # first, since they need the data as it was
    for key in _convert_column("data", dataset.upgraded):
        # Some leaks that drew only a warning are now marked in the data set.
        if dataset_file.from_bytes(_content(key)).leaks:
            _run("UPDATE wt_catalog SET leaks = 1 WHERE data = :key", key=key)
    _convert_column("evaluation", evaluation.upgraded)
    _convert_column("forecaster", forecaster.upgraded_archive)


def _convert_kept_networks() -> None:
    """They keep their keys, by which their trials name them."""
    from windtune.upgrade import models

    rows = _run(
        """SELECT name, data, artifact, checksum FROM wt_models
        JOIN wt_catalog ON name = experiment ORDER BY data"""
    )
    stored_data = functools.lru_cache(maxsize=1)(_content)
    for row in rows.all():
        key = row.artifact
        convert = functools.partial(models.trial_network, stored_dataset=stored_data(row.data))
        content = _converted(f"A trial's network in {row.name}", key, row.checksum, convert)
        if content is None:  # without its data's hash, it is not used, and is trained again
            _run("UPDATE wt_models SET data_hash = NULL WHERE artifact = :key", key=key)
            continue
        _run("UPDATE wt_blobs SET content = :content WHERE id = :key", content=content, key=key)
        sql = "UPDATE wt_models SET checksum = :checksum WHERE artifact = :key"
        _run(sql, checksum=_checksum(content), key=key)


def _convert_column(column: str, convert: Callable[[bytes], bytes]) -> list[str]:
    """Convert the blobs that this column of ``wt_catalog`` names, and return their new keys."""
    new_keys = []
    rows = _run(
        f"""SELECT {column} AS old_key, MIN(name) AS name FROM wt_catalog
        WHERE {column} IS NOT NULL GROUP BY {column}"""
    )
    for row in rows.all():
        ending = re.search("[0-9a-f]{64}$", row.old_key)  # most keys end in a checksum
        checksum = ending[0] if ending else None
        content = _converted(f"The {column} of {row.name}", row.old_key, checksum, convert)
        if content is None:
            continue
        key = _checksum(content)
        if column != "data":  # only data is shared, and so goes by its content alone
            key = f"{uuid.uuid4().hex}-{key}"
        _run("DELETE FROM wt_blobs WHERE id = :key", key=row.old_key)
        sql = "INSERT INTO wt_blobs VALUES (:key, :content) ON CONFLICT DO NOTHING"
        _run(sql, key=key, content=content)
        sql = f"UPDATE wt_catalog SET {column} = :key WHERE {column} = :old_key"
        _run(sql, key=key, old_key=row.old_key)
        new_keys.append(key)
    return new_keys


def _converted(
    what: str, key: str, checksum: str | None, convert: Callable[[bytes], bytes]
) -> bytes | None:
    """A blob in today's format, or None. One that is damaged must not lock the others out."""
    content = _content(key)
    try:
        if checksum and checksum != _checksum(content):
            raise ValueError("It differs from its checksum.")
        return convert(content)
    except (MemoryError, ImportError, SQLAlchemyError):  # which are no fault of the blob's
        raise
    except Exception as error:
        _warn(what, error)
        return None


def _content(key: str) -> bytes:
    return bytes(_run("SELECT content FROM wt_blobs WHERE id = :key", key=key).scalar() or b"")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _warn(what: str, error: Exception) -> None:
    log.warning("%s cannot be converted, and is left as it is: %s", what, error)
