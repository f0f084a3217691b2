"""`score`: how good the forecasts were that `predict` really gave."""

import warnings
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.source_tables import JOINT_TARGET, Source, read_series, without_repeats
from windtune.data.clock import wall_clock
from windtune.data.config import DataConfig
from windtune.data.grid import Grid, Placement, last_seen
from windtune.data.plan import TOTAL
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.columns import find
from windtune.io.names import same_name
from windtune.io.reader import about, paths_of
from windtune.io.table import commonest, stamp, step_of
from windtune.models.levels import level_in
from windtune.models.quantiles import Forecast
from windtune.objectives import metrics
from windtune.objectives.metrics import Actuals, Scores

_NEEDED = ("issued", "time", "lead", "forecast")


class Scored(TypedDict):
    """What `score` returns."""

    scores: Scores
    by_series: dict[str, Scores]
    by_lead: dict[str, Scores]
    by_month: dict[str, Scores]
    unmeasured: int


def score(forecasts: Source, actuals: Source, *, target: str | list[str], **options: Any) -> Scored:
    """Score saved forecasts against what was measured. Nothing is trained.

    Args:
        forecasts: Output of `predict`: CSV or Parquet files, a pattern, or a DataFrame. If
            several have the same series, issue time and time, the last one counts.
        actuals: The measurements, in any form that `inspect` reads. Those of a finer step are
            averaged to the forecasts' step, as in training.
        target: The column that was forecast, or one for each series.
        **options: The keys that override how ``actuals`` is read, such as ``timezone``. Also
            ``capacity``, for NMAE and MAPE, which otherwise use the largest measurement.

    Returns:
        ``scores``: each metric, the intervals' ``coverage``, and the ``count`` of values. The same
        ``by_series``, ``by_lead`` and ``by_month``; a fleet's total is only in the first of those.
        ``unmeasured`` is the number of forecast values that have no measurement.

    Raises:
        InputError: A file cannot be read, or no forecast has a measurement.

    >>> sent = predict("forecaster", "scada.csv", issued="2024-01-17T06:00")
    >>> score(sent, "scada.csv", target="power")["scores"]["count"]
    2
    """
    rows, utc = _read_forecasts(forecasts)
    is_fleet = bool((rows["series"] != "").any())
    if is_fleet and isinstance(target, str):
        options = {"series": "all", **options}
    config = DataConfig.parse({"target": target, **options})
    tables = read_series(actuals, config, config, hints={})
    first = next(iter(tables.values()))
    if first.utc != utc:
        had, remedy = ("no ", "") if first.utc else ("", " Say their zone with --timezone.")
        raise InputError(f"The forecasts give {had}offsets from UTC, unlike the actuals.{remedy}")
    for text in dict.fromkeys(text for table in tables.values() for text in table.warnings):
        warnings.warn(text, stacklevel=2)
    rows = _with_measurements(rows, tables, config)
    measured = rows[rows["actual"].notna()]
    if measured.empty:
        raise InputError(
            f"No forecast has a measurement. They are for {stamp(rows['time'].min(), first.zone)} "
            f"to {stamp(rows['time'].max(), first.zone)}, and the actuals run from "
            f"{stamp(first.time[0], first.zone)} to {stamp(first.time[-1], first.zone)}."
        )
    members = measured[~measured["is_sum"]] if not measured["is_sum"].all() else measured
    months = wall_clock(members["time"].to_numpy(), first.zone).astype("M8[s]").astype("M8[M]")

    def grouped(rows: pd.DataFrame, key: Any) -> dict[str, Scores]:
        return {str(name): _scores(own) for name, own in rows.groupby(key)}

    return Scored(
        scores=_scores(members),
        by_series=grouped(measured, "series") if is_fleet else {},
        by_lead=grouped(members, "lead"),
        by_month=grouped(members, months.astype(str)),
        unmeasured=len(rows) - len(measured),
    )


def _read_forecasts(source: Source) -> tuple[pd.DataFrame, bool]:
    """Their rows, with the times in seconds, and whether those are in UTC."""
    parts, kinds = [], set()
    for path in [None] if isinstance(source, pd.DataFrame) else paths_of(source):
        with about(path):
            part, utc = _checked(source if isinstance(source, pd.DataFrame) else _opened(path))
        parts += [part] if len(part) else []
        kinds |= {utc} if len(part) else set()
    if len(kinds) != 1:
        raise InputError(
            "Only some forecasts give offsets from UTC." if kinds else "There are no forecasts."
        )
    rows = pd.concat(parts).drop_duplicates(["series", "issued", "time"], keep="last")
    return rows.reset_index(drop=True), kinds.pop()


def _opened(path: Any) -> pd.DataFrame:
    try:
        if path.suffix == ".parquet":
            return pd.read_parquet(path)
        return pd.read_csv(path, dtype=str, keep_default_na=False)
    except pd.errors.EmptyDataError:  # what a failed job leaves behind
        warnings.warn(f"{path} is empty.", stacklevel=4)
        return pd.DataFrame(columns=list(_NEEDED))
    except (OSError, ValueError) as error:
        raise InputError(f"It cannot be read: {error}") from None


def _checked(frame: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    if lacking := [name for name in _NEEDED if name not in frame]:
        raise InputError(f"It is not an output of `predict`: it has no column {lacking[0]!r}.")
    frame = frame[frame["time"].astype(str) != "time"]  # appending to a file repeats its header
    numbers = [n for n in frame if n in ("forecast", "lower", "upper") or level_in(str(n))]
    try:
        rows = frame[numbers].astype(float).assign(lead=frame["lead"].astype(int))
        for name in ("issued", "time"):
            stamps = pd.to_datetime(frame[name], utc=True, format="ISO8601")
            rows[name] = (stamps - pd.Timestamp(0, tz="UTC")) // pd.Timedelta("1s")
    except (ValueError, TypeError) as error:
        raise InputError(f"It is not as `predict` wrote it: {str(error)[:100]}") from None
    rows["series"] = frame["series"].astype(str) if "series" in frame else ""
    return rows, bool(len(frame)) and pd.Timestamp(frame["time"].iloc[0]).tz is not None


def _with_measurements(
    rows: pd.DataFrame, tables: dict[str, Table], config: DataConfig
) -> pd.DataFrame:
    """``rows`` with each one's ``actual``, and what `Actuals` needs beside it."""
    column = config.target if isinstance(config.target, str) else JOINT_TARGET
    parts, sums = [], None
    for name, own in rows.groupby("series"):
        key = same_name(str(name), tables) if name else next(iter(tables))
        key = key if key is not None else same_name(str(name).removeprefix("'"), tables)
        if key is not None:
            table = without_repeats(tables[key])
            values = table.numbers[find(column, table.numbers)]
            given = config.capacity.get(key) if isinstance(config.capacity, dict) else None
            capacity = given or config.one_capacity or np.nan_to_num(np.abs(values)).max()
            found = _measured(own, table.time, values)
            parts.append(own.assign(**found, capacity=capacity, is_sum=False))
        elif name == TOTAL:
            sums = own
        else:
            warnings.warn(f"The series {name!r} is not in the actuals.", stacklevel=3)
            parts.append(
                own.assign(actual=np.nan, previous=0, persistence=0, capacity=0, is_sum=False)
            )
    if sums is not None and parts:
        added = ["actual", "previous", "persistence", "capacity"]
        groups = pd.concat(parts).groupby(["issued", "time"])
        totals = groups[added].sum().assign(is_sum=True)
        totals.loc[groups["actual"].count() < groups.size(), "actual"] = np.nan
        parts.append(sums.join(totals, ["issued", "time"], how="inner"))
    if not parts:
        raise InputError("The actuals have no series 'total', and the forecasts have no other.")
    return pd.concat(parts)


def _measured(rows: pd.DataFrame, time: Array, values: Array) -> dict[str, Array]:
    """For one series' forecasts: the value, the one before it, and the last at the issue."""
    wanted, issued, lead = (rows[name].to_numpy() for name in ("time", "issued", "lead"))
    native = step_of(time)
    in_one_issue = np.diff(wanted)[(np.diff(issued) == 0) & (np.diff(lead) == 1)]
    step = commonest(in_one_issue if len(in_one_issue) else (wanted - issued) // lead) or native
    # A stamp that begins its step is one step nearer to the time of issue.
    starts = bool(np.median(wanted - issued - lead * step) < -step / 2)
    if step > 1.5 * native > 0:
        count = (wanted.max() - issued.min()) // step + 3
        regular = wanted.max() - step * np.arange(count)[::-1]
        grid = Grid(time=regular, step=step, starts=starts)
        time, values = grid.time, Placement(grid, time, native).measured(values)
    slack = min(step, native or step) // 20  # as in training, a stamp may be a little late
    seen = last_seen(np.isfinite(values))
    latest = np.append(np.where(seen >= 0, values[seen], 0.0), 0.0)
    row = np.searchsorted(time, wanted + slack, side="right") - 1
    found = (row >= 0) & (wanted - time[row] <= slack)
    return {
        "actual": np.where(found, values[row], np.nan),
        "previous": latest[np.maximum(row - 1, -1)],
        "persistence": latest[np.searchsorted(time, issued - starts * step + slack, "right") - 1],
    }


def _scores(rows: pd.DataFrame) -> Scores:
    truth = rows["actual"].to_numpy(float)
    actuals = Actuals(
        mask=np.ones((len(rows), 1), bool),
        truth=truth,
        **{key: rows[key].to_numpy(float) for key in ("previous", "persistence", "capacity")},
    )
    found = metrics.score(Forecast(rows[["forecast"]].to_numpy()), actuals)
    if levels := {name: level for name in rows if (level := level_in(str(name)))}:
        errors, taus = truth[:, None] - rows[list(levels)].to_numpy(), np.array([*levels.values()])
        losses = np.maximum(taus * errors, (taus - 1) * errors)
        found["pinball"] = float(np.nanmean(losses)) if np.isfinite(losses).any() else None
    if "lower" in rows and "upper" in rows:
        found["coverage"] = float(np.mean((rows["lower"] <= truth) & (truth <= rows["upper"])))
    return found | {"count": len(rows)}
