"""Format 3: each study's score on fresh seeds, for the view ``windtune_repeats``."""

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
