"""Keeps a fault in one series of a fleet from stopping or spoiling the others."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from windtune.data.building.source_tables import about, with_column
from windtune.data.grid import offset_from
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.table import stamp, step_of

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
    tables: Mapping[str, Table], check: Callable[[str, Table], None], faults: list[str]
) -> dict[str, Table]:
    """The tables without a fault, as `faults_of` finds them. The others are named in ``faults``."""
    errors = faults_of(tables, check)
    faults += [f"{error} It is left out." for error in errors.values()]
    return {name: table for name, table in tables.items() if name not in errors}


def is_regular(table: Table) -> bool:
    """Whether the table has a step of its own, and not just scattered rows."""
    step, gaps = step_of(table.time), np.diff(table.time)
    return len(gaps) > 2 and bool(np.mean(np.abs(gaps - step) <= step / 10) >= _REGULAR)


def typical(tables: Mapping[str, Table], key: Callable[[Table], object]) -> Table:
    """The longest of the regular tables whose ``key`` most of them share."""
    regular = [table for table in tables.values() if is_regular(table)] or list(tables.values())
    votes = Counter(map(key, regular))
    return max(regular, key=lambda table: (votes[key(table)], len(table.time)))


def offsets(tables: Mapping[str, Table], step: int, phase: int) -> dict[str, int]:
    """By how much each series' stamps come before the grid's, as those at half past do."""
    found = {
        name: offset_from(phase, table.time, step)
        for name, table in tables.items()
        if abs(step_of(table.time) - step) <= step / 10
    }
    return {name: offset for name, offset in found.items() if offset}


def without_stray_rows(
    tables: Mapping[str, Table], step: int, faults: list[str]
) -> dict[str, Table]:
    """A fleet's tables without the lone rows that lie far from all stretches of data."""
    stretches = [t.time[1:][np.diff(t.time) <= 1.5 * step] for t in tables.values()]
    ends = [time[end] for time in stretches if len(time) for end in (0, -1)]
    if len(tables) == 1 or not ends:
        return dict(tables)
    kept = {}
    for name, table in tables.items():
        near = (table.time > min(ends) - _STRAY_STEPS * step) & (
            table.time < max(ends) + _STRAY_STEPS * step
        )
        if not near.all():
            faults.append(
                f"{about(name)}Rows that lie far from all others are left out: {np.sum(~near):,}, "
                f"such as at {stamp(table.time[~near][0], table.zone)}."
            )
        if near.any():
            kept[name] = table if near.all() else table.take(near)
    return kept


def with_usual_columns(tables: Mapping[str, Table], faults: list[str]) -> dict[str, Table]:
    """The tables, with an empty column for each that most of the others have."""
    counts = Counter(column for table in tables.values() for column in table.numbers)
    units = {column: unit for table in tables.values() for column, unit in table.units.items()}
    completed = {}
    for name, table in tables.items():
        completed[name] = table
        for column in (column for column, count in counts.items() if count > len(tables) / 2):
            completed[name] = with_column(completed[name], column, units[column])
        if lacking := [column for column in completed[name].numbers if column not in table.numbers]:
            faults.append(f"{about(name)}It has no column {', '.join(map(repr, lacking))}.")
    return completed


def moved(table: Table, seconds: int) -> Table:
    """The table with stamps that are so much later."""
    return dataclasses.replace(table, time=table.time + seconds) if seconds else table
