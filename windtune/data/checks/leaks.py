"""Finds data that holds the future, and refuses it unless ``data.allow`` says otherwise."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.column_roles import ColumnRoles
from windtune.data.building.source_tables import Tables, about
from windtune.data.checks import innovations
from windtune.data.checks.stuck import share_interpolated
from windtune.data.cleaning import Column, possible_values, weather_file
from windtune.data.clock import DAY
from windtune.data.config import DataConfig
from windtune.data.plan import PanelPlan
from windtune.data.weather import USUAL_DELAY
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.durations import seconds
from windtune.io.table import listed, step_of
from windtune.io.weather_runs import PREVIOUS_DAY

_MAX_ROWS = 20_000  # the latest of a period; more would only take longer
_MAX_SERIES = 20  # a fleet's files are made alike
_MIN_LATER_ROWS = 500  # in a shorter period, a good forecast may look measured by chance
_MOSTLY_INTERPOLATED = 0.45  # halving the step makes every other row so

_MEASURED = "A measured column is a past input, so take it out of known_ahead."
_COMPUTED = (
    "Leave such columns out, or choose the others with inputs. model.transform decomposes only "
    "what was known at each time of issue."
)


def checked_leaks(
    config: DataConfig, tables: Tables, roles: ColumnRoles | PanelPlan, starts: tuple[int, ...]
) -> list[str]:
    """The reasons why the data leaks the future, if ``data.allow`` lets it.

    Args:
        starts: The moments at which validation and test begin, or none if all is learned from.

    Raises:
        InputError: It leaks, and that is not allowed.
    """
    by_length = sorted(tables.data, key=lambda name: -len(tables.data[name].time))
    found = []
    for series in by_length[:_MAX_SERIES]:
        is_first = series == by_length[0]
        own = list(_in_series(config, tables, series, roles, starts, with_past=is_first))
        found += [(about(series) + reason, remedy) for reason, remedy in own]
        if found:
            break
    if starts:
        found += _copies(tables, starts[0])
    if found and "leaks" not in config.allow:
        text = "\n".join(f"{reason} {remedy}" for reason, remedy in found)
        raise InputError(
            f"{text}\nSo the scores would be too good. To go on all the same, with results that "
            'are marked as leaking, run the experiment with allow = ["leaks"] in [data].'
        )
    return [reason for reason, _ in found]


def _in_series(
    config: DataConfig,
    tables: Tables,
    series: str,
    roles: ColumnRoles | PanelPlan,
    starts: tuple[int, ...],
    *,
    with_past: bool,
) -> Iterator[tuple[str, str]]:
    """A reason and a remedy for each leak. Past inputs take longest, and need ``with_past``."""
    data = tables.data[series]
    target = roles.columns[0]
    own_step = step_of(data.time)
    if (
        not config.step
        and share_interpolated(possible_values(target, data)[0]) > _MOSTLY_INTERPOLATED
    ):
        reason = f"{target.name} was interpolated, so most rows hold part of a later measurement."
        yield reason, "Give only the measured rows, or set step to theirs."

    files = {weather_file(source): tables.weather_of(source, series) for source in tables.weather}
    for file, given in {"data": data, **files}.items():
        table = given and _one_row_a_time(given)
        if table is None:
            continue
        columns = [column for column in roles.columns if column.file == file]
        yield from _made_too_late(config, table, columns, own_step)

        step = max(own_step, step_of(table.time))
        last = int(data.time[-1])
        count = (last - int(data.time[0])) // step + 1
        inputs: dict[str, dict[str, Array]] = {"ahead": {}, "past": {}}
        for column in columns:
            if column.role in inputs and column.kind != "direction":
                inputs[column.role][column.name] = _step_means(column, table, last, step, count)
        truth = _step_means(target, data, last, step, count)
        periods = _periods([count - 1 - (last - start) // step for start in starts], count)
        yield from _measured(inputs["ahead"], roles.components, truth, step, periods)
        if with_past:
            past = {name: values[periods[0]] for name, values in inputs["past"].items()}
            yield from _computed(
                past, truth[periods[0]], step, max(_first_seconds(config, own_step) // step, 1)
            )


def _periods(starts: list[int], count: int) -> list[slice]:
    """The rows of training, and of those later periods that are long enough to judge."""
    ends = np.clip([*starts, count], 1, count).tolist()
    periods = [slice(max(ends[0] - _MAX_ROWS, 0), ends[0])]
    for start, end in itertools.pairwise(ends):
        if end - start >= _MIN_LATER_ROWS:
            periods.append(slice(max(start, end - _MAX_ROWS), end))
    return periods


def _measured(
    ahead: dict[str, Array],
    components: list[tuple[str, str]],
    target: Array,
    step: int,
    periods: list[slice],
) -> Iterator[tuple[str, str]]:
    """Each period is judged alone, since an archive may have overwritten only some forecasts."""
    inputs = {repr(name): values for name, values in ahead.items()}
    for u, v in components:
        if u in ahead and v in ahead:
            inputs[f"{u!r}, as a speed with {v!r},"] = np.hypot(ahead[u], ahead[v])
    for name, values in inputs.items():
        for rows in periods:
            if sign := innovations.sign_of_measurement(values[rows], target[rows], step):
                when = "" if rows == periods[0] else ", after the training period"
                yield f"The known-ahead column {name} {sign}{when}.", _MEASURED
                break


def _first_seconds(config: DataConfig, data_step: int) -> int:
    """How long after its time of issue a forecast begins, at least."""
    if config.delivery:
        return DAY - config.issue_seconds[-1]
    step = seconds(config.step) if config.step else data_step
    return (config.first_lead - 1) * step


def _computed(
    past: dict[str, Array], target: Array, step: int, first_lead: int
) -> Iterator[tuple[str, str]]:
    for name, values in past.items():
        if sign := innovations.sign_of_later_rows(values, target, step, first_lead):
            yield f"The input {name!r} {sign}.", _COMPUTED
            return
    if reason := innovations.sign_of_decomposition(past, target, step):
        yield reason, _COMPUTED


def _one_row_a_time(table: Table) -> Table | None:
    """The table; or its runs as one series, if they all say the same, as no real runs do."""
    if table.lead is None:
        return table
    valid = table.time + np.round(table.lead).astype("int64")
    values = pd.DataFrame(table.numbers).groupby(valid)
    if values.ngroups > 0.8 * len(valid) or (values.max() > values.min()).any(axis=None):
        return None
    return dataclasses.replace(table, time=valid, lead=None).in_order().without_duplicates("last")


def _made_too_late(
    config: DataConfig, table: Table, columns: list[Column], data_step: int
) -> list[tuple[str, str]]:
    """A reason and a remedy for known-ahead columns of which the file says that they were not."""
    ahead = [column.name for column in columns if column.role == "ahead"]
    if ahead and table.plan.reanalysis:
        reason = f"The known-ahead columns {listed(ahead)} are a reanalysis, made afterwards."
        return [(reason, "Use archived forecasts, or leave known_ahead out.")]

    # Open-Meteo's plain column is the newest run for its hour, if it has older ones beside it.
    reach = config.horizon * (seconds(config.step) if config.step else data_step)
    if config.delivery:
        reach = 2 * DAY - config.issue_seconds[0]
    with_ages = {PREVIOUS_DAY.sub("", name) for name in table.numbers if PREVIOUS_DAY.search(name)}
    late = []
    for name in ahead:
        age = PREVIOUS_DAY.search(name)
        days = int(age[1]) if age else 0
        if PREVIOUS_DAY.sub("", name) in with_ages and days * DAY < reach + seconds(USUAL_DELAY):
            late.append(name)
    if not late:
        return []
    reason = f"The known-ahead columns {listed(late)} come from runs after the time of issue."
    return [(reason, "Give their file as [data.weather], where each is used once it was made.")]


def _copies(tables: Tables, until: int) -> list[tuple[str, str]]:
    """A reason, if copied values were kept that will be scored."""
    scored = sum(int(np.sum(copies.time >= until)) for copies in tables.kept_copies)
    if not scored:
        return []
    return [(f"{scored:,} values of the target after training are copies of earlier ones.", "")]


def _step_means(column: Column, table: Table, last: int, step: int, count: int) -> Array:
    """The column's means over ``count`` steps, of which the last is at the moment ``last``."""
    rows = np.round((table.time - last) / step).astype("int64") + count - 1
    inside = (rows >= 0) & (rows < count)
    values = pd.Series(possible_values(column, table)[0][inside])
    return values.groupby(rows[inside]).mean().reindex(range(count)).to_numpy()
