"""From a file as somebody saved it to a `Table` of stamps and numbers."""

from windtune.io.fleet import read_fleet
from windtune.io.plan import ReadingPlan
from windtune.io.reader import read
from windtune.io.table import Table

__all__ = ["ReadingPlan", "Table", "read", "read_fleet"]
