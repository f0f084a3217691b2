"""`score`: how good the forecasts were that `predict` really gave."""

from typing import Any, TypedDict

import numpy as np
import pandas as pd

from windtune.data.building.source_tables import Source, any_of
from windtune.data.clock import wall_clock
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.loading import load_actuals
from windtune.errors import InputError
from windtune.forecaster.actuals import MEASURED, with_measurements
from windtune.forecaster.model_tests import diebold_mariano
from windtune.forecaster.sent_forecasts import SAME_ROW, read_sent
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.table import IN_SAMPLE
from windtune.io import Table
from windtune.io.table import stamp
from windtune.models.levels import level_in
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import Scores, pinball_loss
from windtune.objectives.scoring import Scorer

_UNMEASURED = "without a sound measurement"


class Scored(TypedDict):
    """What `score` returns."""

    scores: Scores
    by_series: dict[str, Scores]
    by_lead: dict[str, Scores]
    by_month: dict[str, Scores]
    by_forecaster: dict[str, Scores]
    rivals: dict[str, Scores]
    unmeasured: int
    left_out: dict[str, int]


def score(
    forecasts: Source,
    actuals: Source,
    *,
    target: str | list[str],
    rival: str | list[str] | None = None,
    **options: Any,
) -> Scored:
    """Score saved forecasts against what was measured. Nothing is trained.

    Measurements that training would leave out, such as impossible or frozen ones, are not scored.
    Nor are forecasts whose ``status`` is ``in-sample``: the models had learned their outcome.

    Args:
        forecasts: Output of `predict`: files, a pattern, or a DataFrame. If one file has a
            forecaster's forecast twice, the later one counts.
        actuals: The measurements, in any form that `inspect` reads. Those of a finer step are
            averaged to the forecasts' step, as in training.
        target: The column that was forecast, or one for each series.
        rival: A column of ``actuals`` with someone else's forecasts, or several.
        **options: The keys that override how ``actuals`` is read, such as ``timezone``. Also
            ``capacity``, for NMAE and MAPE, which otherwise use the largest measurement.
            ``date_order`` holds for the forecasts too.

    Returns:
        ``scores``: each metric, the intervals' ``coverage``, and the ``count`` of values. The same
        ``by_series``, ``by_lead`` and ``by_month``; a fleet's total is only in the first of those.
        ``by_forecaster`` goes by the column ``forecaster``. Those that forecast the same rows are
        scored on these alone, and ``p`` is that of a Diebold-Mariano test against the latest of
        them. ``rivals`` has each one's scores on the rows that it shares with the forecasts, their
        ``forecast_rmse`` and ``forecast_mae`` on the same rows, and ``p``.
        ``unmeasured`` is the number of forecast values that have no sound measurement, and
        ``left_out`` has the number for each reason why values are not scored.

    Raises:
        InputError: A file cannot be read, two files give one forecaster different forecasts for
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
    config = DataConfig.parse({"target": target, "rivals": rival, **options})
    tables = load_actuals(config, actuals, findings)
    clock = any_of(tables)
    _check_same_clock(sent.utc, clock)
    rows = with_measurements(sent.rows, tables, config, findings)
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
        by_forecaster=_by_forecaster(members),
        rivals={name: _against(members, name, actuals, config) for name in config.rivals or []},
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


def _by_forecaster(rows: pd.DataFrame) -> dict[str, Scores]:
    """Each named forecaster's scores. Those that overlap are compared on the rows that all have."""
    rows = rows[rows["forecaster"] != ""]
    found = {str(name): _scores(own) for name, own in rows.groupby("forecaster")}
    repeated = rows[rows.duplicated(SAME_ROW, keep=False)]
    is_shared = (
        repeated.groupby(SAME_ROW)["lead"].transform("size") == repeated["forecaster"].nunique()
    )
    shared = dict(list(repeated[is_shared].sort_values(SAME_ROW).groupby("forecaster")))
    for name, own in shared.items():
        latest = shared[max(shared)]  # an id begins with its date
        found[name] = _scores(own) | {"p": None if own is latest else _p_value(own, latest)}
    return found


def _against(rows: pd.DataFrame, rival: str, actuals: Source, config: DataConfig) -> Scores:
    """The scores of the column ``rival``, which is read and put on the grid as the target is."""
    if isinstance(config.target, list):
        raise InputError("A rival needs actuals with one target column, and a series in each row.")
    config = config.model_copy(update={"target": rival, "rivals": None, "capacity": None})
    tables = load_actuals(config, actuals, Findings())
    values = with_measurements(rows.drop(columns=MEASURED), tables, config, Findings())["actual"]
    ours = rows.loc[values.dropna().index]
    if ours.empty:
        raise InputError(f"The rival {rival!r} has no value at any of the times that are scored.")
    theirs = ours[["issued", "time", *MEASURED]].assign(forecast=values)
    beside = _scores(ours)
    return _scores(theirs) | {
        "forecast_rmse": beside["rmse"],
        "forecast_mae": beside["mae"],
        "p": _p_value(theirs, ours),
    }


def _p_value(one: pd.DataFrame, other: pd.DataFrame) -> float | None:
    """Of the difference in squared errors between two forecasts of the same rows, in one order."""
    first, second = (((own["forecast"] - own["actual"]) ** 2).to_numpy() for own in (one, other))
    furthest = int((one["time"] - one["issued"]).max())
    return diebold_mariano((first - second)[:, None], one["issued"].to_numpy(), furthest)[1]
