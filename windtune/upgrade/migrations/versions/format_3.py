"""Format 3: studies of trees and ridge, trials' forecasts, scores on fresh seeds, each worker's
format, and versions of users' code."""

import io
import json
import zipfile
import zlib

import numpy as np
from alembic import op
from sqlalchemy import Connection, text

revision = "3"
down_revision = "2"

_CHANGES = """
CREATE TABLE wt_winners (
    experiment TEXT NOT NULL,
    sampler TEXT NOT NULL,
    repeat INTEGER NOT NULL,
    found DOUBLE PRECISION NOT NULL,    -- the study's best value, when it was trained again
    validation DOUBLE PRECISION,        -- this and test are NULL if a training diverged
    test DOUBLE PRECISION,
    PRIMARY KEY (experiment, sampler, repeat)
);

-- The trees or ridge that a study tunes. It is NULL in the samplers' studies of the objective.
ALTER TABLE wt_studies ADD COLUMN learner TEXT;

CREATE TABLE wt_forecasts (             -- the out-of-fold forecasts of a training in wt_memo
    experiment TEXT NOT NULL,
    repeat INTEGER NOT NULL,
    key TEXT NOT NULL,
    content TEXT NOT NULL,              -- a key in wt_blobs
    PRIMARY KEY (experiment, repeat, key)
);

ALTER TABLE wt_leases ADD COLUMN format INTEGER NOT NULL DEFAULT 2;

CREATE TABLE wt_code (
    experiment TEXT NOT NULL,
    code TEXT NOT NULL,                 -- a module of the user's, or an object as a reference
    digest TEXT NOT NULL,
    revision INTEGER NOT NULL,          -- the submission for which the digest was recorded
    PRIMARY KEY (experiment, code)
);

-- The jobs of a final fit have changed, so one that is under way begins again.
DELETE FROM wt_blobs WHERE id IN (SELECT result FROM wt_jobs);

DELETE FROM wt_jobs;

DELETE FROM wt_fits;

UPDATE wt_schema SET version = 3
"""


def upgrade() -> None:
    for statement in _CHANGES.split(";\n"):
        op.execute(statement)
    _copy_winners(op.get_bind())


def _copy_winners(connection: Connection) -> None:
    """Format 2 kept them only inside each experiment's evaluation."""
    experiments = text("SELECT name, evaluation FROM wt_catalog WHERE evaluation IS NOT NULL")
    insert = text(
        "INSERT INTO wt_winners VALUES (:name, :sampler, :repeat, :found, :validation, :test)"
    )
    for name, key in connection.execute(experiments).all():
        content = connection.scalar(
            text("SELECT content FROM wt_blobs WHERE id = :id"), {"id": key}
        )
        try:
            with np.load(io.BytesIO(content or b""), allow_pickle=False) as archive:
                winners = json.loads(archive["record"].tobytes()).get("winners", [])
        except (ValueError, KeyError, EOFError, OSError, zipfile.BadZipFile, zlib.error):
            continue  # one damaged experiment must not lock the others out; its report names it
        for winner in winners:
            connection.execute(insert, {"name": name, **winner})
