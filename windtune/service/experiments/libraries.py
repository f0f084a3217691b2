"""Moved."""

from windtune.service.experiments.code_versions import library_versions as library_versions
