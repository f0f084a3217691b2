"""Figures of the test period's forecasts. A fleet has as many as a lone series."""

import itertools

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.io.durations import duration
from windtune.models.plain import Floats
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
    stepped,
    styled,
    text,
    thinned,
)
from windtune.report.wording import column_label, interval_name, metric_label

_SHOWN_STEPS = 200
_MIN_SHOWN_STEPS = 24
_MAX_FANS = 12
_FAN_WIDTHS = (0.9, 0.5)
_FAN_COLOURS = ("#dcebf5", "#a5cce6", "#68a8d4")  # from the widest band to the narrowest
_MAX_OFFERED_SERIES = 200  # each adds to the page; of more, some from the best to the worst
_MAX_NAMED_SERIES = 30  # more names overlap, and are left to the pointer
_MAX_CASES_FOR_RELIABILITY = 5000
_NOT_DRAWN = ("mean",)  # it is far above the others


def headline_metric(evaluation: Evaluation) -> str:
    """What the figures and the tests of significance compare."""
    return "pinball" if evaluation.levels else "rmse"


def _lines(evaluation: Evaluation) -> dict[str, dict[str, str | float]]:
    """Each model's colour and width, the same in every figure."""
    own = {"forecaster": BLUE, "persistence": MUTED}
    others = itertools.cycle(PALETTE[1:])
    return {
        model: {
            "color": own.get(model) or next(others),
            "width": 3 if model == "forecaster" else 1.5,
        }
        for model in evaluation.test
        if model not in _NOT_DRAWN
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


def _relative_errors(data: Dataset, evaluation: Evaluation) -> pd.DataFrame:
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
    errors = _relative_errors(data, evaluation)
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


def shown_series(data: Dataset, evaluation: Evaluation) -> str:
    """The one whose forecasts are drawn. It has the median error, so it does not flatter."""
    ranked = _relative_errors(data, evaluation).index
    return ranked[len(ranked) // 2] if len(ranked) else data.panel.names[0]


def _shown_cases(panel: Panel, evaluation: Evaluation, series: str) -> tuple[Cases, Array]:
    """All test cases, and the places of this series' among them."""
    cases = evaluation.cases(panel.plan.leads)
    return cases, np.flatnonzero(cases.series == panel.names.index(series))


def _times(panel: Panel, rows: Array) -> Array:
    return panel.stamps(rows).strftime("%Y-%m-%d %H:%M:%S").to_numpy(str)


def _over_time(figure: go.Figure, panel: Panel) -> go.Figure:
    zone = panel.stamps(np.array([0])).tz
    return styled(figure, f"Time ({zone})" if zone else "Time", column_label(panel.plan.target))


def _measured_and_forecast(evaluation: Evaluation) -> list[tuple[Array, str, str]]:
    """The values, the name and the colour of both lines."""
    return [
        (evaluation.truth, "measured", INK),
        (evaluation.result.forecast.point, "forecast", BLUE),
    ]


def steps(panel: Panel, evaluation: Evaluation, series: str) -> go.Figure | None:
    """The first lead, over the first stretch of the test period that has no gap, or the longest."""
    if panel.plan.config.issue_at and len(panel.plan.leads) > 1:
        return None
    cases, own = _shown_cases(panel, evaluation, series)
    runs = np.split(own, np.flatnonzero(np.diff(cases.origins[own]) > 1) + 1)
    shown = max(runs, key=lambda run: min(len(run), _SHOWN_STEPS))
    shown = (shown if len(shown) >= _MIN_SHOWN_STEPS else own)[:_SHOWN_STEPS]
    time = _times(panel, cases.rows[shown, 0])
    corners = stepped(time, evaluation.result.lower[shown, 0], evaluation.result.upper[shown, 0])
    figure = go.Figure(band(*corners, BLUE, name=interval_name(evaluation.level), showlegend=True))
    for values, name, colour in _measured_and_forecast(evaluation):
        line = {"color": colour, "shape": "hv", "width": 1.4}
        figure.add_scatter(x=time, y=values[shown, 0], name=name, mode="lines", line=line)
    return _over_time(figure, panel)


def _fan_bands(
    evaluation: Evaluation, case: int, leads: Array
) -> dict[float, tuple[Floats, Floats]]:
    """The ends of each band by its width. None reaches past the quantiles that were asked for."""
    result = evaluation.result
    bands = {evaluation.level: (result.lower[case, leads], result.upper[case, leads])}
    for width in _FAN_WIDTHS if evaluation.levels else ():
        ends = [(1 - width) / 2, (1 + width) / 2]
        if round(ends[0], 6) >= evaluation.levels[0]:
            low, high = result.forecast[case : case + 1].at(ends)[0, leads].T
            bands[width] = low, high
    return dict(sorted(bands.items(), reverse=True))


def fan(panel: Panel, evaluation: Evaluation, series: str) -> go.Figure | None:
    """The first whole forecasts of the test period that follow each other without overlap."""
    cases, own = _shown_cases(panel, evaluation, series)
    leads = len(cases.leads)
    if leads == 1 or not len(own):
        return None
    figure = go.Figure()
    shown = [int(own[0])]
    # A day-ahead forecast has leads beyond its day, which only a day of another length needs.
    delivered = panel.delivered(cases.origins)
    first_rows = np.where(delivered, cases.rows, cases.rows.max()).min(axis=1)
    last_rows = np.where(delivered, cases.rows, 0).max(axis=1)
    while len(shown) < np.clip(_SHOWN_STEPS // leads, 1, _MAX_FANS):
        later = own[first_rows[own] > last_rows[shown[-1]]]
        if not len(later) or first_rows[later[0]] > first_rows[shown[0]] + 2 * _SHOWN_STEPS:
            break
        shown.append(int(later[0]))
    # One trace for each kind of line, in which NaN separates one forecast from the next.
    times = [_times(panel, cases.rows[case, delivered[case]]) for case in shown]
    bands = [_fan_bands(evaluation, case, delivered[case]) for case in shown]
    for place, width in enumerate(bands[0]):
        outlines = [np.concatenate([own[width][0], own[width][1][::-1]]) for own in bands]
        figure.add_scatter(
            x=_joined_with_gaps([np.concatenate([time, time[::-1]]) for time in times], None),
            y=_joined_with_gaps(outlines, np.nan),
            name=interval_name(width),
            fill="toself",
            fillcolor=_FAN_COLOURS[place],
            mode="none",
            hoverinfo="skip",
        )
    for values, name, colour in _measured_and_forecast(evaluation):
        figure.add_scatter(
            x=_joined_with_gaps(times, None),
            y=_joined_with_gaps([values[case, delivered[case]] for case in shown], np.nan),
            name=name,
            mode="lines",
            line={"color": colour, "width": 1.4},
        )
    return _over_time(figure, panel)


def _joined_with_gaps(pieces: list[Array], gap: float | None) -> Array:
    return np.concatenate([np.append(piece, np.array([gap])) for piece in pieces])


def fans(data: Dataset, evaluation: Evaluation) -> dict[str, go.Figure]:
    """For a fleet, the `fan` of each series, or its `steps` if there is only one lead."""
    draw = fan if len(data.panel.plan.leads) > 1 else steps
    scored = _relative_errors(data, evaluation).index
    if len(scored) < 2:
        return {}
    offered = {*scored[thinned(len(scored), _MAX_OFFERED_SERIES)], shown_series(data, evaluation)}
    names = [name for name in data.panel.names if name in offered]
    return {name: figure for name in names if (figure := draw(data.panel, evaluation, name))}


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
    return bars(evaluation.importance, "Rise in the validation RMSE")


def attention(panel: Panel, evaluation: Evaluation) -> list[go.Figure]:
    if (weights := evaluation.attention) is None:
        return []
    last = panel.horizon if panel.plan.places("ahead") else 0
    over_time = go.Bar(x0=last + 1 - len(weights.steps), y=weights.steps, marker_color=BLUE)
    return [
        bars(weights.inputs, "Mean attention"),
        styled(go.Figure(over_time), "Steps from the time of issue", "Mean attention"),
    ]
