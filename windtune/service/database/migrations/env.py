"""Alembic runs this file. The revisions join the transaction that `schema.upgrade` has begun."""

from alembic import context

if __name__ != "windtune.service.database.migrations.env":  # not when it is merely imported
    context.configure(**context.config.attributes)
    context.run_migrations()
