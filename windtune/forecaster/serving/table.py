"""Forecasts as the table that ``predict`` gives and ``forecasts.parquet`` holds."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.data.plan import TOTAL
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.models.levels import column_of
from windtune.models.plain import Floats


def forecast_table(
    panel: Panel,
    cases: Cases,
    result: IntervalForecast,
    levels: list[float],
    more: Mapping[str, Floats] = {},
) -> pd.DataFrame:
    """A row for each case and delivered lead. A fleet has ``series`` first.

    The quantiles at ``levels`` follow the interval, and then come the columns ``more``, each
    (cases, leads). A series whose number is one past the panel's last is the total.
    """
    plan, names = panel.plan, np.array([*panel.names, TOTAL], object)
    case, lead = np.nonzero(panel.delivered(cases.origins))
    series, origins = cases.series[case], cases.origins[case]
    offsets = np.array([plan.offsets.get(name, 0) for name in names])[series]
    values = {"forecast": result.forecast.point, "lower": result.lower, "upper": result.upper}
    if levels:
        quantiles = np.moveaxis(result.forecast.at(levels), -1, 0)
        values |= dict(zip(map(column_of, levels), quantiles, strict=True))
    return pd.DataFrame(
        {
            **({"series": names[series]} if plan.config.is_fleet else {}),
            "issued": plan.stamps(panel.issue_time[origins] - offsets),
            "time": plan.stamps(panel.time[origins + cases.leads[lead]] - offsets),
            "lead": cases.leads[lead],
            **{
                name: column[case, lead].astype(float)
                for name, column in (values | dict(more)).items()
            },
        }
    )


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
