"""Figures of the forecast and of the data."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from windtune.data.cleaning import Column
from windtune.data.dataset import Dataset
from windtune.data.durations import duration
from windtune.objectives.evaluation import Evaluation
from windtune.report.style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    PALETTE,
    band,
    bars,
    styled,
    text,
    thinned,
)
from windtune.report.wording import metric_label, model_name

_SHOWN_STEPS = 200
_MOST_POINTS = 2500
_MOST_COLUMNS = 14


def _label(column: Column) -> str:
    return f"{column.name} ({column.unit})" if column.unit not in column.name else column.name


def by_lead(data: Dataset, evaluation: Evaluation) -> go.Figure | None:
    if data.horizon == 1:
        return None
    figure, others = go.Figure(), iter(PALETTE[1:] * 2)
    for model, leads in evaluation.test_by_lead.items():
        if model not in ("mean", "network"):
            colour = {"forecaster": BLUE, "persistence": MUTED}.get(model) or next(others)
            line = {"color": colour, "width": 3 if model == "forecaster" else 1.5}
            figure.add_scatter(
                x0=1, y=[lead["rmse"] for lead in leads], name=model_name(model), line=line
            )
    label = metric_label("rmse", data.preparation.columns[0].unit)
    return styled(figure, f"Lead (steps of {duration(data.preparation.step)})", label)


def steps(data: Dataset, evaluation: Evaluation) -> go.Figure:
    """The first lead, over the first stretch of the test period that has no gap, or the longest."""
    arrays = evaluation.arrays
    origins = arrays["origins"]
    runs = np.split(np.arange(len(origins)), np.flatnonzero(np.diff(origins) > 1) + 1)
    rows = max(runs, key=lambda run: min(len(run), _SHOWN_STEPS))[:_SHOWN_STEPS]
    rows = rows if len(rows) >= 24 else np.arange(min(len(origins), _SHOWN_STEPS))
    time = data.stamps(origins[rows] + 1).strftime("%Y-%m-%d %H:%M:%S").to_numpy(str)
    low, high = (np.repeat(arrays[end][rows, 0], 2)[:-1] for end in ("lower", "upper"))
    name = f"{evaluation.level:.0%} interval"
    figure = go.Figure(band(np.repeat(time, 2)[1:], low, high, BLUE, name=name, showlegend=True))
    for key, name, colour in (("truth", "measured", INK), ("forecaster", "forecast", BLUE)):
        line = {"color": colour, "shape": "hv", "width": 1.4}
        figure.add_scatter(x=time, y=arrays[key][rows, 0], name=name, mode="lines", line=line)
    return styled(
        figure,
        "Time (UTC)" if data.preparation.utc else "Time",
        _label(data.preparation.columns[0]),
    )


def _cloud(x: Any, y: Any) -> go.Figure:
    rows = thinned(len(x), _MOST_POINTS)
    marker = {"color": BLUE, "size": 3, "opacity": 0.35}
    return go.Figure(
        go.Scatter(x=x[rows], y=y[rows], mode="markers", marker=marker, showlegend=False)
    )


def against_actual(data: Dataset, evaluation: Evaluation) -> go.Figure:
    truth, label = evaluation.arrays["truth"].ravel(), _label(data.preparation.columns[0])
    figure, ends = (
        _cloud(truth, evaluation.arrays["forecaster"].ravel()),
        [truth.min(), truth.max()],
    )
    figure.add_scatter(
        x=ends, y=ends, mode="lines", line={"color": INK, "width": 1}, showlegend=False
    )
    return styled(figure, f"Measured {label}", f"Forecast {label}")


def losses(evaluation: Evaluation) -> go.Figure:
    figure = go.Figure()
    for (name, values), colour in zip(evaluation.loss_curve.items(), (BLUE, ORANGE), strict=True):
        figure.add_scatter(x0=1, y=values, name=name, line={"color": colour})
    return styled(figure, "Epoch", "Loss on the scaled target")


def attention(data: Dataset, evaluation: Evaluation) -> list[go.Figure]:
    if (weights := evaluation.attention) is None:
        return []
    last = data.future_steps
    over_time = go.Bar(x0=last + 1 - len(weights.steps), y=weights.steps, marker_color=BLUE)
    return [
        bars(weights.inputs, "Mean attention"),
        styled(go.Figure(over_time), "Steps from the time of issue", "Mean attention"),
    ]


def histogram(data: Dataset) -> go.Figure:
    counts, edges = np.histogram(data.target[np.isfinite(data.target)], 40)
    trace = go.Bar(x=(edges[1:] + edges[:-1]) / 2, y=counts, marker_color=BLUE)
    return styled(go.Figure(trace), _label(data.preparation.columns[0]), "Rows", 300)


def boxes(data: Dataset) -> go.Figure:
    periods = {"training": data.train, "validation": data.validation, "test": data.test}
    levels = np.array(
        [np.quantile(data.target[o + 1], [0, 0.25, 0.5, 0.75, 1]) for o in periods.values()]
    )
    parts = dict(
        zip(("lowerfence", "q1", "median", "q3", "upperfence"), levels.T.tolist(), strict=True)
    )
    trace = go.Box(x=list(periods), marker_color=BLUE, **parts)
    return styled(go.Figure(trace), None, _label(data.preparation.columns[0]), 300)


def correlations(data: Dataset, measured: pd.DataFrame) -> go.Figure | None:
    names = [c.name for c in data.preparation.columns if c.kind != "direction"][:_MOST_COLUMNS]
    if len(names) < 2:
        return None
    matrix = measured[names].iloc[thinned(len(measured), 100_000)].corr().round(2)
    labels = [
        text(f"{name[:22]}…{place}" if len(name) > 24 else name) for place, name in enumerate(names)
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
    figure = styled(go.Figure(trace), height=max(300, 120 + 26 * len(names)))
    return figure.update_xaxes(type="category").update_yaxes(type="category", autorange="reversed")


def power_curve(data: Dataset, measured: pd.DataFrame) -> go.Figure | None:
    columns = data.preparation.columns
    speed, power = (
        next((c for c in columns if c.kind == kind), None) for kind in ("speed", "power")
    )
    power = power if columns[0].kind == "speed" else columns[0]
    if speed is None or power is None:
        return None
    figure = _cloud(measured[speed.name].to_numpy(), measured[power.name].to_numpy())
    return styled(figure, _label(speed), _label(power), 300)
