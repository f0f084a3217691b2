"""Converts what earlier releases stored to today's format. No other package knows a version.

Each module holds pure functions from one format to the next, for one kind of record. Import
the module that you need: this one stays light, since ``predict`` must start quickly.
"""

from windtune.errors import InputError

# The format of everything that is written today: the database, and in it or in files the
# definitions, data sets, evaluations and forecasters.
FORMAT_VERSION = 4


def refuse_newer(what: str, version: int) -> None:
    """Raise `InputError` for a format that a later release wrote. ``what`` begins the message."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, and this windtune reads up to version "
            f"{FORMAT_VERSION}. Upgrade windtune."
        )
