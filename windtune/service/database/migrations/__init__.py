"""Alembic revisions of windtune's tables, one for each format version. `schema` runs them."""
