"""Makes and checks Optuna's own tables, inside our transactions.

Optuna's storage would do both as it is opened. But it takes two more connections for that, which a
small pool does not have, and it commits as it goes, so a failure would leave tables behind.
"""

from pathlib import Path

import optuna
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from optuna.storages._rdb import models

from windtune.service.database.errors import DatabaseFault
from windtune.service.database.transaction import Transaction


def create(tx: Transaction) -> None:
    """Make the tables as Optuna would, or `check` those that are there."""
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
    found = MigrationContext.configure(tx.connection).get_current_revision()
    if found != (needed := _revisions().get_current_head()):
        raise DatabaseFault(
            f"Optuna's tables in this database have the revision {found}, and Optuna "
            f"{optuna.__version__} needs {needed}. If they are older, run `optuna storage "
            "upgrade`. If they are newer, upgrade Optuna."
        )


def _revisions() -> ScriptDirectory:
    return ScriptDirectory(str(Path(models.__file__).with_name("alembic")))
