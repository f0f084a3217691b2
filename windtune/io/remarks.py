"""Looks at a finished table as a person would, for signs that a guess was wrong."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from windtune.io.columns import kind_of, possible_range
from windtune.io.durations import DAY
from windtune.io.options import Reading
from windtune.io.table import Table, listed, step_of

_MANY_NUMBERED = 20  # columns; a day's hours are a few more
_HIGHEST_MEAN = 0.25  # of the highest possible speed: 30 m/s, above any site's mean
_MIN_SPEEDS = 100  # fewer may all be from one storm
_SAMPLE = 5000  # rows, which are plenty for a mean


def with_remarks(table: Table, options: Reading) -> Table:
    """After a first reading: the table with its remarks, and each such sign, among its warnings."""
    remarks = [*table.remarks, *_numbered_columns(table, options), *_high_speeds(table)]
    if table.labels:
        remarks.append(f"Text, and not used: {listed(list(table.labels))}.")
    return replace(table, warnings=[*table.warnings, *remarks], remarks=[])


def _numbered_columns(table: Table, options: Reading) -> list[str]:
    numbered = [name for name in table.numbers if re.search(r"\d", name)]
    families = Counter(re.sub(r"\d+", "", name) for name in numbered)
    count = max(families.values(), default=0)
    if options.layout or len(table.numbers) < 12:
        return []
    step = step_of(table.time)
    if step >= 365 * DAY:
        return [
            f"It has {len(table.numbers)} columns and a row for each year. If the columns are the "
            "months, add --layout matrix; if they are series, --layout table."
        ]
    if count < _MANY_NUMBERED or step < DAY:
        return []
    return [
        f"It has {count} numbered columns and at most a row for each day. If the columns are the "
        "times of the day, add --layout matrix; if they are series, --layout table."
    ]


def _high_speeds(table: Table) -> list[str]:
    doubts = []
    for name, values in table.numbers.items():
        unit = table.units[name]
        some = values[:: len(values) // _SAMPLE + 1]
        some = some[np.isfinite(some)]
        if len(some) < min(_MIN_SPEEDS, len(values) / 2) or kind_of(name, unit, some) != "speed":
            continue
        if (mean := some.mean()) > _HIGHEST_MEAN * possible_range("speed", unit)[1]:
            doubts.append(
                f"{name}: a mean of {mean:.3g} {unit or 'm/s'} is too high for wind. Check its "
                "unit, --decimal and --header-line, and name any code for a missing value with "
                "--missing."
            )
    return doubts
