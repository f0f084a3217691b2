"""Plain SQL in one transaction, the same for SQLite and PostgreSQL."""

from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy

_POSTGRES_WORDS = {
    "{lock}": "FOR UPDATE",
    "{now}": "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS DOUBLE PRECISION)",
}
_SQLITE_WORDS = {
    "{lock}": "",  # its writers hold the whole file
    "{now}": "((julianday('now') - 2440587.5) * 86400)",
}


class Transaction:
    """Runs statements with ``:name`` parameters. A list may stand for ``IN :name``.

    In a statement, ``{now}`` is the database's clock in seconds, and ``{lock}`` locks the selected
    rows until the transaction ends.
    """

    def __init__(self, connection: sqlalchemy.Connection) -> None:
        self.connection = connection
        self.is_postgres = connection.dialect.name == "postgresql"

    def run(
        self, sql: str, many: Sequence[Mapping[str, object]] | None = None, /, **values: object
    ) -> sqlalchemy.CursorResult[Any]:
        """Run ``sql`` once with ``values``, or once for each item of ``many``."""
        for word, meaning in (_POSTGRES_WORDS if self.is_postgres else _SQLITE_WORDS).items():
            sql = sql.replace(word, meaning)
        statement = sqlalchemy.text(sql)
        for name, value in values.items():
            if isinstance(value, list):
                statement = statement.bindparams(sqlalchemy.bindparam(name, expanding=True))
        return self.connection.execute(statement, many or values)

    def rows(self, sql: str, /, **values: object) -> list[Any]:
        """All rows, with their columns as attributes."""
        return list(self.run(sql, **values))

    def one(self, sql: str, /, **values: object) -> Any:
        """The first row, or None."""
        return next(iter(self.rows(sql, **values)), None)

    def value(self, sql: str, /, **values: object) -> Any:
        """The first column of the first row, or None."""
        row = self.one(sql, **values)
        return None if row is None else row[0]

    def column(self, sql: str, /, **values: object) -> list[Any]:
        """The first column of all rows."""
        return [row[0] for row in self.rows(sql, **values)]

    def insert(self, table: str, rows: Sequence[Mapping[str, object]]) -> None:
        """Add rows that all have the same keys, many to a statement."""
        if not rows:
            return
        target = sqlalchemy.table(table, *map(sqlalchemy.column, rows[0]))
        size = 999 // len(rows[0])  # SQLite before 3.32 takes no more parameters
        for start in range(0, len(rows), size):
            self.connection.execute(target.insert().values(list(rows[start : start + size])))
