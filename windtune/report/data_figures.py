"""Figures and tables of the data. A fleet's series are pooled."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from windtune.data.cases import Cases
from windtune.data.checks.curtailment import suspect_rows
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.report.style import BLUE, sampled_scatter, styled, text, thinned
from windtune.report.wording import column_label

_MAX_COLUMNS = 14
_MAX_ROWS_TO_CORRELATE = 100_000
_LONGEST_LABEL = 24
_HEIGHT = 300


def measured(panel: Panel) -> pd.DataFrame:
    """All series' rows, one series after the other."""
    names = [column.name for column in panel.plan.columns]
    return pd.DataFrame(panel.values.reshape(-1, len(names)), columns=names)


def _periods(data: Dataset) -> dict[str, Cases]:
    split = data.split
    return {"training": split.train, "validation": split.validation, "test": split.test}


def periods(data: Dataset) -> list[tuple[str, str, str, int]]:
    """Each period's name, first and last stamp, and number of forecasts."""
    rows = []
    for name, cases in _periods(data).items():
        ends = data.panel.stamps(np.array([cases.origins[0] + 1, cases.last_row]))
        start, end = ends.strftime("%Y-%m-%d %H:%M")
        rows.append((name.title(), start, end, len(cases)))
    return rows


def estimated_capacities(data: Dataset) -> dict[Any, float]:
    """The capacity of each series for which none is given."""
    is_estimated = np.isnan(data.panel.plan.given_capacity)
    return pd.Series(data.capacity, data.panel.names)[is_estimated].to_dict()


def histogram(panel: Panel) -> go.Figure:
    counts, edges = np.histogram(panel.target[np.isfinite(panel.target)], 40)
    trace = go.Bar(x=(edges[1:] + edges[:-1]) / 2, y=counts, marker_color=BLUE)
    return styled(go.Figure(trace), column_label(panel.plan.target), "Rows", _HEIGHT)


def boxes(data: Dataset) -> go.Figure:
    parts = {"lowerfence": 0, "q1": 0.25, "median": 0.5, "q3": 0.75, "upperfence": 1}
    targets = [data.panel.truth(cases.thinned(50_000)) for cases in _periods(data).values()]
    trace = go.Box(
        x=list(_periods(data)),
        marker_color=BLUE,
        **{part: [np.nanquantile(t, level) for t in targets] for part, level in parts.items()},
    )
    return styled(go.Figure(trace), None, column_label(data.panel.plan.target), _HEIGHT)


def correlations(panel: Panel) -> go.Figure | None:
    names = [c.name for c in panel.plan.columns if c.kind != "direction"][:_MAX_COLUMNS]
    if len(names) < 2:
        return None
    rows = measured(panel)[names]
    matrix = rows.iloc[thinned(len(rows), _MAX_ROWS_TO_CORRELATE)].corr().round(2)
    labels = [
        text(f"{name[: _LONGEST_LABEL - 2]}…{place}" if len(name) > _LONGEST_LABEL else name)
        for place, name in enumerate(names)
    ]
    trace = go.Heatmap(
        z=matrix.to_numpy(),
        x=labels,
        y=labels,
        zmin=-1,
        zmax=1,
        colorscale="RdBu",
        texttemplate="%{z}",
    )
    figure = styled(go.Figure(trace), height=max(_HEIGHT, 120 + 26 * len(names)))
    return figure.update_xaxes(type="category").update_yaxes(type="category", autorange="reversed")


def power_curve(panel: Panel) -> go.Figure | None:
    """Against the measured wind, with the rows that look held back in colours of their own.

    Without one, it is against the first wind speed, or else that of the last pair of components.
    """
    plan = panel.plan
    rows = measured(panel)
    speed = next((column for column in plan.columns if column.kind == "speed"), None)
    power = next((column for column in plan.columns if column.kind == "power"), None)
    suspect = suspect_rows(panel)
    if suspect.speed is not None:
        speed = plan.columns[suspect.speed]
    if plan.target.kind != "speed":
        power = plan.target
    if power is None or (speed is None and not plan.components):
        return None
    if speed is None:
        u, v = plan.components[-1]
        wind = np.hypot(rows[u], rows[v])
        label = f"Wind speed from {u} and {v}"
    else:
        wind = rows[speed.name]
        label = column_label(speed)
    kinds = {"standstill": suspect.standstill.ravel(), "curtailed": suspect.curtailed.ravel()}
    measured_rows = np.isfinite(panel.target).sum()
    marked = {
        f"{kind} ({mask.sum() / measured_rows:.1%})": mask
        for kind, mask in kinds.items()
        if mask.any()
    }
    figure = sampled_scatter(wind.to_numpy(), rows[power.name].to_numpy(), marked)
    return styled(figure, label, column_label(power), _HEIGHT)
