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


def upgrade() -> None:
    connection = op.get_bind()
    postgres = connection.dialect.name == "postgresql"
    if postgres:  # in the order in which workers lock them
        op.execute("LOCK TABLE wt_workers, wt_experiments")
        op.execute("ALTER TABLE wt_blobs ALTER content SET STORAGE EXTERNAL")  # read in slices
    for statement in _CHANGES.split(";\n"):
        op.execute(statement)
    _add_checksums(connection)
    op.execute("DROP TABLE wt_workers")


def _add_checksums(connection: Connection) -> None:
    for artifact in connection.scalars(text("SELECT artifact FROM wt_models")).all():
        key = {"id": artifact}
        content = connection.scalar(text("SELECT content FROM wt_blobs WHERE id = :id"), key)
        connection.execute(
            text("UPDATE wt_models SET checksum = :checksum WHERE artifact = :id"),
            {"checksum": hashlib.sha256(content or b"").hexdigest(), **key},
        )
