"""Tables in which stamps repeat, because they hold several series or overlapping exports."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.errors import InputError, unknown_name
from windtune.io.columns import find, find_all, is_identifier, kind_of, possible_range, words
from windtune.io.names import same_name
from windtune.io.options import Reading, WeatherConfig
from windtune.io.plan import ReadingPlan
from windtune.io.table import Table, mean_direction, stamp
from windtune.io.weather_runs import MANY_REPEATS

_HINTS_AT_SERIES = re.compile(r"turb|wtg|wea|\bid\b|name|unit|site|station|asset|farm|zone|area")
_MAX_LABELS = 6  # columns of text whose pairs are tried, each with a pass over all rows
_REVISED = 0.1  # of the repeated stamps may have a corrected measurement
_MOST_EXPORTS = 3  # overlap at a usual stamp; more rows than that divide a day or an hour


def _repeats(*keys: Array) -> float:
    """The share of the rows that equal an earlier one in all of ``keys``."""
    if len(keys) == 1 and len(steps := np.diff(keys[0])) and steps.min() >= 0:
        return np.count_nonzero(steps == 0) / len(keys[0])  # sorted stamps need no hashing
    return float(pd.DataFrame(dict(enumerate(keys))).duplicated().mean())


def stamps_repeat(table: Table) -> bool:
    """Whether more stamps repeat than a clock change or a sloppy export explains."""
    return _repeats(*table.keys) > MANY_REPEATS


def distinguishing_column(table: Table) -> str | None:
    """The column that tells apart the rows of one stamp, or of one run and lead."""
    repeats = _repeats(*table.keys)
    if not repeats:
        return None

    def unlikeliness(name: str) -> tuple[bool, bool]:
        return not is_identifier(name), not _HINTS_AT_SERIES.search(words(name))

    columns = table.columns | table.written
    for name in sorted(columns, key=unlikeliness):
        values = columns[name]
        if values.dtype != object and np.any(values % 1):
            continue
        most = len(table.time) / 2
        if not is_identifier(name):  # it should have about as many values as a stamp has rows
            most = min(most, 3 / (1 - repeats))
        codes, distinct = pd.factorize(values)
        if 1 < len(distinct) <= most and _repeats(*table.keys, codes) < repeats / 10:
            return name
    return None


def tells_most_apart(table: Table, column: str) -> bool:
    """Whether over half of the rows that share a stamp differ in this column."""
    return _repeats(*table.keys, table.names_in(column)) < _repeats(*table.keys) / 2


def with_compound_names(table: Table, options: Reading, plan: ReadingPlan) -> Table:
    """If only two columns together tell series apart, the table with one column for both.

    It is called like ``Generator,Measurement``, and its cells like ``Hill/Output``.
    """
    asked = options.series_column or ""
    if not asked and set((plan.series_column or "").split(",")) <= table.columns.keys():
        asked = plan.series_column or ""
    if "," in asked and asked not in table.columns:
        return _with_one_name(table, find_all([asked], table.columns), asked)
    if options.series_column or len(table.labels) < 2 or not stamps_repeat(table):
        return table
    if distinguishing_column(table):
        return table
    varied = [name for name, cells in table.labels.items() if len(pd.unique(cells)) > 1]
    for pair in itertools.combinations(varied[:_MAX_LABELS], 2):
        name = ",".join(pair)
        named = _with_one_name(table, list(pair), name)
        names = named.labels[name]
        are_few = len(pd.unique(names)) <= len(names) / 2
        if are_few and _repeats(*table.keys, names) < MANY_REPEATS / 10:
            return named
    return table


def _with_one_name(table: Table, columns: list[str], name: str) -> Table:
    names = table.names_in(columns[0])
    for column in columns[1:]:
        names = names + "/" + table.names_in(column)
    for column in columns:
        table = table.without(column)
    return replace(table, labels={name: names, **table.labels})


def refuse_shared_stamps(table: Table, options: Reading) -> None:
    """Let many repeated stamps pass only if exports overlap, or if the user says what counts."""
    if options.duplicates is None and not _are_exports_of_one_series(table):
        example = stamp(table.time[np.argmax(np.diff(table.time) == 0)])
        raise InputError(
            f"Many rows share a timestamp, such as {example}, and differ in their values. If other "
            "columns complete the time, name them all with --time; if one tells series apart, name "
            'it with --series-column; if later rows correct earlier ones, set duplicates = "last".'
        )


def _are_exports_of_one_series(table: Table) -> bool:
    """Whether the rows of a stamp agree in what was measured, though forecasts may be revised."""
    by_stamp = pd.DataFrame(table.numbers).groupby(table.keys)
    rows = by_stamp.size()
    conflicts = (by_stamp.nunique()[rows > 1] > 1).mean()
    agreeing = {name for name in table.numbers if conflicts[name] < _REVISED}
    if len(agreeing) == len(table.numbers):
        return True
    # Two turbines may share their weather, or their rated power, but not their output.
    varying = {name for name, values in table.numbers.items() if pd.Series(values).nunique() > 10}
    if powers := {n for n in varying if kind_of(n, table.units[n], table.numbers[n]) == "power"}:
        return bool(agreeing & powers)
    return bool(agreeing & varying) and rows.median() <= _MOST_EXPORTS


def one_series(table: Table, options: Reading, target: str | None, plan: ReadingPlan) -> Table:
    """The series that the options choose, or an error that says how to choose."""
    wanted = options.series
    if isinstance(wanted, list):
        raise InputError("One series is read here, but series is a list. Name one of them.")
    if not wanted and not stamps_repeat(table):
        return table
    table = with_compound_names(table, options, plan)
    column = _series_column(table, wanted, options, plan)
    if column is None:
        if table.lead is None and stamps_repeat(table):
            refuse_shared_stamps(table, options)
        if wanted:
            raise InputError(f"No column holds the series {wanted!r}. Set --series-column.")
        return table
    names = table.names_in(column)
    codes, found = pd.factorize(names)
    distinct = list(found)
    if not wanted:
        raise _choice_needed(distinct, column, options)
    table = replace(table.without(column), labels={}).noting(series_column=column)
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
    parts = [part.without_duplicates(options.duplicates) for part in split(table, codes)]
    return _summed(parts, target and find(target, table.numbers), plan)


def split(table: Table, codes: Array) -> list[Table]:
    """The rows of each series, by their numbers from 0 in ``codes``."""
    order = np.argsort(codes, kind="stable")
    return [table.take(rows) for rows in np.split(order, np.cumsum(np.bincount(codes))[:-1])]


def _series_column(
    table: Table, wanted: str | None, options: Reading, plan: ReadingPlan
) -> str | None:
    if options.series_column:
        return find(options.series_column, table.columns)
    if plan.series_column in table.columns:
        return plan.series_column
    if stamps_repeat(table) and (column := distinguishing_column(table)):
        return column
    if not wanted:
        return None
    first_row = table.take(slice(1))
    holding = (name for name in table.columns if same_name(wanted, first_row.names_in(name)))
    return next(holding, None) or next(filter(is_identifier, table.columns), None)


def _choice_needed(names: list[str], column: str, options: Reading) -> InputError:
    if isinstance(options, WeatherConfig):
        return InputError(
            f"It holds weather for {len(names)} series, told apart by {column!r}, and one series "
            f'is forecast. Choose its weather with series = "{names[0]}" in [data.weather]. For '
            "the sum of a fleet, use --series all with --set forecaster.total=true."
        )
    return InputError(
        f"It holds {len(names)} series, told apart by {column!r}. Add --series {names[0]} "
        "to choose one, --series sum to add them up, or --series all for a fleet."
    )


def _summed(series: list[Table], target: str | None, plan: ReadingPlan) -> Table:
    """Power is added up, and only where every series has it. Other columns are averaged."""
    first = series[0]
    every_time = np.concatenate([table.time for table in series])
    order = np.argsort(every_time, kind="stable")
    time, group = np.unique(every_time[order], return_inverse=True)
    numbers = {}
    kinds = {}
    warnings = list(first.warnings)
    for name, unit in first.units.items():
        values = np.concatenate([table.numbers[name] for table in series])[order]
        kind = kinds[name] = plan.summed_as.get(name) or kind_of(name, unit, values)
        if kind == "direction":
            numbers[name] = mean_direction(values, [group])
            continue
        low, high = possible_range(kind, unit)
        possible = (values >= low) & (values <= high)
        total = np.bincount(group, np.where(possible, values, 0))
        present = np.bincount(group, possible)
        if kind == "power" or (name == target and kind == "other"):
            numbers[name] = np.where(present == len(series), total, np.nan)
            if partial := np.sum((present > 0) & (present < len(series))):
                warnings.append(
                    f"{name}: no sum at {partial:,} timestamps at which a series lacks it."
                )
        else:
            numbers[name] = total / np.where(present > 0, present, np.nan)
    summed = replace(first, time=time, numbers=numbers, written={}, warnings=warnings)
    return summed.noting(summed=len(series), summed_as=kinds)
