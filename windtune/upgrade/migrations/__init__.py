"""Alembic revisions of windtune's tables, one for each format version. `migrating` runs them."""
