"""Forecasts as the table that ``predict`` gives and ``forecasts.parquet`` holds."""

import enum
from collections.abc import Mapping

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.data.plan import TOTAL
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.models.levels import column_of

IN_SAMPLE = "in-sample"


class Status(enum.IntEnum):
    """What a forecast value is. Where several apply, the last counts."""

    OK = 0
    DEGRADED = 1
    """An input is late, missing or left out, or the series is new or has grown."""
    FALLBACK = 2
    """The last value fading into climatology, since too little was left for the models."""
    IN_SAMPLE = 3
    """The models were fitted to data up to this time or later."""


STATUS_WORDS = np.array(["ok", "degraded", "fallback", IN_SAMPLE], object)


def forecast_table(
    panel: Panel,
    cases: Cases,
    result: IntervalForecast,
    levels: list[float],
    more: Mapping[str, Array] = {},
) -> pd.DataFrame:
    """A row for each case and delivered lead. A fleet has ``series`` first.

    The quantiles at ``levels`` follow the interval, and then come the columns ``more``, each
    (cases, leads). A series whose number is one past the panel's last is the total.
    """
    plan = panel.plan
    case, lead = np.nonzero(panel.delivered(cases.origins))
    series = cases.series[case]
    origins = cases.origins[case]
    names = np.array([*panel.names, TOTAL], object)
    offsets = np.array([plan.offsets.get(name, 0) for name in names])[series]
    columns = {
        "series": names[series],
        "issued": plan.stamps(panel.issue_time[origins] - offsets),
        "time": plan.stamps(panel.time[origins + cases.leads[lead]] - offsets),
        "lead": cases.leads[lead],
    }
    if not plan.config.is_fleet:
        del columns["series"]
    values = {"forecast": result.forecast.point, "lower": result.lower, "upper": result.upper}
    if levels:
        quantiles = np.moveaxis(result.forecast.at(levels), -1, 0)
        values |= dict(zip(map(column_of, levels), quantiles, strict=True))
    for name, column in (values | dict(more)).items():
        is_text = column.dtype == object
        columns[name] = column[case, lead] if is_text else column[case, lead].astype(float)
    return pd.DataFrame(columns)


def with_totals(table: pd.DataFrame, totals: pd.DataFrame) -> pd.DataFrame:
    """Both tables, with each time of issue's total after its series."""
    return pd.concat([table, totals]).sort_values("issued", kind="stable", ignore_index=True)


def total_cases(panel: Panel, cases: Cases, groups: Array) -> Cases:
    """The cases of the sums over ``groups``, which count where all their members do."""
    return Cases(
        series=np.full(len(groups), len(panel.names)),
        origins=cases.origins[groups[:, 0]],
        leads=cases.leads,
        mask=np.asarray(cases.mask[groups].all(axis=1)),
    )
