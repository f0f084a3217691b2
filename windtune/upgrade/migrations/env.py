"""Alembic runs this file. The revisions join the transaction that is open."""

from alembic import context

if __name__ != "windtune.upgrade.migrations.env":  # not when it is merely imported
    context.configure(**context.config.attributes)
    context.run_migrations()
