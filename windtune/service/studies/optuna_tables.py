"""Makes and checks Optuna's own tables, inside our transactions.

Optuna's storage would do both as it is opened. But it takes two more connections for that, which a
small pool does not have, and it commits as it goes, so a failure would leave tables behind.
Optuna and Alembic are imported only when they are needed, since every command loads this module.
"""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy

from windtune.errors import InputError
from windtune.service.database.errors import DatabaseFault
from windtune.service.database.transaction import Transaction

if TYPE_CHECKING:
    from alembic.script import ScriptDirectory

# Optuna's tables with names that other programs use too, and a column that tells them apart.
_COMMON_NAMES = {
    "studies": "study_name",
    "trials": "datetime_start",
    "version_info": "library_version",
}


def refuse_foreign_tables(tx: Transaction) -> None:
    """Raise `InputError` if another program has a table under a name that Optuna needs."""
    inspector = sqlalchemy.inspect(tx.connection)
    taken = [
        table
        for table, column in _COMMON_NAMES.items()
        if inspector.has_table(table)
        and column not in [found["name"] for found in inspector.get_columns(table)]
    ]
    if inspector.has_table("alembic_version"):
        revisions = tx.column("SELECT version_num FROM alembic_version")
        is_optunas = all(re.fullmatch(r"v[\d.]+\.[a-z]", revision) for revision in revisions)
        if not (is_optunas and inspector.has_table("version_info")):
            taken.append("alembic_version")
    if taken:
        remedy = (
            "Give windtune a database of its own, or a schema: CREATE SCHEMA windtune, and add "
            "?options=-csearch_path%3Dwindtune to the URL."
            if tx.is_postgres
            else "Give windtune a file of its own."
        )
        raise InputError(
            f"Another application has the table {taken[0]} in this database, and Optuna needs that "
            f"name. Nothing was changed. {remedy}"
        )


def create(tx: Transaction) -> None:
    """Make the tables as Optuna would, or `check` those that are there."""
    import optuna
    from alembic.migration import MigrationContext
    from optuna.storages._rdb import models

    context = MigrationContext.configure(tx.connection)
    if context.get_current_revision() is not None:
        check(tx)
        return
    models.BaseModel.metadata.create_all(tx.connection)
    tx.run(
        "INSERT INTO version_info VALUES (1, :schema, :library) ON CONFLICT DO NOTHING",
        schema=models.SCHEMA_VERSION,
        library=optuna.__version__,
    )
    context.stamp(_revisions(), "head")


def check(tx: Transaction) -> None:
    """Raise `DatabaseFault` if the installed Optuna cannot use the tables."""
    import optuna
    from alembic.migration import MigrationContext

    found = MigrationContext.configure(tx.connection).get_current_revision()
    if found != (needed := _revisions().get_current_head()):
        raise DatabaseFault(
            f"Optuna's tables in this database have the revision {found}, and Optuna "
            f"{optuna.__version__} needs {needed}. If they are older, run `optuna storage "
            "upgrade`. If they are newer, upgrade Optuna."
        )


@functools.cache
def _revisions() -> ScriptDirectory:
    """Optuna's migration scripts. Cached, since each new `ScriptDirectory` imports them all."""
    from alembic.script import ScriptDirectory
    from optuna.storages._rdb import models

    return ScriptDirectory(str(Path(models.__file__).with_name("alembic")))
