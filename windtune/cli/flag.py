"""A command-line flag that stands for a key of the experiment file."""

from typing import Any, NamedTuple


class Flag(NamedTuple):
    key: str
    """Where its value goes, such as ``search.trials``."""
    kind: Any
    help: str
