"""Joins the files that are parts of one table."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import find
from windtune.io.plan import ReadingPlan
from windtune.io.table import Table


def joined(tables: list[Table]) -> Table:
    """Several files of one series, with their columns matched by name."""
    first = tables[0]
    if len(tables) == 1:
        return first
    if len({table.lead is None for table in tables}) > 1:
        raise InputError("Only some of the files give the time at which their run was issued.")
    if len({table.utc for table in tables}) > 1:
        raise InputError(
            "Only some of the files give offsets from UTC. Set --timezone for the rest."
        )
    warnings = [text for table in tables for text in table.warnings]
    units = dict(first.units)
    parts: dict[str, dict[int, Array]] = {}
    for place, table in enumerate(tables):
        for written, values in table.numbers.items():
            name = written
            with contextlib.suppress(InputError):
                name = find(written, first.numbers, partly=False)
            unit = units.setdefault(name, table.units[written])
            if unit and unit.lower() != table.units[written].lower():
                raise InputError(f"The files give {name!r} in different units.")
            parts.setdefault(name, {})[place] = values
    if all(len(found) < len(tables) for found in parts.values()):
        raise InputError("The files share no column. To join weather to a series, use --weather.")
    warnings += [
        f"{name} is not in every file." for name in parts if len(parts[name]) < len(tables)
    ]
    blanks = [np.full(len(table.time), np.nan) for table in tables]
    labels = [name for name in first.labels if all(name in table.labels for table in tables)]
    shared = [name for name in first.columns if all(name in table.columns for table in tables)]
    return replace(
        first,
        time=np.concatenate([table.time for table in tables]),
        numbers={
            name: np.concatenate([found.get(place, blank) for place, blank in enumerate(blanks)])
            for name, found in parts.items()
        },
        labels={name: np.concatenate([table.labels[name] for table in tables]) for name in labels},
        written={
            name: np.concatenate([table.names_in(name) for table in tables])
            for name in shared
            if any(name in table.written or name in table.labels for table in tables)
            and name not in labels
        },
        units=units,
        zone=next((table.zone for table in tables if table.zone), None),
        plan=functools.reduce(ReadingPlan.joined, (table.plan for table in tables)),
        warnings=warnings,
        remarks=[text for table in tables for text in table.remarks],
        lead=None if first.lead is None else np.concatenate([t.lead for t in tables]),
    )
