"""SQL that reads the JSON which Python has stored, for SQLite and for PostgreSQL."""

import itertools
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class SqlJson:
    """Each method takes SQL for a text with JSON in it, and returns an SQL expression."""

    is_postgres: bool

    NUMBERS = "('number', 'integer', 'real')"
    """What the two databases call the types of JSON's numbers."""

    @staticmethod
    def begins_with_digit(column: str) -> str:
        return f"substr({column}, 1, 1) IN ('0', '1', '2', '3', '4', '5', '6', '7', '8', '9')"

    def standard(self, column: str) -> str:
        """JSON that the database can parse. Python writes NaN and Infinity, which become null."""
        for before, word in itertools.product((": ", ", ", "["), ("NaN", "Infinity", "-Infinity")):
            column = f"replace({column}, '{before}{word}', '{before}null')"
        return self._readable(column)

    def text(self, column: str) -> str:
        """The text that a JSON string holds."""
        if self.is_postgres:
            return f"CAST({self._readable(column)} AS json) #>> '{{}}'"
        return f"json_extract({self._readable(column)}, '$')"

    def number_at(self, column: str, *keys: str) -> str:
        """The number under these keys of nested objects, or NULL."""
        if self.is_postgres:
            found = f"CAST({self.standard(column)} AS json) #>> '{{{','.join(keys)}}}'"
        else:
            found = f"json_extract({self.standard(column)}, '$.{'.'.join(keys)}')"
        return f"CAST({found} AS DOUBLE PRECISION)"

    def _readable(self, column: str) -> str:
        """JSON whose strings can be read as text: a NUL or half a surrogate pair becomes U+FFFD."""
        # Once no backslash is written as two, each one that is left begins an escape.
        for old, new in ((r"\\", r"\u005c"), (r"\u0000", r"\ufffd")):
            column = f"replace({column}, {self._literal(old)}, {self._literal(new)})"
        if not self.is_postgres:  # SQLite does not mind surrogates
            return column
        high = r"\\ud[89ab].."
        low = r"\\ud[c-f].."
        unpaired = self._literal(f"{high}(?!{low})|(?<!{high}){low}")
        replacement = self._literal(r"\\ufffd")
        return f"regexp_replace({column}, {unpaired}, {replacement}, 'g')"

    def _literal(self, text: str) -> str:
        if self.is_postgres:
            return "E'" + text.replace("\\", "\\\\") + "'"
        return f"'{text}'"
