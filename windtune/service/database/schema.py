"""Makes and upgrades windtune's tables and views. The tables are private, and the views public.

The tables are defined by the revisions in `windtune.upgrade`.
"""

import re

import sqlalchemy

from windtune.service.database.transaction import Transaction
from windtune.service.studies import optuna_tables, views
from windtune.upgrade import migrating


def exists(tx: Transaction) -> bool:
    """Whether the database has windtune's tables. Those of a later release raise `InputError`."""
    return migrating.version(tx.connection) is not None


def is_current(tx: Transaction) -> bool:
    """Whether it has them, and they need no upgrade."""
    return migrating.is_current(tx.connection)


def described(tx: Transaction) -> tuple[str, str | None]:
    """What ``doctor`` says of the tables, and its warning if they need an upgrade."""
    if not exists(tx):
        refuse_foreign_tables(tx)
        return "none yet; the first submission makes them", None
    text = f"format version {migrating.version(tx.connection)}"
    if is_current(tx):
        return text, None
    return text, "The next command upgrades it. Stop the workers of older releases first."


def home(tx: Transaction) -> str | None:
    """The PostgreSQL schema that has windtune's tables, or that would get them, quoted."""
    return tx.value(
        """SELECT COALESCE((SELECT CAST(CAST(relnamespace AS regnamespace) AS TEXT) FROM pg_class
        WHERE oid = to_regclass('wt_schema')), quote_ident(current_schema()))"""
    )


def refuse_foreign_tables(tx: Transaction) -> None:
    """Raise `InputError` if another program has a table under a name that is needed."""
    optuna_tables.refuse_foreign_tables(tx)


def install(tx: Transaction) -> None:
    """Make the tables and views, or upgrade them. It is one transaction, so a kill undoes it."""
    if is_current(tx):  # another process was sooner
        return
    is_upgrade = exists(tx)
    if tx.is_postgres:  # converting a large data set takes a while between two statements
        tx.run("SET LOCAL idle_in_transaction_session_timeout = 0")
    if not is_upgrade:
        refuse_foreign_tables(tx)
        optuna_tables.create(tx)
    before = _relations(tx)
    migrating.migrate(tx.connection)
    views.create(tx)
    if is_upgrade and tx.is_postgres:
        for name in _relations(tx) - before - {"wt_catalog"}:  # a renamed table keeps its grants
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
