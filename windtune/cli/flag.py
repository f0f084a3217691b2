"""Moved."""

from windtune.cli.options import Flag as Flag
