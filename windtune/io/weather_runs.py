"""Weather runs in a table: each row becomes a time of issue and a lead.

A file gives them as two columns of times, as a time and a column of leads, or, like Open-Meteo, as
a column for each age of the run.
"""

import re
from dataclasses import replace

import numpy as np

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import (
    HOURS_AHEAD,
    ISSUE_WORDS,
    MAX_HOURS_AHEAD,
    find,
    is_identifier,
    is_lead,
    words,
)
from windtune.io.durations import DAY, seconds
from windtune.io.options import Reading, WeatherConfig
from windtune.io.plan import ReadingPlan
from windtune.io.table import HOURS, Table

PREVIOUS_DAY = re.compile(r"_previous_day(\d\d?)(?!\d)")
"""In a name of Open-Meteo's: the value was forecast so many days before its row's time."""
MANY_REPEATS = 0.2  # of the rows; two series that overlap fully repeat half of them


def issue_and_valid(times: dict[str, Array], options: Reading, plan: ReadingPlan) -> list[str]:
    """The columns of the time of issue and of the valid time, or none if there are no runs.

    ``times`` has the seconds in each column of dates, with the table's own time first.
    """

    def repeats(values: Array) -> bool:
        return 1 < len(np.unique(values)) < 0.8 * len(values)

    own, *others = times
    for other in others:
        both = np.isfinite(times[own] + times[other])
        if not both.any():
            continue
        is_earlier = np.median((times[own] - times[other])[both]) > 0
        pair = [other, own] if is_earlier else [own, other]
        if pair == plan.issue_and_valid:
            return pair
        issued = times[pair[0]][both]
        valid = times[pair[1]][both]
        lead = valid - issued
        if np.mean(lead >= 0) < 0.95 or np.median(lead) <= 0:
            continue
        just_the_date = np.all(issued == valid // DAY * DAY)
        in_runs = np.ptp(lead) > 0 and repeats(issued) and not just_the_date
        if isinstance(options, WeatherConfig):
            if in_runs or ISSUE_WORDS.search(words(pair[0])):
                return pair
        elif in_runs and repeats(valid):
            return pair
    return []


def with_leads(table: Table, options: Reading, plan: ReadingPlan) -> Table:
    """If its columns of numbers give leads, the sorted table by time of issue and lead."""
    if column := _lead_column(table, options):
        table = table.noting(lead=column)
        return table if table.lead is not None else _by_lead(table, column, options)
    has_ages = table.lead is None and any(map(PREVIOUS_DAY.search, table.numbers))
    if has_ages and isinstance(options, WeatherConfig) and plan.previous_days is not False:
        return _by_previous_days(table)
    if plan.previous_days and table.lead is None:
        raise InputError(
            "It has no column such as wind_speed_100m_previous_day1, as the training file had, so "
            "its times of issue are unknown. For the latest forecast, put the time at which you "
            "fetched it in a column named issued."
        )
    return table


def _lead_column(table: Table, options: Reading) -> str | None:
    if options.lead:
        return find(options.lead, table.numbers)
    repeated = np.sum(np.diff(table.time) == 0) > MANY_REPEATS * len(table.time)
    if not repeated and not isinstance(options, WeatherConfig):
        return None
    hours_ahead = (
        name
        for name, values in table.numbers.items()
        if HOURS_AHEAD.fullmatch(words(name)) and not np.any(values > MAX_HOURS_AHEAD)
    )
    return next(filter(is_lead, table.numbers), None) or next(hours_ahead, None)


def _by_lead(table: Table, column: str, options: Reading) -> Table:
    table = table.take(np.isfinite(table.numbers[column]))
    if not len(table.time):
        raise InputError(f"The column of leads, {column!r}, has no values.")
    if table.units[column] == HOURS:
        unit = 3600
    elif " min" in words(column):
        unit = 60
    elif " sec" in words(column):
        unit = 1
    else:
        unit = seconds(options.lead_unit)
    lead = table.numbers[column] * unit
    issued = table.time
    if re.search("valid|target", words(table.plan.time[0])):
        issued = table.time - lead.astype("int64")
    return replace(table, time=issued, lead=lead).in_order()


def _by_previous_days(table: Table) -> Table:
    """A row for each time and age, with each variable under its plain name.

    A plain column holds the newest run for its hour, so it is known only at that hour.
    """
    by_variable: dict[str, dict[int, Array]] = {}
    units = {}
    for name, values in table.numbers.items():
        match = PREVIOUS_DAY.search(name)
        variable = PREVIOUS_DAY.sub("", name)
        by_variable.setdefault(variable, {})[int(match[1]) if match else 0] = values
        units[variable] = table.units[name]
    ages = sorted(set().union(*by_variable.values()))
    count = len(table.time)
    numbers = {}
    for variable, by_age in by_variable.items():
        names_series = variable in table.written or is_identifier(variable)
        otherwise = by_age[0] if names_series and 0 in by_age else np.full(count, np.nan)
        numbers[variable] = np.concatenate([by_age.get(age, otherwise) for age in ages])
    stacked = table.take(np.tile(np.arange(count), len(ages)))
    lead = np.repeat(ages, count) * DAY
    runs = replace(
        stacked, time=stacked.time - lead, lead=lead.astype(float), numbers=numbers, units=units
    )
    return runs.take(np.lexsort((lead, runs.time))).noting(previous_days=True)
