"""`score`: how good the forecasts were that `predict` really gave."""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.source_tables import JOINT_TARGET, Source, any_of
from windtune.data.clock import wall_clock
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.grid import Grid, Placement, last_seen
from windtune.data.loading import load_actuals
from windtune.data.plan import TOTAL
from windtune.errors import InputError
from windtune.forecaster.sent_forecasts import read_sent
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.table import IN_SAMPLE
from windtune.io import Table
from windtune.io.names import same_name
from windtune.io.table import commonest, stamp, step_of
from windtune.models.levels import level_in
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import Scores, pinball_loss
from windtune.objectives.scoring import Scorer

_MEASURED = ["actual", "previous", "persistence", "capacity"]
_UNMEASURED = "without a sound measurement"
_ROUNDING = 0.01  # the share of the capacity by which a total may differ from its series' sum
_LATE_STAMP = 20  # as in training, a stamp may be late by this fraction of a step


class Scored(TypedDict):
    """What `score` returns."""

    scores: Scores
    by_series: dict[str, Scores]
    by_lead: dict[str, Scores]
    by_month: dict[str, Scores]
    unmeasured: int
    left_out: dict[str, int]


def score(forecasts: Source, actuals: Source, *, target: str | list[str], **options: Any) -> Scored:
    """Score saved forecasts against what was measured. Nothing is trained.

    Measurements that training would leave out, such as impossible or frozen ones, are not scored.
    Nor are forecasts whose ``status`` is ``in-sample``: the models had learned their outcome.

    Args:
        forecasts: Output of `predict`: files, a pattern, or a DataFrame. If one file has a
            forecaster's forecast twice, the later one counts.
        actuals: The measurements, in any form that `inspect` reads. Those of a finer step are
            averaged to the forecasts' step, as in training.
        target: The column that was forecast, or one for each series.
        **options: The keys that override how ``actuals`` is read, such as ``timezone``. Also
            ``capacity``, for NMAE and MAPE, which otherwise use the largest measurement.
            ``date_order`` holds for the forecasts too.

    Returns:
        ``scores``: each metric, the intervals' ``coverage``, and the ``count`` of values. The same
        ``by_series``, ``by_lead`` and ``by_month``; a fleet's total is only in the first of those.
        ``unmeasured`` is the number of forecast values that have no sound measurement, and
        ``left_out`` has the number for each reason why values are not scored.

    Raises:
        InputError: A file cannot be read, two files or forecasters give different forecasts for
            the same time of issue, or nothing is left to score.

    >>> sent = predict("forecaster", "scada.csv", issued="2024-01-17T06:00")
    >>> score(sent, "scada.csv", target="power")["scores"]["count"]
    2
    """
    findings = Findings()
    sent = read_sent(forecasts, options.get("date_order"), findings)
    is_fleet = bool((sent.rows["series"] != "").any())
    if is_fleet and isinstance(target, str):
        options = {"series": "all", **options}
    config = DataConfig.parse({"target": target, **options})
    tables = load_actuals(config, actuals, findings)
    clock = any_of(tables)
    _check_same_clock(sent.utc, clock)
    rows = _with_measurements(sent.rows, tables, config, findings)
    findings.warn()  # first, since they may be why nothing is left
    rows, left_out = _scorable(rows, clock)
    if sent.replaced:
        left_out["replaced by a later forecast in the same file"] = sent.replaced

    def grouped(rows: pd.DataFrame, key: Any) -> dict[str, Scores]:
        return {str(name): _scores(own) for name, own in rows.groupby(key)}

    members = rows if rows["is_sum"].all() else rows[~rows["is_sum"]]
    months = wall_clock(members["time"].to_numpy(), clock.zone).astype("M8[s]").astype("M8[M]")
    return Scored(
        scores=_scores(members),
        by_series=grouped(rows, "series") if is_fleet else {},
        by_lead=grouped(members, "lead"),
        by_month=grouped(members, months.astype(str)),
        unmeasured=left_out.get(_UNMEASURED, 0),
        left_out=left_out,
    )


def _check_same_clock(forecasts_are_utc: bool, actuals: Table) -> None:
    if forecasts_are_utc and not actuals.utc:
        raise InputError(
            "The forecasts give offsets from UTC, unlike the actuals. Say the actuals' zone with "
            "--timezone."
        )
    if actuals.utc and not forecasts_are_utc:
        raise InputError(
            "The forecasts give no offsets from UTC, unlike the actuals. If a spreadsheet has "
            "dropped them, score the files as `predict` wrote them. If you gave --timezone and "
            "training had none, leave it out."
        )


def _scorable(rows: pd.DataFrame, actuals: Table) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows that can be scored, and how many of the others there are for each reason."""
    first, last = rows["time"].min(), rows["time"].max()
    reasons = {
        "for times that the models were fitted to": (
            rows["status"] == IN_SAMPLE,
            "No forecast can be scored: the models were fitted to the times that they are for, so "
            "they are in-sample. Score the forecasts that were really sent, or the backtest in "
            "forecasts.parquet.",
        ),
        "without a forecast": (
            ~np.isfinite(rows["forecast"]),
            "No forecast can be scored: the column 'forecast' is empty.",
        ),
        _UNMEASURED: (
            rows["actual"].isna(),
            f"No forecast has a measurement. They are for {stamp(first, actuals.zone)} to "
            f"{stamp(last, actuals.zone)}, and the actuals run from "
            f"{stamp(actuals.time[0], actuals.zone)} to {stamp(actuals.time[-1], actuals.zone)}.",
        ),
    }
    kept = np.ones(len(rows), bool)
    left_out = {}
    for reason, (applies, refusal) in reasons.items():
        if count := int(np.sum(kept & applies)):
            left_out[reason] = count
        kept &= ~applies.to_numpy()
        if not kept.any():
            raise InputError(refusal)
    return rows[kept], left_out


def _with_measurements(
    rows: pd.DataFrame, tables: Mapping[str, Table], config: DataConfig, findings: Findings
) -> pd.DataFrame:
    """``rows`` with the columns `_MEASURED`, and ``is_sum`` for a total of the others."""
    parts, totals = [], None
    for name, own in rows.groupby("series"):
        key = _series_among(tables, str(name))
        if key is None and name == TOTAL:
            totals = own
        elif key is None:
            findings.problem(f"The series {name!r} is not in the actuals.")
            parts.append(own.assign(**dict.fromkeys(_MEASURED, np.nan)))
        else:
            values = tables[key].numbers[JOINT_TARGET]
            measured = _measured(own, tables[key].time, values)
            parts.append(own.assign(**measured, capacity=_capacity(config, key, values)))
    if not parts:
        raise InputError("The actuals have no series 'total', and the forecasts have no other.")
    members = pd.concat(parts).assign(is_sum=False)
    if totals is None:
        return members
    return pd.concat([members, _summed(totals, members).assign(is_sum=True)], ignore_index=True)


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


def _summed(totals: pd.DataFrame, members: pd.DataFrame) -> pd.DataFrame:
    """The ``totals`` with the sums of their members' measurements, where all of those are known."""
    groups = members.groupby(["issued", "time"])
    sums = groups[[*_MEASURED, "forecast"]].sum().rename(columns={"forecast": "of_members"})
    sums.loc[groups["actual"].count() < groups.size(), "actual"] = np.nan
    totals = totals.join(sums, ["issued", "time"])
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


def _scores(rows: pd.DataFrame) -> Scores:
    """Each row is a case with one lead. Intervals and quantiles count where a row has them."""

    def column(name: str) -> Floats:
        return rows[[name]].to_numpy(float)

    forecast = Forecast(column("forecast"))
    scorer = Scorer(
        truth=column("actual"),
        previous=column("previous"),
        persistence=column("persistence"),
        capacity=column("capacity"),
    )
    scores = scorer.scores(forecast)
    # Files may differ in their levels, and then only those that they share are scored.
    quantiles = rows[[name for name in rows if level_in(name)]].dropna(how="all").dropna(axis=1)
    if quantiles.size:
        levels = [level for name in quantiles if (level := level_in(name))]
        truth = rows["actual"][quantiles.index].to_numpy()
        scores["pinball"] = float(pinball_loss(quantiles.to_numpy(), truth, levels).mean())
    if "lower" in rows and "upper" in rows:
        lower, upper = column("lower"), column("upper")
        truth = np.where(np.isfinite(upper - lower), scorer.truth, np.nan)
        result = IntervalForecast(forecast=forecast, lower=lower, upper=upper)
        scores["coverage"] = result.coverage(truth) if np.isfinite(truth).any() else None
    return scores | {"count": len(rows)}
