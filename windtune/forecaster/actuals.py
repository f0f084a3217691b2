"""Pairs saved forecasts with what was measured, for `score`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.source_tables import JOINT_TARGET, about
from windtune.data.clock import DAY
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.grid import Grid, Placement, last_seen
from windtune.data.plan import TOTAL
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.durations import duration
from windtune.io.names import same_name
from windtune.io.table import commonest, stamp, step_of

MEASURED = ["actual", "previous", "persistence", "capacity"]
"""The columns that `with_measurements` adds; see `windtune.objectives.metrics.Actuals`."""

_SAME_TOTAL = ["forecaster", "issued", "time"]
_ROUNDING = 0.01  # the share of the capacity by which a total may differ from its series' sum
_LATE_STAMP = 20  # as in training, a stamp may be late by this fraction of a step
_WEEK = 7 * DAY
# Units differ by a factor of 100 or 1,000. An outage also does, but then does not follow the wind.
_OTHER_UNIT = 50
_FOLLOWS = 0.6  # a correlation
_LEAST_TO_CORRELATE = 12
_BEYOND_REACH = 4  # times the highest that a week or more of forecasts held possible


def with_measurements(
    rows: pd.DataFrame, tables: Mapping[str, Table], config: DataConfig, findings: Findings
) -> pd.DataFrame:
    """``rows`` with the columns `MEASURED`, and ``is_sum`` for a total of the others."""
    keys = {name: _series_among(tables, name) for name in rows["series"].unique()}
    if all(key is None for key in keys.values()):
        theirs = f"are of {next(iter(tables))!r}" if any(tables) else "name no series"
        raise InputError(
            f"The actuals have none of the forecasts' series, such as {next(iter(keys))!r}: they "
            f"{theirs}. Give actuals with a column of the same names, or a --target for each."
        )
    parts, totals = [], None
    for name, own in rows.groupby("series"):
        key = keys[name]
        if key is None and name == TOTAL:
            totals = own
        elif key is None:
            findings.problem(f"The series {name!r} is not in the actuals.")
            parts.append(own.assign(**dict.fromkeys(MEASURED, np.nan)))
        else:
            time, values = tables[key].time, tables[key].numbers[JOINT_TARGET]
            values = _within_reach(own, time, values, findings)
            own = own.assign(
                **_measured(own, time, values), capacity=_capacity(config, key, values)
            )
            _check_unit(own, tables[key], config.target if isinstance(config.target, str) else key)
            parts.append(own)
    members = pd.concat(parts).assign(is_sum=False)
    if totals is None:
        return members
    return pd.concat([members, _summed(totals, members).assign(is_sum=True)])


def _series_among(tables: Mapping[str, Table], name: str) -> str | None:
    """The name that the actuals have for a forecast's series."""
    if not name:
        if len(tables) > 1:
            raise InputError(
                f"The forecasts are for one series, and the actuals have {len(tables)}. Choose one "
                "with --series."
            )
        return next(iter(tables))
    key = same_name(name, tables)
    # `predict` puts an apostrophe before a name that a spreadsheet would take for a formula.
    return same_name(name.removeprefix("'"), tables) if key is None else key


def _capacity(config: DataConfig, series: str, values: Array) -> float:
    if isinstance(config.capacity, dict) and (key := same_name(series, config.capacity)):
        return config.capacity[key]
    return config.one_capacity or float(np.nan_to_num(np.abs(values)).max())


def _within_reach(rows: pd.DataFrame, time: Array, values: Array, findings: Findings) -> Array:
    """One series' ``values``, without the few that are many times its highest forecast."""
    reach = _BEYOND_REACH * rows.filter(["forecast", "upper"]).abs().max(axis=None)
    sizes = np.where(
        (rows["issued"].min() <= time) & (time <= rows["time"].max()), np.abs(values), 0
    )
    beyond = sizes > reach
    # If most are beyond it, the forecasts are no yardstick: they are poor, or in another unit.
    if np.ptp(rows["time"]) < _WEEK or not 0 < beyond.sum() < np.sum(sizes > 0) / 2:
        return values
    findings.problem(
        f"{about(rows['series'].iloc[0])}{beyond.sum():,} values are over {_BEYOND_REACH} times "
        "the highest forecast, and are left out as impossible."
    )
    return np.where(beyond, np.nan, values)


def _check_unit(rows: pd.DataFrame, table: Table, column: str) -> None:
    """Refuse a column that follows one series' forecasts for a week, but on another scale."""
    rows = rows.dropna(subset=["forecast", "actual"])
    for _, week in rows.groupby(rows["time"] // _WEEK):
        forecast, actual = week["forecast"], week["actual"]
        if len(week) < _LEAST_TO_CORRELATE or not (forecast.std() and actual.std()):
            continue
        ratio = actual.abs().mean() / forecast.abs().mean()
        if max(ratio, 1 / ratio) > _OTHER_UNIT and forecast.corr(actual) > _FOLLOWS:
            raise InputError(
                f"{about(week['series'].iloc[0])}From {stamp(week['time'].min(), table.zone)}, "
                f"{column} is about {ratio:.2g} times the forecasts. Is it in another unit, or "
                "not the column that was forecast?"
            )


def _summed(totals: pd.DataFrame, members: pd.DataFrame) -> pd.DataFrame:
    """The ``totals`` with the sums of their members' measurements, where all of those are known."""
    groups = members.groupby(_SAME_TOTAL)
    sums = groups[[*MEASURED, "forecast"]].sum().rename(columns={"forecast": "of_members"})
    sums.loc[groups["actual"].count() < groups.size(), "actual"] = np.nan
    totals = totals.join(sums, _SAME_TOTAL)
    # If the forecasts do not add up, a series is missing from the files, and so from the sum.
    adds_up = (totals["forecast"] - totals.pop("of_members")).abs() <= _ROUNDING * totals[
        "capacity"
    ]
    return totals.assign(actual=totals["actual"].where(adds_up))


def _measured(rows: pd.DataFrame, time: Array, values: Array) -> dict[str, Array]:
    """For one series' forecasts: the value, the one before it, and the last at the issue."""
    wanted, issued, lead = (rows[name].to_numpy() for name in ("time", "issued", "lead"))
    file_step = step_of(time)
    in_one_issue = np.diff(wanted)[(np.diff(issued) == 0) & (np.diff(lead) == 1)]
    step = commonest(in_one_issue if len(in_one_issue) else (wanted - issued) // lead) or file_step
    if len(in_one_issue) and len(time) > 3 and file_step > 1.5 * step:
        raise InputError(
            f"The actuals have a step of {duration(file_step)}, and the forecasts one of "
            f"{duration(step)}. Give measurements at the forecasts' step, or a finer one."
        )
    # A stamp that begins its step is one step nearer to the time of issue.
    starts = bool(np.median(wanted - issued - lead * step) < -step / 2)
    if step > 1.5 * file_step > 0:
        count = (wanted.max() - issued.min()) // step + 3  # with a step to spare at each end
        grid = Grid(time=wanted.max() - step * np.arange(count)[::-1], step=step, starts=starts)
        values = Placement(grid, time, file_step).measured(values)
        time = grid.time
    slack = min(step, file_step or step) // _LATE_STAMP
    row = np.searchsorted(time, wanted + slack, side="right") - 1
    is_found = (row >= 0) & (wanted - time[row] <= slack)
    row_at_issue = np.searchsorted(time, issued - starts * step + slack, side="right") - 1
    seen = last_seen(np.isfinite(values))
    latest = np.append(np.where(seen >= 0, values[seen], 0.0), 0.0)  # so row -1 has 0
    return {
        "actual": np.where(is_found, values[row], np.nan),
        "previous": latest[np.maximum(row - 1, -1)],
        "persistence": latest[row_at_issue],
    }
