"""Format 2: the final fit as jobs, scores by series, and models that can be checked."""

import hashlib

from alembic import op
from sqlalchemy import Connection, text

revision = "2"
down_revision = "1"

_CHANGES = """
ALTER TABLE wt_experiments RENAME TO wt_catalog;

CREATE TABLE wt_leases (
    id TEXT PRIMARY KEY,            -- one worker process
    team TEXT NOT NULL,             -- the processes of one command on one device
    host TEXT NOT NULL,
    machine TEXT NOT NULL,          -- equal only where process ids mean the same
    pid INTEGER NOT NULL,
    device TEXT NOT NULL,
    experiment TEXT,
    task TEXT,                      -- trial, final or NULL
    trial_id INTEGER,
    trial_started TIMESTAMP,        -- SQLite gives a deleted trial's id to the next one
    fit TEXT,
    job TEXT,                       -- NULL while a fit is planned or finished
    heartbeat DOUBLE PRECISION NOT NULL,
    progress DOUBLE PRECISION NOT NULL
);

CREATE TABLE wt_fits (
    id TEXT PRIMARY KEY,
    experiment TEXT NOT NULL UNIQUE,
    results INTEGER NOT NULL,       -- how many trials had a result when it began
    candidates TEXT,                -- the best trials, as JSON
    planned INTEGER                 -- how many jobs were done when the queue was last filled
);

CREATE TABLE wt_jobs (
    fit TEXT NOT NULL,
    name TEXT NOT NULL,
    place INTEGER NOT NULL,
    tries INTEGER NOT NULL DEFAULT 0,
    result TEXT,                    -- an id in wt_blobs, once it is done
    PRIMARY KEY (fit, name)
);

CREATE TABLE wt_failures (
    experiment TEXT NOT NULL,
    team TEXT NOT NULL,
    trial_id INTEGER NOT NULL,
    error TEXT NOT NULL,
    stage TEXT NOT NULL,            -- failed, offered or proven
    PRIMARY KEY (experiment, team, trial_id)
);

ALTER TABLE wt_scores ADD COLUMN series TEXT;

ALTER TABLE wt_models ADD COLUMN data_hash TEXT;

ALTER TABLE wt_models ADD COLUMN checksum TEXT;

UPDATE wt_models SET data_hash = (SELECT data_hash FROM wt_catalog WHERE name = experiment);

UPDATE wt_schema SET version = 2
"""
_NOW = {
    "postgresql": "EXTRACT(EPOCH FROM clock_timestamp())",
    "sqlite": "((julianday('now') - 2440587.5) * 86400)",
}
_NOTICE = (
    "The database now has format version 2, and this windtune reads up to version 1. "
    "Upgrade windtune. No result is lost."
)
# Long enough for a command of release 1.0 to read the notice, which it looks for three times a
# second, and to end without a traceback.
_NOTICE_SECONDS = 8


def upgrade() -> None:
    connection = op.get_bind()
    postgres = connection.dialect.name == "postgresql"
    if postgres:  # in the order in which workers lock them
        op.execute("LOCK TABLE wt_workers, wt_experiments")
        op.execute("ALTER TABLE wt_blobs ALTER content SET STORAGE EXTERNAL")  # read in slices
    for statement in _CHANGES.split(";\n"):
        op.execute(statement)
    _add_checksums(connection)
    if connection.scalar(text("SELECT COUNT(*) FROM wt_workers")):
        _take_over_leases(connection.dialect.name)
        _dismiss_old_workers(connection.dialect.name)
    else:
        op.execute("DROP TABLE wt_workers")


def _add_checksums(connection: Connection) -> None:
    for artifact in connection.scalars(text("SELECT artifact FROM wt_models")).all():
        key = {"id": artifact}
        content = connection.scalar(text("SELECT content FROM wt_blobs WHERE id = :id"), key)
        connection.execute(
            text("UPDATE wt_models SET checksum = :checksum WHERE artifact = :id"),
            {"checksum": hashlib.sha256(content or b"").hexdigest(), **key},
        )


def _take_over_leases(dialect: str) -> None:
    """Running trials move to leases that belong to no machine, and so go back in the queue."""
    op.execute(
        """INSERT INTO wt_leases (id, team, host, machine, pid, device, experiment, task, trial_id,
            trial_started, heartbeat, progress)
        SELECT id, id, host, '', pid, device, experiment, task, w.trial_id, t.datetime_start, 0, 0
        FROM wt_workers w JOIN trials t ON t.trial_id = w.trial_id"""
    )
    op.execute(f"UPDATE wt_workers SET task = NULL, trial_id = NULL, progress = {_NOW[dialect]}")


def _dismiss_old_workers(dialect: str) -> None:
    """Release 1.0 checks the format only as it starts, so its old table names tell it to stop.

    It finds every experiment failed, with the notice as the reason. A worker with ``--wait`` stays
    on, until its heartbeat is refused with the same words.
    """
    op.execute(
        f"""CREATE VIEW wt_experiments AS SELECT name, definition, revision, objective, metric,
        direction, leaks, data_hash, NULL AS data, NULL AS forecaster, NULL AS evaluation, versions,
        'failed' AS state, '{_NOTICE}' AS reason, created FROM wt_catalog"""
    )
    trigger = f"""CREATE TRIGGER wt_dismiss BEFORE UPDATE ON wt_workers FOR EACH ROW
        WHEN (NEW.heartbeat > OLD.progress + {_NOTICE_SECONDS})"""
    if dialect == "sqlite":
        op.execute(f"{trigger} BEGIN SELECT RAISE(ABORT, '{_NOTICE}'); END")
    else:
        op.execute(
            f"""CREATE FUNCTION wt_dismiss() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN RAISE EXCEPTION '{_NOTICE}'; END $$"""
        )
        op.execute(f"{trigger} EXECUTE PROCEDURE wt_dismiss()")
