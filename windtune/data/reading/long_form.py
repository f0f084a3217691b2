"""Files in which stamps repeat: several turbines, or the leads of forecast runs."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from windtune.data.columns import Array, find, kind_of, possible_range, words
from windtune.data.durations import seconds
from windtune.data.reading.table import Table, stamp
from windtune.data.reading_options import Reading, WeatherConfig
from windtune.errors import InputError, unknown_name

_LEAD = re.compile(
    r"(forecast )?(lead|leadtime|hors?|horizon|step|fxx|fhr|fh|tau)\b.*|forecast hour"
)
_IDENTIFIER = re.compile(r"turb|wtg|wea|\bid\b|name|unit|site|station|asset|farm|zone|area")


def _names(values: Array) -> Array:
    if values.dtype == object:
        return values
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return np.array([f"{value:.15g}" for value in distinct], object)[codes]


def _repeats(*keys: Array) -> float:
    return float(pd.DataFrame(dict(enumerate(keys))).duplicated().mean())


def _key(table: Table) -> str | None:
    """The column that tells apart the rows of one stamp."""
    columns = {**table.labels, **table.numbers}
    repeats, length = _repeats(table.time), len(table.time)
    for name in sorted(columns, key=lambda name: not _IDENTIFIER.search(words(name))):
        values = columns[name]
        whole = values.dtype == object or not np.any(values % 1)
        few = whole and 1 < len(pd.unique(values)) <= min(length / 2, 3 / (1 - repeats))
        if few and _repeats(table.time, values) < repeats / 10:
            return name
    return None


def one_series(table: Table, options: Reading, target: str | None) -> Table:
    """The series that the options choose, or an error that says how to choose."""
    repeated = np.mean(np.diff(table.time, prepend=table.time[0] - 1) == 0) > 0.2
    lead = options.lead and find(options.lead, table.numbers)
    if not lead and (repeated or isinstance(options, WeatherConfig)):
        lead = next((name for name in table.numbers if _LEAD.fullmatch(words(name))), None)
    if lead:
        table = replace(table, how={**table.how, "lead": lead})
    if lead and table.lead is None:
        named = (size for unit, size in (("min", 60), ("sec", 1)) if f" {unit}" in words(lead))
        table = table.take(np.isfinite(table.numbers[lead]))
        leads = table.numbers[lead] * next(named, seconds(options.lead_unit))
        is_valid_time = re.search("valid|target", words(table.how["time"][0]))
        issued = table.time - leads.astype("int64") if is_valid_time else table.time
        table = replace(table, time=issued, lead=leads).in_order()
    if not options.series and (not repeated or table.lead is not None):
        return table

    columns = {**table.labels, **table.numbers}
    key = find(options.series_column, columns) if options.series_column else None
    key = key or table.how.get("series_column") or (_key(table) if repeated else None)
    key = key or next((n for n in columns if options.series in _names(columns[n][:1])), None)
    if key is None and options.series:
        if not repeated:
            raise InputError(f"No column holds the series {options.series!r}. Set --series-column.")
    elif key is None and _repeats(table.time, *table.numbers.values()) > 0.9 * _repeats(table.time):
        return table  # the same rows twice, as when two exports overlap
    if key is None:
        example = stamp(table.time[np.argmax(np.diff(table.time) == 0)])
        raise InputError(
            f"Many rows share a stamp, such as {example}. If other columns complete the time, name "
            "them all with --time; if one tells series apart, name it with --series-column."
        )
    names = _names(columns[key])
    distinct = list(pd.unique(names))
    if not options.series:
        raise InputError(
            f"It holds {len(distinct)} series, told apart by {key!r}. Add --series {distinct[0]} "
            "to choose one, or --series sum to add them up."
        )
    numbers = {name: values for name, values in table.numbers.items() if name != key}
    table = replace(table, numbers=numbers, labels={}, how={**table.how, "series_column": key})
    if options.series in distinct:
        return table.take(names == options.series)
    if options.series != "sum":
        raise unknown_name("series", options.series, [*distinct, "sum"])
    if table.lead is not None:
        raise InputError("Forecast runs cannot be summed. Choose one series.")
    return _summed(table, names, target and find(target, numbers))


def _summed(table: Table, names: Array, target: str | None) -> Table:
    """Power is added up, and only where every series has it. Other columns are averaged."""
    count = len(pd.unique(names))
    table = table.take(~pd.DataFrame({"time": table.time, "name": names}).duplicated().to_numpy())
    time, group = np.unique(table.time, return_inverse=True)

    def total(values: Array) -> Any:
        return np.bincount(group, np.nan_to_num(values))

    numbers, warnings = {}, list(table.warnings)
    for name, values in table.numbers.items():
        kind, present = kind_of(name, table.units[name], values), total(np.isfinite(values))
        if kind == "power" or (name == target and kind == "other"):
            numbers[name] = np.where(present == count, total(values), np.nan)
            if partial := np.sum((present > 0) & (present < count)):
                warnings.append(f"{name}: no sum at {partial:,} stamps at which a series lacks it.")
        elif kind == "direction":
            angle = np.arctan2(total(np.sin(np.radians(values))), total(np.cos(np.radians(values))))
            numbers[name] = np.where(present > 0, np.degrees(angle) % 360, np.nan)
        else:
            low, high = possible_range(kind, table.units[name])
            values = np.where((values >= low) & (values <= high), values, np.nan)
            present = total(np.isfinite(values))
            numbers[name] = total(values) / np.where(present > 0, present, np.nan)
    return replace(
        table, time=time, numbers=numbers, warnings=warnings, how={**table.how, "summed": count}
    )
