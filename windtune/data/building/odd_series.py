"""Keeps a fault in one series of a fleet from stopping or spoiling the others."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from windtune.data.building.source_tables import about, with_column
from windtune.data.clock import DAY
from windtune.data.findings import Findings
from windtune.data.grid import offset_from
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.table import listed, stamp, step_of

_REGULAR = 0.5  # of the distances between a series' stamps are its usual one, at least
_STRAY_STEPS = 500  # lone rows that lie further from all others have a wrong stamp


def faults_of(tables: Mapping[str, Table], check: Callable[[str, Table], None]) -> dict[str, str]:
    """By series, the message of the `InputError` that ``check`` raises for its name and table.

    Raises:
        InputError: That of the longest table, if all have a fault.
    """
    errors = {}
    for name, table in tables.items():
        try:
            check(name, table)
        except InputError as error:
            errors[name] = f"{about(name)}{error}"
    if errors and len(errors) == len(tables):
        raise InputError(errors[max(tables, key=lambda name: len(tables[name].time))])
    return errors


def passing(
    tables: Mapping[str, Table], check: Callable[[str, Table], None], findings: Findings
) -> dict[str, Table]:
    """The tables without a fault, as `faults_of` finds them. Each of the others is a problem."""
    errors = faults_of(tables, check)
    for error in errors.values():
        findings.problem(f"{error} It is left out.")
    return {name: table for name, table in tables.items() if name not in errors}


def is_regular(table: Table) -> bool:
    """Whether the table has a step of its own, and not just scattered rows."""
    step = step_of(table.time)
    gaps = np.diff(table.time)
    return len(gaps) > 2 and bool(np.mean(np.abs(gaps - step) <= step / 10) >= _REGULAR)


def typical(tables: Mapping[str, Table], key: Callable[[Table], object]) -> Table:
    """The longest of the regular tables whose ``key`` most of them share."""
    regular = [table for table in tables.values() if is_regular(table)] or list(tables.values())
    votes = Counter(map(key, regular))
    return max(regular, key=lambda table: (votes[key(table)], len(table.time)))


def usual_step(tables: Mapping[str, Table]) -> int:
    """The step that most of the series have."""
    return step_of(typical(tables, lambda table: step_of(table.time)).time)


def offsets(tables: Mapping[str, Table], step: int, phase: int, file_step: int) -> dict[str, int]:
    """By how much each series' stamps come before the grid's, as those at half past do."""
    if step != file_step or step >= DAY:
        return {}
    found = {
        name: offset_from(phase, table.time, step)
        for name, table in tables.items()
        if abs(step_of(table.time) - step) <= step / 10
    }
    return {name: offset for name, offset in found.items() if offset}


def without_stray_rows(
    tables: Mapping[str, Table], step: int, findings: Findings
) -> dict[str, Table]:
    """A fleet's tables without the lone rows that lie far from all stretches of data."""
    stretches = [table.time[1:][np.diff(table.time) <= 1.5 * step] for table in tables.values()]
    stretches = [time for time in stretches if len(time)]
    if len(tables) == 1 or not stretches:
        return dict(tables)
    earliest = min(time[0] for time in stretches) - _STRAY_STEPS * step
    latest = max(time[-1] for time in stretches) + _STRAY_STEPS * step
    kept = {}
    for name, table in tables.items():
        near = (table.time > earliest) & (table.time < latest)
        if not near.all():
            findings.problem(
                f"{about(name)}Rows that lie far from all others are left out: {np.sum(~near):,}, "
                f"such as at {stamp(table.time[~near][0], table.zone)}."
            )
        if near.any():
            kept[name] = table if near.all() else table.take(near)
    return kept


def with_usual_columns(tables: Mapping[str, Table], findings: Findings) -> dict[str, Table]:
    """The tables, with an empty column for each that most of the others have."""
    counts = Counter(column for table in tables.values() for column in table.numbers)
    usual = [column for column, count in counts.items() if count > len(tables) / 2]
    units = {column: unit for table in tables.values() for column, unit in table.units.items()}
    completed = {}
    for name, table in tables.items():
        whole = table
        for column in usual:
            whole = with_column(whole, column, units[column])
        lacking = [column for column in whole.numbers if column not in table.numbers]
        if lacking:
            findings.problem(f"{about(name)}It has no column {listed(lacking)}.")
        completed[name] = whole
    return completed


def moved(table: Table, seconds: int) -> Table:
    """The table with stamps that are so much later."""
    return dataclasses.replace(table, time=table.time + seconds) if seconds else table
