"""Forecasts as the table that ``predict`` gives and ``forecasts.parquet`` holds."""

import numpy as np
import pandas as pd

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.forecaster.serving.intervals import IntervalForecast


def forecast_table(
    panel: Panel, cases: Cases, result: IntervalForecast, levels: list[float]
) -> pd.DataFrame:
    """A row for each case and lead. A fleet has ``series`` first, and quantiles come last."""
    leads = len(cases.leads)
    table = pd.DataFrame(
        {
            "issued": panel.stamps(np.repeat(cases.origins, leads)),
            "time": panel.stamps(cases.rows.ravel()),
            "lead": np.tile(cases.leads, len(cases)),
            "forecast": result.forecast.point.ravel().astype(float),
            "lower": result.lower.ravel().astype(float),
            "upper": result.upper.ravel().astype(float),
        }
    )
    if panel.preparation.config.is_fleet:
        table.insert(0, "series", np.array(panel.names, object)[np.repeat(cases.series, leads)])
    if not levels:
        return table
    quantiles = result.forecast.at(levels).reshape(len(table), -1)
    names = [f"q{np.format_float_positional(level)}" for level in levels]
    return pd.concat([table, pd.DataFrame(quantiles, columns=names)], axis=1)
