"""Figures of the test period's forecasts. A fleet has as many as a lone series."""

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from windtune.data.cases import Cases
from windtune.data.columns import Array
from windtune.data.durations import duration
from windtune.data.panel import Panel
from windtune.forecaster.fitting.evaluation import Evaluation, ScoresByModel
from windtune.models.plain import Floats
from windtune.report.style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    PALETTE,
    band,
    bars,
    cloud,
    styled,
    text,
)
from windtune.report.wording import column_label, metric_label, model_name

_SHOWN_STEPS = 200
_LEAST_SHOWN_STEPS = 24
_MOST_FANS = 12
_FAN_WIDTHS = (0.9, 0.5)
_MOST_NAMED_SERIES = 30  # more names overlap, and are left to the pointer
_MOST_CASES_FOR_RELIABILITY = 5000
_NOT_DRAWN = ("mean", "network")  # far above the others, and on top of the forecaster


def headline_metric(evaluation: Evaluation) -> str:
    """What the figures and the tests of significance compare."""
    return "pinball" if evaluation.levels else "rmse"


def _lines(evaluation: Evaluation) -> dict[str, dict[str, str | float]]:
    """Each model's colour and width, the same in every figure."""
    own, others = {"forecaster": BLUE, "persistence": MUTED}, iter(PALETTE[1:] * 2)
    return {
        model: {
            "color": own.get(model) or next(others),
            "width": 3 if model == "forecaster" else 1.5,
        }
        for model in evaluation.test
        if model not in _NOT_DRAWN
    }


def _error_label(panel: Panel, evaluation: Evaluation) -> str:
    return metric_label(headline_metric(evaluation), panel.preparation.target.unit)


def by_lead(panel: Panel, evaluation: Evaluation) -> go.Figure | None:
    if len(panel.preparation.leads) == 1:
        return None
    figure, metric = go.Figure(), headline_metric(evaluation)
    for model, line in _lines(evaluation).items():
        errors = [scores[metric] for scores in evaluation.test_by_lead[model]]
        figure.add_scatter(x0=evaluation.first_lead, y=errors, name=model_name(model), line=line)
    step = duration(panel.preparation.step)
    return styled(figure, f"Lead (steps of {step})", _error_label(panel, evaluation))


def _by_part(parts: dict[str, ScoresByModel], evaluation: Evaluation, mode: str) -> go.Figure:
    figure, metric = go.Figure(), headline_metric(evaluation)
    for model, line in _lines(evaluation).items():
        errors = [scores[model][metric] for scores in parts.values()]
        figure.add_scatter(
            x=list(map(text, parts)), y=errors, name=model_name(model), mode=mode, line=line
        )
    return figure.update_xaxes(type="category")


def by_month(panel: Panel, evaluation: Evaluation) -> go.Figure | None:
    if len(evaluation.test_by_month) < 2:
        return None
    figure = _by_part(evaluation.test_by_month, evaluation, "lines+markers")
    return styled(figure, None, _error_label(panel, evaluation))


def _series_by_error(evaluation: Evaluation) -> dict[str, ScoresByModel]:
    """The series that were scored, from the smallest error to the largest."""
    metric, scores = headline_metric(evaluation), evaluation.test_by_series
    errors = {name: by_model["forecaster"][metric] for name, by_model in scores.items()}
    known = {name: error for name, error in errors.items() if error is not None}
    return {name: scores[name] for name in sorted(known, key=known.__getitem__)}


def by_series(panel: Panel, evaluation: Evaluation) -> go.Figure | None:
    ranked = _series_by_error(evaluation)
    if len(ranked) < 2:
        return None
    figure = _by_part(ranked, evaluation, "markers")
    figure.update_traces(marker_size=13, selector={"name": "forecaster"})
    figure.update_xaxes(showticklabels=len(ranked) <= _MOST_NAMED_SERIES)
    return styled(figure, "Series", _error_label(panel, evaluation))


def shown_series(evaluation: Evaluation) -> str:
    """The one whose forecasts are drawn. It has the median error, so it does not flatter."""
    ranked = list(_series_by_error(evaluation))
    return ranked[len(ranked) // 2] if ranked else ""


def _shown_cases(panel: Panel, evaluation: Evaluation) -> tuple[Cases, Array]:
    """All test cases, and the places of the shown series' among them."""
    cases = evaluation.cases(panel.preparation.leads)
    return cases, np.flatnonzero(cases.series == panel.names.index(shown_series(evaluation)))


def _times(panel: Panel, rows: Array) -> Array:
    return panel.stamps(rows).strftime("%Y-%m-%d %H:%M:%S").to_numpy(str)


def _over_time(figure: go.Figure, panel: Panel) -> go.Figure:
    zone = panel.stamps(np.array([0])).tz
    return styled(
        figure, f"Time ({zone})" if zone else "Time", column_label(panel.preparation.target)
    )


def steps(panel: Panel, evaluation: Evaluation) -> go.Figure | None:
    """The first lead, over the first stretch of the test period that has no gap, or the longest."""
    if panel.preparation.config.issue_at and len(panel.preparation.leads) > 1:
        return None
    (cases, own), arrays = _shown_cases(panel, evaluation), evaluation.arrays
    runs = np.split(own, np.flatnonzero(np.diff(cases.origins[own]) > 1) + 1)
    shown = max(runs, key=lambda run: min(len(run), _SHOWN_STEPS))
    shown = (shown if len(shown) >= _LEAST_SHOWN_STEPS else own)[:_SHOWN_STEPS]
    time = _times(panel, cases.rows[shown, 0])
    low, high = (np.repeat(arrays[end][shown, 0], 2)[:-1] for end in ("lower", "upper"))
    name = f"{evaluation.level:.0%} interval"
    figure = go.Figure(band(np.repeat(time, 2)[1:], low, high, BLUE, name=name, showlegend=True))
    for key, name, colour in (("truth", "measured", INK), ("forecaster", "forecast", BLUE)):
        line = {"color": colour, "shape": "hv", "width": 1.4}
        figure.add_scatter(x=time, y=arrays[key][shown, 0], name=name, mode="lines", line=line)
    return _over_time(figure, panel)


def _fan_bands(evaluation: Evaluation, case: int) -> dict[float, tuple[Floats, Floats]]:
    """The ends of each band by its width. None reaches past the quantiles that were asked for."""
    result = evaluation.result
    bands = {evaluation.level: (result.lower[case], result.upper[case])}
    for width in _FAN_WIDTHS if evaluation.levels else ():
        ends = [(1 - width) / 2, (1 + width) / 2]
        if round(ends[0], 6) >= evaluation.levels[0]:
            low, high = result.forecast[case : case + 1].at(ends)[0].T
            bands[width] = low, high
    return dict(sorted(bands.items(), reverse=True))


def fan(panel: Panel, evaluation: Evaluation) -> go.Figure | None:
    """The first whole forecasts of the test period that follow each other without overlap."""
    cases, own = _shown_cases(panel, evaluation)
    leads = len(cases.leads)
    if leads == 1:
        return None
    figure, shown, rows = go.Figure(), [int(own[0])], cases.rows
    while len(shown) < np.clip(_SHOWN_STEPS // leads, 1, _MOST_FANS):
        later = own[rows[own, 0] > rows[shown[-1], -1]]
        if not len(later) or rows[later[0], 0] > rows[shown[0], 0] + 2 * _SHOWN_STEPS:
            break
        shown.append(int(later[0]))
    for case in shown:
        time, is_first = _times(panel, rows[case]), case == shown[0]
        for width, (low, high) in _fan_bands(evaluation, case).items():
            name = f"{width:.0%} interval"
            figure.add_trace(
                band(time, low, high, BLUE, name=name, legendgroup=name, showlegend=is_first)
            )
        for key, name, colour in (("truth", "measured", INK), ("forecaster", "forecast", BLUE)):
            figure.add_scatter(
                x=time,
                y=evaluation.arrays[key][case],
                name=name,
                legendgroup=name,
                showlegend=is_first,
                mode="lines",
                line={"color": colour, "width": 1.4},
            )
    return _over_time(figure, panel)


def reliability(panel: Panel, evaluation: Evaluation) -> go.Figure | None:
    """The share of the measured values below each quantile, and at or below it."""
    if not evaluation.levels:
        return None
    cases = evaluation.cases(panel.preparation.leads)
    sample = cases.thinned(_MOST_CASES_FOR_RELIABILITY)
    places, levels = sample.places_in(cases), evaluation.levels
    forecast, truth = evaluation.result.forecast[places], evaluation.arrays["truth"][places]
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
    measured, label = (
        np.isfinite(evaluation.arrays["truth"]),
        column_label(panel.preparation.target),
    )
    truth, forecast = (evaluation.arrays[key][measured] for key in ("truth", "forecaster"))
    figure, ends = cloud(truth, forecast), [truth.min(), truth.max()]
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
    last = panel.horizon if panel.preparation.places("ahead") else 0
    over_time = go.Bar(x0=last + 1 - len(weights.steps), y=weights.steps, marker_color=BLUE)
    return [
        bars(weights.inputs, "Mean attention"),
        styled(go.Figure(over_time), "Steps from the time of issue", "Mean attention"),
    ]
