"""BRIDGE: until predict and update call windtune.data.loading."""

import dataclasses
from typing import Any

from windtune.data.building.reading import read_later
from windtune.data.building.source_tables import Tables
from windtune.data.findings import Findings


def read_again(*given: Any, **options: Any) -> Tables:
    findings = Findings()
    tables = read_later(*given, findings=findings, **options)  # type: ignore[misc]
    return dataclasses.replace(tables, faults=findings.problems)
