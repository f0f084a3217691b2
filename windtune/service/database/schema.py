"""Makes and upgrades windtune's tables. They are private; the views in `views` are the contract.

The tables are defined by the revisions in ``migrations/versions``. To change them, add a revision
and raise `VERSION`. Alembic is imported only when there is something to upgrade.
"""

import re
from pathlib import Path

import sqlalchemy

from windtune.errors import InputError
from windtune.service.database.transaction import Transaction
from windtune.service.database.views import view_definitions

VERSION = 3

_VERSION_TABLE = "wt_alembic_version"  # Optuna has alembic_version
# Optuna's tables with names that other programs use too, and a column that tells them apart.
_COMMON_NAMES = {
    "studies": "study_name",
    "trials": "datetime_start",
    "version_info": "library_version",
}


def version(tx: Transaction) -> int | None:
    """The database's format version, or None if windtune has no tables in it."""
    if not sqlalchemy.inspect(tx.connection).has_table("wt_schema"):
        return None
    return tx.value("SELECT version FROM wt_schema")


def home(tx: Transaction) -> str | None:
    """The PostgreSQL schema that has windtune's tables, or that would get them, quoted."""
    return tx.value(
        """SELECT COALESCE((SELECT CAST(CAST(relnamespace AS regnamespace) AS TEXT) FROM pg_class
        WHERE oid = to_regclass('wt_schema')), quote_ident(current_schema()))"""
    )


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


def upgrade(tx: Transaction) -> None:
    """Bring the tables and views to `VERSION`. It is one transaction, so a kill undoes it."""
    from alembic import command
    from alembic.config import Config

    found = version(tx)
    if found is not None and found >= VERSION:
        return
    config = Config(attributes={"connection": tx.connection, "version_table": _VERSION_TABLE})
    folder = str(Path(__file__).with_name("migrations"))
    config.set_main_option("script_location", folder.replace("%", "%%"))
    before = _relations(tx)
    if found == 1:  # release 1.0 did not use Alembic
        command.stamp(config, "1")
    command.upgrade(config, str(VERSION))
    for name, select in view_definitions(postgres=tx.is_postgres).items():
        if tx.is_postgres:  # which keeps the view's grants, and users' views on top of it
            tx.run(f"CREATE OR REPLACE VIEW {name} AS {select}")
        else:
            tx.run(f"DROP VIEW IF EXISTS {name}")
            tx.run(f"CREATE VIEW {name} AS {select}")
    if found and tx.is_postgres:
        for name in _relations(tx) - before - {"wt_catalog"}:
            _copy_grants(tx, "wt_scores" if name.startswith("wt_") else "windtune_scores", name)


def _relations(tx: Transaction) -> set[str]:
    """The names of windtune's tables and views."""
    inspector = sqlalchemy.inspect(tx.connection)
    names = [*inspector.get_table_names(), *inspector.get_view_names()]
    return {name for name in names if re.fullmatch(r"(wt|windtune)_\w+", name)}


def _copy_grants(tx: Transaction, source: str, target: str) -> None:
    """Whoever could use the old tables can use a new one, and their owner owns it."""
    statements = tx.column(
        """SELECT format('GRANT %s ON %I TO %s', a.privilege_type, :target,
            CASE WHEN a.grantee = 0 THEN 'PUBLIC' ELSE CAST(CAST(a.grantee AS regrole) AS TEXT) END)
        FROM pg_class c, aclexplode(c.relacl) a WHERE c.oid = to_regclass(:source)
        UNION ALL SELECT format('ALTER TABLE %I OWNER TO %s', :target, CAST(relowner AS regrole))
        FROM pg_class WHERE oid = to_regclass(:source)""",
        source=source,
        target=target,
    )
    for statement in statements:
        tx.run(statement.replace(":", r"\:"))
