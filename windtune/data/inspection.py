"""Says how a file was read and what is wrong with it, before any cleaning."""

from typing import Any

import numpy as np

from windtune.data.columns import Array, kind_of, possible_range
from windtune.data.durations import duration
from windtune.data.grid import stray_stamps
from windtune.data.reading import Table, read
from windtune.data.reading.table import commonest, stamp, step_of
from windtune.data.reading_options import Reading

_STUCK_STEPS = 12
_STUCK_SECONDS = 6 * 3600


def inspect(source: Any, **options: Any) -> dict[str, Any]:
    """What ``windtune inspect --json`` prints. ``options`` override the reader's guesses."""
    table = read(source, Reading.parse(options))
    step = step_of(table.time)
    distances = np.diff(table.time)
    gaps = distances[distances > 1.5 * step]
    repeats = 0 if table.lead is not None else int(np.sum(distances == 0))
    columns = {name: _column(table, name, step) for name in table.numbers}

    warnings = [*table.warnings, *filter(None, [stray_stamps(table.time), changing_step(table)])]
    if len(gaps):
        longest = stamp(table.time[np.argmax(distances)])
        warnings.append(
            f"Gaps: {len(gaps):,}. The longest, after {longest}, is {duration(gaps.max() - step)}."
        )
    if repeats:
        warnings.append(repeated_stamps(table))
    for name, column in columns.items():
        if not column["count"]:
            warnings.append(f"{name} has no values.")
        if column["impossible"]:
            warnings.append(
                f"{name}: {column['impossible']:,} values are impossible for a {column['kind']}."
            )
        if column["stuck"]:
            warnings.append(f"{name}: {column['stuck']:,} values are stuck, unchanged for hours.")
    return {
        "rows": len(table.time),
        "start": stamp(table.time[0]),
        "end": stamp(table.time[-1]),
        "step_seconds": step,
        "utc": table.utc,
        "gaps": len(gaps),
        "duplicates": repeats,
        "columns": columns,
        "text_columns": list(table.labels),
        "read_as": table.how,
        "warnings": warnings,
    }


def changing_step(table: Table) -> str | None:
    distances, step = np.diff(table.time), step_of(table.time)
    others = distances[1:][
        (distances[1:] == distances[:-1]) & (distances[1:] > 0) & (distances[1:] != step)
    ]
    if len(others) < max(len(distances) / 20, 20):
        return None
    return (
        f"The step is mostly {duration(step)}, "
        f"but {duration(commonest(others))} for {len(others):,} "
        "rows. Set --step to the longer one to use them all."
    )


def repeated_stamps(table: Table) -> str:
    repeated = table.time[1:][np.diff(table.time) == 0]
    at_night = not table.utc and bool(np.all(repeated % 86400 < 4 * 3600))
    hint = " That looks like a clock change, which --timezone would undo." if at_night else ""
    return (
        f"Repeated stamps: {len(repeated):,}, from {stamp(repeated[0])}. "
        f"The first row counts.{hint}"
    )


def _column(table: Table, name: str, step: int) -> dict[str, Any]:
    values, unit = table.numbers[name], table.units[name]
    known, kind = values[np.isfinite(values)], kind_of(name, unit, values)
    low, high = possible_range(kind, unit)
    summary: dict[str, Any] = {"mean": np.mean, "min": np.min, "max": np.max}
    return {
        "count": len(known),
        **{
            key: float(function(known)) if len(known) else None for key, function in summary.items()
        },
        "unit": unit,
        "kind": kind,
        "impossible": int(np.sum((known < low) | (known > high))),
        "stuck": _stuck(known, step)
        if kind in ("speed", "direction", "power", "temperature")
        else 0,
    }


def _stuck(values: Array, step: int) -> int:
    """Values in long unchanging runs. Calm, idling and full power do not count."""
    if not len(values):
        return 0
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))
    inside = (values[starts] > 0) & (values[starts] < 0.98 * values.max())
    return int(
        lengths[inside & (lengths >= _STUCK_STEPS) & (lengths * step >= _STUCK_SECONDS)].sum()
    )
