"""Says how a file was read and what is wrong with it, before any cleaning."""

from typing import Any

import numpy as np
import pandas as pd

from windtune.data.checks.curtailment import note_held_back
from windtune.data.checks.tables import changing_step, describe_repeats, repeated_stamps, repeats_in
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.grid import stray_stamps
from windtune.errors import InputError
from windtune.io import Table, read, read_fleet
from windtune.io.columns import find, kind_of, possible_range
from windtune.io.durations import duration
from windtune.io.options import Reading
from windtune.io.table import commonest, stamp, step_of

_ROWS_SHOWN = 5
_GAP = 1.5  # steps


def inspect(source: Any, *, target: str | None = None, **options: Any) -> dict[str, Any]:
    """Find out how windtune reads a file, and what is wrong with the file.

    Args:
        source: A path, a pattern, several paths, or a DataFrame.
        target: The column to forecast. It is checked for standstills in good wind, and it is the
            column that ``series="sum"`` adds up.
        **options: The keys that override the detection, such as ``timezone="Europe/Berlin"``.

    Returns:
        The number of ``rows``, ``gaps`` and ``duplicates``; the ``start``, ``end``, ``timezone``
        and ``step_seconds``; each column's kind, unit and statistics in ``columns``; the
        ``first_rows``; the detected format in ``read_as``; and the ``warnings``. With
        ``series="all"`` or a list, these describe the fleet, and ``series`` has each one's own.

    Raises:
        InputError: The file cannot be read, or has no such target. The message names the cause.

    >>> found = inspect(bundled_turbine(), target="power")
    >>> found["target"], found["step_seconds"]
    ('power (kW)', 3600)
    """
    reading = Reading.parse(options)
    if reading.series == "all" or isinstance(reading.series, list):
        return _fleet_summary(read_fleet(source, reading), target, reading)
    return _summary(read(source, reading, target=target), target, reading)


def _fleet_summary(fleet: dict[str, Table], target: str | None, options: Reading) -> dict[str, Any]:
    """The keys of one series, over all of them, and each one's own under ``series``."""
    each = {name: _summary(table, target, options) for name, table in fleet.items()}
    found = list(each.values())
    names = dict.fromkeys(name for one in found for name in one["columns"])
    warned: dict[str, list[str]] = {}
    for name, one in each.items():
        for text in one["warnings"]:
            warned.setdefault(text, []).append(name)
    return {
        **found[0],
        **{key: sum(one[key] for one in found) for key in ("rows", "gaps", "duplicates")},
        "start": min(one["start"] for one in found),
        "end": max(one["end"] for one in found),
        "step_seconds": commonest(np.array([one["step_seconds"] for one in found])),
        "columns": {
            name: _pooled([one["columns"][name] for one in found if name in one["columns"]])
            for name in names
        },
        "warnings": [
            text if len(about) == len(each) else f"Series {', '.join(about)}: {text}"
            for text, about in warned.items()
        ],
        "series": each,
    }


def _pooled(columns: list[dict[str, Any]]) -> dict[str, Any]:
    filled = [column for column in columns if column["count"]]
    totals = {key: sum(c[key] for c in columns) for key in ("count", "impossible", "stuck")}
    if not filled:
        return columns[0]
    return {
        **filled[0],
        **totals,
        "mean": sum(c["mean"] * c["count"] for c in filled) / totals["count"],
        "min": min(c["min"] for c in filled),
        "max": max(c["max"] for c in filled),
    }


def _summary(table: Table, target: str | None, options: Reading) -> dict[str, Any]:
    if target in table.labels:
        raise InputError(f"The target {target!r} holds text, not numbers.")
    target = target and find(target, table.numbers)
    step = step_of(table.time)
    distances = np.diff(table.time)
    columns = {name: _column(table, name) for name in table.numbers}

    findings = Findings()
    _check_stamps(table, options, findings)
    _check_values(table.without_duplicates(options.duplicates), columns, target, findings)
    return {
        "rows": len(table.time),
        "start": stamp(table.time[0]),
        "end": stamp(table.time[-1]),
        "step_seconds": step,
        "utc": table.utc,
        "timezone": table.zone,
        "target": target,
        "gaps": int(np.sum(distances > _GAP * step)),
        "duplicates": int(np.sum(distances == 0)) if table.lead is None else 0,
        "columns": columns,
        "text_columns": list(table.labels),
        "first_rows": _first_rows(table),
        "read_as": table.plan.summary(),
        "warnings": findings.messages,
    }


def _check_stamps(table: Table, options: Reading, findings: Findings) -> None:
    for text in (*table.warnings, stray_stamps(table.time, table.zone), changing_step(table)):
        if text:
            findings.note(text)
    step = step_of(table.time)
    distances = np.diff(table.time)
    if gaps := int(np.sum(distances > _GAP * step)):
        after = stamp(table.time[np.argmax(distances)], table.zone)
        length = duration(distances.max() - step)
        findings.note(f"Gaps: {gaps:,}. The longest, after {after}, is {length}.")
    if text := repeated_stamps(table, options.duplicates):
        findings.note(text)


def _check_values(
    table: Table, columns: dict[str, dict[str, Any]], target: str | None, findings: Findings
) -> None:
    """Say what training would make missing, and count the stuck values in ``columns``.

    Without a ``target``, the first column of power is checked as if it were that.
    """
    for name, column in columns.items():
        if not column["count"]:
            findings.note(f"{name} has no values.")
        if count := column["impossible"]:
            findings.note(f"{name}: {count:,} values are impossible for a {column['kind']}.")
    if table.lead is not None:
        return

    filled = [name for name, column in columns.items() if column["count"]]
    powers = [name for name in filled if columns[name]["kind"] == "power"]
    speeds = [name for name in filled if columns[name]["kind"] == "speed"]
    target = target or next(iter(powers), "")
    for repeats in repeats_in(DataConfig(target=target), "", table, step_of(table.time), None):
        if repeats.reason == "stuck":
            columns[repeats.column]["stuck"] = len(repeats.time)
        findings.note(f"{describe_repeats([repeats], table.zone)}.")
    if target and target not in speeds:
        note_held_back({"": table}, target, speeds, findings)


def _first_rows(table: Table) -> list[dict[str, str | float | None]]:
    """The rows as they were understood, for the user to compare with the file."""
    time = "time"
    columns = table.numbers
    if table.lead is not None:
        time = "issued"
        columns = {"lead (h)": table.lead / 3600} | columns
    if time in table.numbers:
        time += " (read)"
    return [
        {time: stamp(table.time[row])}
        | {name: float(v[row]) if np.isfinite(v[row]) else None for name, v in columns.items()}
        for row in range(min(_ROWS_SHOWN, len(table.time)))
    ]


def _column(table: Table, name: str) -> dict[str, Any]:
    values = table.numbers[name]
    unit = table.units[name]
    kind = kind_of(name, unit, values)
    low, high = possible_range(kind, unit)
    is_counted = np.isfinite(values)
    if table.lead is None and np.any(np.diff(table.time) == 0):  # a row given twice counts once
        is_counted &= ~pd.MultiIndex.from_arrays([table.time, values]).duplicated()
    known = values[is_counted]
    return {
        "count": len(known),
        "mean": float(known.mean()) if len(known) else None,
        "min": float(known.min()) if len(known) else None,
        "max": float(known.max()) if len(known) else None,
        "unit": unit,
        "kind": kind,
        "impossible": int(np.sum((known < low) | (known > high))),
        "stuck": 0,
    }
