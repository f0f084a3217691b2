"""The test period's forecasts over time, beside what was measured and what rivals said."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import plotly.graph_objects as go

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.data.plan import TOTAL
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.forecaster.serving.dependence import whole_fleets
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.table import total_cases
from windtune.report.forecast_figures import model_colours, relative_errors
from windtune.report.style import BLUE, INK, band, stepped, styled, text, thinned
from windtune.report.wording import column_label, interval_name

_SHOWN_STEPS = 200
_MIN_SHOWN_STEPS = 24
_MAX_FANS = 12
_FAN_WIDTHS = (0.9, 0.5)
_FAN_COLOURS = ("#dcebf5", "#a5cce6", "#68a8d4")  # from the widest band to the narrowest
_MAX_OFFERED_SERIES = 200  # each adds to the page; of more, some from the best to the worst


def offered_series(data: Dataset, evaluation: Evaluation) -> dict[str, str]:
    """The series whose forecasts can be drawn, each with the title that the reader chooses from.

    The first is drawn at the start. It is a fleet's total, or else the series in the middle by its
    error, which does not flatter.
    """
    ranked = relative_errors(data, evaluation).index.tolist()
    titles = {}
    if evaluation.total is not None and len(evaluation.total.lower):
        titles[TOTAL] = TOTAL
    if len(ranked) < 2:
        name = (ranked or data.panel.names)[0]
        return titles | {name: name}
    for place in [len(ranked) // 2, *thinned(len(ranked), _MAX_OFFERED_SERIES)]:
        titles[ranked[place]] = f"{ranked[place]} (ranks {place + 1} of {len(ranked)} by error)"
    return titles


@dataclass(frozen=True)
class _Series:
    """The test cases of one series or of the total, with the values and style of each line."""

    cases: Cases
    result: IntervalForecast
    lines: list[tuple[Array, dict[str, Any]]]


def _series(panel: Panel, evaluation: Evaluation, name: str) -> _Series:
    cases = evaluation.cases(panel.plan.leads)
    if name == TOTAL and evaluation.total is not None:
        groups = whole_fleets(cases, len(panel.names))
        cases = total_cases(panel, cases, groups)
        result = evaluation.total
    else:
        own = np.flatnonzero(cases.series == panel.names.index(name))
        groups = own[:, None]
        cases = cases[own]
        result = evaluation.result[own]

    def style(title: str, colour: str, dash: str = "solid") -> dict[str, Any]:
        line = {"color": colour, "width": 1.4, "dash": dash}
        return {"name": text(title), "mode": "lines", "line": line}

    lines = [
        (evaluation.truth[groups].sum(axis=1), style("measured", INK)),
        (result.forecast.point, style("forecast", BLUE)),
    ]
    for rival in evaluation.rivals:
        theirs = evaluation.forecast_of(rival).point[groups].sum(axis=1)
        lines.append((theirs, style(rival, model_colours(evaluation)[rival], "dot")))
    return _Series(cases, result, lines)


def _times(panel: Panel, rows: Array) -> Array:
    return panel.stamps(rows).strftime("%Y-%m-%d %H:%M:%S").to_numpy(str)


def _over_time(figure: go.Figure, panel: Panel) -> go.Figure:
    zone = panel.stamps(np.array([0])).tz
    return styled(figure, f"Time ({zone})" if zone else "Time", column_label(panel.plan.target))


def steps(panel: Panel, evaluation: Evaluation, name: str) -> go.Figure | None:
    """The first lead, over the first stretch of the test period that has no gap, or the longest."""
    if panel.plan.config.issue_at and len(panel.plan.leads) > 1:
        return None
    series = _series(panel, evaluation, name)
    every = np.arange(len(series.cases))
    runs = np.split(every, np.flatnonzero(np.diff(series.cases.origins) > 1) + 1)
    shown = max(runs, key=lambda run: min(len(run), _SHOWN_STEPS))
    shown = (shown if len(shown) >= _MIN_SHOWN_STEPS else every)[:_SHOWN_STEPS]
    time = _times(panel, series.cases.rows[shown, 0])
    corners = stepped(time, series.result.lower[shown, 0], series.result.upper[shown, 0])
    figure = go.Figure(band(*corners, BLUE, name=interval_name(evaluation.level), showlegend=True))
    for values, style in series.lines:
        figure.add_scatter(x=time, y=values[shown, 0], line_shape="hv", **style)
    return _over_time(figure, panel)


def _outlines(evaluation: Evaluation, case: IntervalForecast, leads: Array) -> dict[float, Array]:
    """Each band's way round, by its width. None reaches past the quantiles that were asked for."""
    bands = {evaluation.level: (case.lower[0, leads], case.upper[0, leads])}
    for width in _FAN_WIDTHS if evaluation.levels else ():
        ends = [(1 - width) / 2, (1 + width) / 2]
        if round(ends[0], 6) >= evaluation.levels[0]:
            low, high = case.forecast.at(ends)[0, leads].T
            bands[width] = low, high
    widest_first = sorted(bands.items(), reverse=True)
    return {width: np.concatenate([low, high[::-1]]) for width, (low, high) in widest_first}


def fan(panel: Panel, evaluation: Evaluation, name: str) -> go.Figure | None:
    """The first whole forecasts of the test period that follow each other without overlap."""
    series = _series(panel, evaluation, name)
    cases = series.cases
    if len(cases.leads) == 1 or not len(cases):
        return None
    # A day-ahead forecast has leads beyond its day, which only a day of another length needs.
    delivered = panel.delivered(cases.origins)
    first_rows = np.where(delivered, cases.rows, cases.rows.max()).min(axis=1)
    last_rows = np.where(delivered, cases.rows, 0).max(axis=1)
    shown = [0]
    while len(shown) < np.clip(_SHOWN_STEPS // len(cases.leads), 1, _MAX_FANS):
        later = np.flatnonzero(first_rows > last_rows[shown[-1]])
        if not len(later) or first_rows[later[0]] > first_rows[0] + 2 * _SHOWN_STEPS:
            break
        shown.append(int(later[0]))
    # One trace for each kind of line, in which NaN separates one forecast from the next.
    times = [_times(panel, cases.rows[case, delivered[case]]) for case in shown]
    bands = [_outlines(evaluation, series.result[n : n + 1], delivered[n]) for n in shown]
    figure = go.Figure()
    for place, width in enumerate(bands[0]):
        figure.add_scatter(
            x=_joined_with_gaps([np.concatenate([time, time[::-1]]) for time in times], None),
            y=_joined_with_gaps([own[width] for own in bands], np.nan),
            name=interval_name(width),
            fill="toself",
            fillcolor=_FAN_COLOURS[place],
            mode="none",
            hoverinfo="skip",
        )
    for values, style in series.lines:
        pieces = [values[case, delivered[case]] for case in shown]
        figure.add_scatter(
            x=_joined_with_gaps(times, None), y=_joined_with_gaps(pieces, np.nan), **style
        )
    return _over_time(figure, panel)


def _joined_with_gaps(pieces: list[Array], gap: float | None) -> Array:
    return np.concatenate([np.append(piece, np.array([gap])) for piece in pieces])


def fans(data: Dataset, evaluation: Evaluation) -> dict[str, go.Figure]:
    """For a fleet, each offered series' `fan` by its title, or its `steps` if it has one lead."""
    draw = fan if len(data.panel.plan.leads) > 1 else steps
    offered = offered_series(data, evaluation)
    if len(offered) < 2:
        return {}
    figures = {title: draw(data.panel, evaluation, name) for name, title in offered.items()}
    return {title: figure for title, figure in figures.items() if figure}
