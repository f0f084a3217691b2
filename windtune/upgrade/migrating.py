"""Brings a database to today's format, by the Alembic revisions in ``migrations/versions``.

To change a table or anything that the database holds, add a revision and raise `FORMAT_VERSION`.
Alembic is imported only when there is something to do.
"""

import threading
from pathlib import Path

import sqlalchemy

from windtune.upgrade import FORMAT_VERSION, refuse_newer

_VERSION_TABLE = "wt_alembic_version"  # Optuna has alembic_version
# Alembic keeps the running migration in module globals, which a second thread would replace.
_ONE_AT_A_TIME = threading.Lock()


def version(connection: sqlalchemy.Connection) -> int | None:
    """The database's format version, or None if windtune has no tables in it.

    Raises:
        InputError: A later release has written it.
    """
    if not sqlalchemy.inspect(connection).has_table("wt_schema"):
        return None
    found = connection.exec_driver_sql("SELECT version FROM wt_schema").scalar_one()
    refuse_newer("The database", found)
    return found


def is_current(connection: sqlalchemy.Connection) -> bool:
    """Whether the database has windtune's tables, in today's format."""
    return version(connection) == FORMAT_VERSION


def migrate(connection: sqlalchemy.Connection) -> None:
    """Make windtune's tables, or convert them and all that they hold, in the open transaction."""
    with _ONE_AT_A_TIME:
        from alembic import command
        from alembic.config import Config

        config = Config(attributes={"connection": connection, "version_table": _VERSION_TABLE})
        folder = str(Path(__file__).with_name("migrations"))
        config.set_main_option("script_location", folder.replace("%", "%%"))
        if version(connection) == 1:  # release 1.0 did not use Alembic
            command.stamp(config, "1")
        command.upgrade(config, str(FORMAT_VERSION))
