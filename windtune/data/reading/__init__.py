"""From a file as somebody saved it to a `Table` of stamps and numbers."""

from windtune.data.reading.fleet import read_fleet
from windtune.data.reading.reader import read
from windtune.data.reading.table import Table

__all__ = ["Table", "read", "read_fleet"]
