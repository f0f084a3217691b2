"""Figures of the test period's errors, and of the models. A fleet has as many as a lone series."""

import itertools

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.io.durations import duration
from windtune.objectives.metrics import METRICS
from windtune.report.model_table import model_label
from windtune.report.style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    PALETTE,
    band,
    bars,
    sampled_scatter,
    styled,
    text,
)
from windtune.report.wording import column_label, metric_label

_MAX_NAMED_SERIES = 30  # more names overlap, and are left to the pointer
_MAX_CASES_FOR_RELIABILITY = 5000
_NOT_DRAWN = ("mean",)  # it is far above the others


def headline_metric(evaluation: Evaluation) -> str:
    """What the figures and the tests of significance compare."""
    return "pinball" if evaluation.levels else "rmse"


def model_colours(evaluation: Evaluation) -> dict[str, str]:
    """Those of the models that are drawn, the same in every figure."""
    own = {"forecaster": BLUE, "persistence": MUTED}
    others = itertools.cycle(PALETTE[1:])
    drawn = (model for model in evaluation.test if model not in _NOT_DRAWN)
    return {model: own.get(model) or next(others) for model in drawn}


def _lines(evaluation: Evaluation) -> dict[str, dict[str, str | float]]:
    return {
        model: {"color": colour, "width": 3 if model == "forecaster" else 1.5}
        for model, colour in model_colours(evaluation).items()
    }


def _error_label(panel: Panel, evaluation: Evaluation) -> str:
    return metric_label(headline_metric(evaluation), panel.plan.target.unit)


def by_lead(panel: Panel, evaluation: Evaluation) -> go.Figure | None:
    if len(panel.plan.leads) == 1:
        return None
    figure = go.Figure()
    metric = headline_metric(evaluation)
    for model, line in _lines(evaluation).items():
        errors = [scores[metric] for scores in evaluation.test_by_lead[model]]
        figure.add_scatter(
            x0=evaluation.first_lead, y=errors, name=text(model_label(evaluation, model)), line=line
        )
    step = duration(panel.plan.step)
    return styled(figure, f"Lead (steps of {step})", _error_label(panel, evaluation))


def by_month(panel: Panel, evaluation: Evaluation) -> go.Figure | None:
    if len(evaluation.test_by_month) < 2:
        return None
    figure = go.Figure()
    metric = headline_metric(evaluation)
    months = evaluation.test_by_month
    for model, line in _lines(evaluation).items():
        errors = [scores[model][metric] for scores in months.values()]
        figure.add_scatter(
            x=list(months),
            y=errors,
            name=text(model_label(evaluation, model)),
            mode="lines+markers",
            line=line,
        )
    return styled(figure, None, _error_label(panel, evaluation)).update_xaxes(type="category")


def relative_errors(data: Dataset, evaluation: Evaluation) -> pd.DataFrame:
    """Each model's error as a share of capacity, with a row for each series from the best on."""
    metric = headline_metric(evaluation)
    errors = pd.DataFrame(
        {
            series: {model: scores[metric] for model, scores in by_model.items()}
            for series, by_model in evaluation.test_by_series.items()
        },
        index=list(evaluation.test),
        dtype=float,
    ).T
    capacity = pd.Series(np.abs(data.capacity), index=data.panel.names).replace(0, np.nan)
    relative = errors.div(capacity, axis=0).dropna(subset="forecaster")
    return relative.sort_values("forecaster", kind="stable")


def by_series(data: Dataset, evaluation: Evaluation) -> go.Figure | None:
    """Errors relative to capacity, since a large farm's are larger however good its forecast."""
    errors = relative_errors(data, evaluation)
    if len(errors) < 2:
        return None
    figure = go.Figure()
    names = list(map(text, errors.index))
    for model, line in _lines(evaluation).items():
        figure.add_scatter(
            x=names,
            y=errors[model],
            name=text(model_label(evaluation, model)),
            mode="markers",
            line=line,
        )
    figure.update_traces(marker_size=13, selector={"name": "forecaster"})
    figure.update_xaxes(type="category", showticklabels=len(errors) <= _MAX_NAMED_SERIES)
    label = f"{METRICS[headline_metric(evaluation)].label} / capacity"
    return styled(figure, "Series", label).update_yaxes(tickformat=".1%")


def reliability(panel: Panel, evaluation: Evaluation) -> go.Figure | None:
    """The share of the measured values below each quantile, and at or below it."""
    if not evaluation.levels:
        return None
    cases = evaluation.cases(panel.plan.leads)
    sample = cases.thinned(_MAX_CASES_FOR_RELIABILITY)
    places = sample.places_in(cases)
    levels = evaluation.levels
    forecast = evaluation.result.forecast[places]
    truth = evaluation.truth[places]
    rounding = 1e-6 * np.nanmax(np.abs(truth))
    errors = ((truth - forecast.at([level])[..., 0])[sample.mask] for level in levels)
    below, at_most = np.array([[(e < -rounding).mean(), (e <= rounding).mean()] for e in errors]).T
    figure = go.Figure(band(levels, below, at_most, BLUE, name="equal", showlegend=True))
    figure.add_scatter(
        x=[0, 1], y=[0, 1], mode="lines", name="ideal", line={"color": INK, "width": 1}
    )
    figure.add_scatter(x=levels, y=(below + at_most) / 2, name="forecaster", line={"color": BLUE})
    figure = styled(figure, "Quantile", "Measured values below it")
    return figure.update_xaxes(tickformat=".0%").update_yaxes(tickformat=".0%")


def against_actual(panel: Panel, evaluation: Evaluation) -> go.Figure:
    measured = np.isfinite(evaluation.truth)
    truth = evaluation.truth[measured]
    figure = sampled_scatter(truth, evaluation.result.forecast.point[measured])
    ends = [truth.min(), truth.max()]
    label = column_label(panel.plan.target)
    figure.add_scatter(
        x=ends, y=ends, mode="lines", line={"color": INK, "width": 1}, showlegend=False
    )
    return styled(figure, f"Measured {label}", f"Forecast {label}")


def losses(evaluation: Evaluation) -> go.Figure:
    """Training and validation have an axis each, since their units differ."""
    figure = styled(make_subplots(specs=[[{"secondary_y": True}]]), "Epoch")
    for (name, values), colour in zip(evaluation.loss_curve.items(), (BLUE, ORANGE), strict=False):
        on_right = name == "validation"
        figure.add_scatter(
            x0=1,
            y=values,
            name=name,
            line={"color": colour},
            connectgaps=True,
            secondary_y=on_right,
        )
        figure.update_yaxes(
            title_text=name.title(), showgrid=not on_right, tickmode="auto", secondary_y=on_right
        )
    return figure


def input_importance(evaluation: Evaluation) -> go.Figure | None:
    if len(evaluation.importance) < 2:
        return None
    return bars(evaluation.importance, "Share of the forecasts' movement")


def attention(panel: Panel, evaluation: Evaluation) -> list[go.Figure]:
    if (weights := evaluation.attention) is None:
        return []
    last = panel.horizon if panel.plan.column_indices("ahead") else 0
    over_time = go.Bar(x0=last + 1 - len(weights.steps), y=weights.steps, marker_color=BLUE)
    return [
        bars(weights.inputs, "Mean attention"),
        styled(go.Figure(over_time), "Steps from the time of issue", "Mean attention"),
    ]
