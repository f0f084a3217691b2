"""Converts what earlier releases stored to today's format. No other package knows a version.

Each module holds pure functions from one format to the next, for one kind of record. Import
the module that you need: this one imports nothing, since ``predict`` must start quickly.
"""

# The format of everything that is written today: the database, and in it or in files the
# definitions, data sets, evaluations and forecasters.
FORMAT_VERSION = 4
