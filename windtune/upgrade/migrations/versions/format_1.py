"""Format 1: the tables as release 1.0 made them."""

from alembic import op

revision = "1"
down_revision = None

_TABLES = """
CREATE TABLE wt_blobs (id TEXT PRIMARY KEY, content {bytes} NOT NULL);

CREATE TABLE wt_experiments (
    name TEXT PRIMARY KEY,
    definition TEXT NOT NULL,
    revision INTEGER NOT NULL,      -- counts submissions, so that workers read them again
    objective TEXT,                 -- NULL for forecasting
    metric TEXT NOT NULL,
    direction TEXT NOT NULL,
    leaks INTEGER NOT NULL,
    data_hash TEXT,
    data TEXT,                      -- this, forecaster and evaluation are ids in wt_blobs
    forecaster TEXT,
    evaluation TEXT,
    fitted_results INTEGER,         -- how many results the forecaster was chosen from
    final_tries INTEGER NOT NULL DEFAULT 0,
    versions TEXT NOT NULL,
    state TEXT NOT NULL,            -- open, finished, stopped or failed
    reason TEXT,                    -- why the search ends early
    created DOUBLE PRECISION NOT NULL,
    started DOUBLE PRECISION
);

CREATE TABLE wt_studies (
    name TEXT PRIMARY KEY,          -- Optuna's study_name
    experiment TEXT NOT NULL,
    place INTEGER NOT NULL,
    sampler TEXT NOT NULL,
    repeat INTEGER NOT NULL,
    budget INTEGER NOT NULL
);

CREATE TABLE wt_workers (
    id TEXT PRIMARY KEY,
    host TEXT NOT NULL,
    machine TEXT NOT NULL,          -- equal only where process ids mean the same
    pid INTEGER NOT NULL,
    device TEXT NOT NULL,
    experiment TEXT,
    task TEXT,                      -- the lease: trial, final or NULL
    trial_id INTEGER,
    heartbeat DOUBLE PRECISION NOT NULL,
    progress DOUBLE PRECISION NOT NULL
);

CREATE TABLE wt_models (
    artifact TEXT PRIMARY KEY,
    experiment TEXT NOT NULL,
    trial_id INTEGER NOT NULL,
    cost DOUBLE PRECISION NOT NULL
);

CREATE TABLE wt_memo (
    experiment TEXT NOT NULL,
    repeat INTEGER NOT NULL,
    key TEXT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (experiment, repeat, key)
);

CREATE TABLE wt_scores (
    experiment TEXT NOT NULL,
    model TEXT NOT NULL,
    period TEXT NOT NULL,
    lead INTEGER,
    metric TEXT NOT NULL,
    value DOUBLE PRECISION
);

CREATE TABLE wt_schema (version INTEGER NOT NULL)
"""


def upgrade() -> None:
    postgres = op.get_bind().dialect.name == "postgresql"
    for statement in _TABLES.format(bytes="BYTEA" if postgres else "BLOB").split(";\n"):
        op.execute(statement)
    op.execute("INSERT INTO wt_schema VALUES (1)")
