"""Files in which stamps repeat: several turbines, or the leads of forecast runs."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from windtune.arrays import Array
from windtune.errors import InputError, unknown_name
from windtune.io.columns import find, find_all, kind_of, possible_range, words
from windtune.io.durations import seconds
from windtune.io.hints import Hints
from windtune.io.names import same_name
from windtune.io.numbers import sample_of
from windtune.io.options import Reading, WeatherConfig
from windtune.io.table import HOURS, Table, stamp

_LEAD = re.compile(
    r"(forecast )?(lead|leadtime|hors?|horizon|step|fxx|fhr|fh|tau)\b.*|forecast hour"
)
HOURS_AHEAD = re.compile(r"valid (date ?)?time|hours? ahead")
"""Names of leads only if the values are small numbers, as in the files of HEFTCom2024."""
MAX_HOURS_AHEAD = 10_000
_HINTS_AT_SERIES = re.compile(r"turb|wtg|wea|\bid\b|name|unit|site|station|asset|farm|zone|area")
_IDENTIFIER = re.compile(
    r"(wind ?)?(turb|turbine|wtg|wt|wea|site|stations?|asset|farm|park|plant|zone|series|location"
    r"|anlage|unique) ?(id|name|no|nr|number|code)?|(unit|item|device) ?(id|name)|id|name"
)
_MAX_LABELS = 6  # columns of text whose pairs are tried, each with a pass over all rows
_MANY_REPEATS = 0.2  # of the rows; two series that overlap fully repeat half of them


def may_name_series(name: str, column: Any, series_column: str | None) -> bool:
    """Whether a column of numbers should be kept as it is written, too."""
    if pa.types.is_integer(column.type):  # a float holds 15 digits, and a meter's number has 18
        return len(str(pc.max(column).as_py())) > 15
    if not pa.types.is_string(column.type):
        return False
    if series_column and words(series_column) in words(name):
        return True
    sample = sample_of(column, 100)
    return is_identifier(name) or any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in sample)


def is_identifier(name: str) -> bool:
    """Whether the name alone says that the column names a turbine, a farm or a site."""
    return bool(_IDENTIFIER.fullmatch(words(name)))


def is_lead(name: str) -> bool:
    """Whether the name says that the column holds the leads of forecast runs."""
    return bool(_LEAD.fullmatch(words(name)))


def _repeats(*keys: Array) -> float:
    """The share of the rows that equal an earlier one in all of ``keys``."""
    if len(keys) == 1 and len(steps := np.diff(keys[0])) and steps.min() >= 0:
        return np.count_nonzero(steps == 0) / len(keys[0])  # sorted stamps need no hashing
    return float(pd.DataFrame(dict(enumerate(keys))).duplicated().mean())


def _moments(table: Table) -> list[Array]:
    """What the rows of one series never share."""
    return [table.time] if table.lead is None else [table.time, table.lead]


def distinguishing_column(table: Table) -> str | None:
    """The column that tells apart the rows of one stamp, or of one run and lead."""
    columns, moments = {**table.columns, **table.written}, _moments(table)
    repeats, length = _repeats(*moments), len(table.time)
    if not repeats:
        return None

    def unlikeliness(name: str) -> tuple[bool, bool]:
        return not is_identifier(name), not _HINTS_AT_SERIES.search(words(name))

    for name in sorted(columns, key=unlikeliness):
        values = columns[name]
        whole = values.dtype == object or not np.any(values % 1)
        most = length if is_identifier(name) else 3 / (1 - repeats)
        if not whole:
            continue
        codes, distinct = pd.factorize(values)
        if 1 < len(distinct) <= min(length / 2, most) and _repeats(*moments, codes) < repeats / 10:
            return name
    return None


def tells_most_apart(table: Table, column: str) -> bool:
    """Whether over half of the rows that share a stamp differ in this column."""
    moments = _moments(table)
    return _repeats(*moments, table.names_in(column)) < _repeats(*moments) / 2


def with_compound_names(table: Table, options: Reading, hints: Hints) -> Table:
    """If only two columns together tell series apart, the table with one column for both.

    It is called like ``Generator,Measurement``, and its cells like ``Hill/Output``.
    """
    earlier = hints.series_column or ""
    asked = options.series_column or (earlier * (set(earlier.split(",")) <= set(table.columns)))
    if "," in asked and asked not in table.columns:
        pairs: Iterable[Sequence[str]] = [find_all([asked], table.columns)]
    elif not options.series_column and len(table.labels) > 1 and stamps_repeat(table):
        varied = [name for name, cells in table.labels.items() if len(pd.unique(cells)) > 1]
        pairs = [] if distinguishing_column(table) else combinations(varied[:_MAX_LABELS], 2)
    else:
        return table
    for columns in pairs:
        names = reduce(lambda one, other: one + "/" + other, map(table.names_in, columns))
        few = len(pd.unique(names)) <= len(names) / 2
        if "," in asked or (few and _repeats(*_moments(table), names) < _MANY_REPEATS / 10):
            table = reduce(Table.without, columns, table)
            return replace(
                table, labels={asked if "," in asked else ",".join(columns): names, **table.labels}
            )
    return table


def stamps_repeat(table: Table) -> bool:
    """Whether more stamps repeat than a clock change or a sloppy export explains."""
    if table.lead is not None:
        return _repeats(*_moments(table)) > _MANY_REPEATS
    return bool(np.sum(np.diff(table.time) == 0) > _MANY_REPEATS * len(table.time))


def refuse_shared_stamps(table: Table) -> None:
    """Let repeated stamps pass only if they are the same rows twice, as when exports overlap."""
    moments = _moments(table)
    if _repeats(*moments, *table.numbers.values()) <= 0.9 * _repeats(*moments):
        example = stamp(table.time[np.argmax(np.diff(table.time) == 0)])
        raise InputError(
            f"Many rows share a timestamp, such as {example}. If other columns complete the time, "
            "name them all with --time; if one tells series apart, name it with --series-column."
        )


def with_leads(table: Table, options: Reading) -> Table:
    """If a column holds the leads of forecast runs, the table by time of issue and lead."""
    repeated = np.sum(np.diff(table.time) == 0) > _MANY_REPEATS * len(table.time)
    lead = options.lead and find(options.lead, table.numbers)
    if not lead and (repeated or isinstance(options, WeatherConfig)):
        hours_ahead = (
            name
            for name, values in table.numbers.items()
            if HOURS_AHEAD.fullmatch(words(name)) and not np.any(values > MAX_HOURS_AHEAD)
        )
        lead = next(filter(is_lead, table.numbers), None) or next(hours_ahead, None)
    if not lead:
        return table
    table = table.noting(lead=lead)
    if table.lead is not None:
        return table
    named = (size for unit, size in (("min", 60), ("sec", 1)) if f" {unit}" in words(lead))
    table = table.take(np.isfinite(table.numbers[lead]))
    if not len(table.time):
        raise InputError(f"The column of leads, {lead!r}, has no values.")
    unit = 3600 if table.units[lead] == HOURS else next(named, seconds(options.lead_unit))
    leads = table.numbers[lead] * unit
    is_valid_time = re.search("valid|target", words(table.how["time"][0]))
    issued = table.time - leads.astype("int64") if is_valid_time else table.time
    return replace(table, time=issued, lead=leads).in_order()


def one_series(table: Table, options: Reading, target: str | None, hints: Hints) -> Table:
    """The series that the options choose, or an error that says how to choose."""
    table, wanted = with_leads(table, options), options.series
    if isinstance(wanted, list):
        raise InputError("One series is read here, but series is a list. Name one of them.")
    repeated = stamps_repeat(table)
    if not wanted and not repeated:
        return table
    if not hints.version_1:
        table = with_compound_names(table, options, hints)

    key = find(options.series_column, table.columns) if options.series_column else None
    key = key or (distinguishing_column(table) if repeated else None)
    if key is None and wanted:
        first = table.take(slice(1))
        key = next((n for n in table.columns if same_name(wanted, first.names_in(n))), None)
        key = key or next(filter(is_identifier, table.columns), None)
        if key is None and not repeated:
            raise InputError(f"No column holds the series {wanted!r}. Set --series-column.")
    if key is None:
        if table.lead is None:
            refuse_shared_stamps(table)
        if wanted:
            raise InputError(f"No column holds the series {wanted!r}. Set --series-column.")
        return table
    names = table.names_in(key)
    codes, found = pd.factorize(names)
    distinct = list(found)
    if not wanted and isinstance(options, WeatherConfig):
        raise InputError(
            f"It holds weather for {len(distinct)} series, told apart by {key!r}, and one series "
            f'is forecast. Choose its weather with series = "{distinct[0]}" in [data.weather]. For '
            "the sum of a fleet, use --series all with --set forecaster.total=true."
        )
    if not wanted:
        raise InputError(
            f"It holds {len(distinct)} series, told apart by {key!r}. Add --series {distinct[0]} "
            "to choose one, --series sum to add them up, or --series all for a fleet."
        )
    table = replace(table.without(key), labels={}).noting(series_column=key)
    if (chosen := same_name(wanted, distinct)) is not None:
        return table.take(np.flatnonzero(codes == distinct.index(chosen)))
    several = [same_name(name.strip(), distinct) for name in wanted.split(",")]
    if all(several):
        raise InputError(
            f"--series takes one series, sum or all. For several, write series = {several} "
            "under [data] in an experiment file."
        )
    if wanted != "sum":
        raise unknown_name("series", wanted, ["all", "sum", *distinct])
    if table.lead is not None:
        raise InputError("Forecast runs cannot be summed. Choose one series.")
    return _summed(table, names, target and find(target, table.numbers), hints)


def _summed(table: Table, names: Array, target: str | None, hints: Hints) -> Table:
    """Power is added up, and only where every series has it. Other columns are averaged."""
    count = len(pd.unique(names))
    table = table.take(~pd.DataFrame({"time": table.time, "name": names}).duplicated().to_numpy())
    time, group = np.unique(table.time, return_inverse=True)

    def total(values: Array) -> Any:
        return np.bincount(group, np.nan_to_num(values))

    numbers, kinds, warnings = {}, {}, list(table.warnings)
    for name, values in table.numbers.items():
        guess = kind_of(name, table.units[name], values, further=not hints.version_1)
        kind = kinds[name] = hints.summed_as.get(name, guess)
        present = total(np.isfinite(values))
        if kind == "power" or (name == target and kind == "other"):
            numbers[name] = np.where(present == count, total(values), np.nan)
            if partial := np.sum((present > 0) & (present < count)):
                warnings.append(
                    f"{name}: no sum at {partial:,} timestamps at which a series lacks it."
                )
        elif kind == "direction":
            angle = np.arctan2(total(np.sin(np.radians(values))), total(np.cos(np.radians(values))))
            numbers[name] = np.where(present > 0, np.degrees(angle) % 360, np.nan)
        else:
            low, high = possible_range(kind, table.units[name])
            values = np.where((values >= low) & (values <= high), values, np.nan)
            present = total(np.isfinite(values))
            numbers[name] = total(values) / np.where(present > 0, present, np.nan)
    summed = replace(table, time=time, numbers=numbers, written={}, warnings=warnings)
    return summed.noting(summed=count, summed_as=kinds)
