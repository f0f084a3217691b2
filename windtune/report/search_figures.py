"""Figures of the samplers and the search."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from windtune.report import findings
from windtune.report.budgets import costs_at, quartiles
from windtune.report.comparison import Comparison
from windtune.report.queries import Results
from windtune.report.style import band, is_vast, late_range, line_of, stepped, styled, text, thinned

_MAX_POINTS = 3000
_MAX_PARAMETERS = 18


def best_so_far(
    comparison: Comparison, samplers: list[str], label: str, *, by_time: bool
) -> go.Figure:
    """The median over the repeats, in the band of their middle half."""
    figure = go.Figure()
    budget = comparison.budget
    for sampler, costs in budget.cost.items():
        if by_time:
            x = np.linspace(0, budget.seconds[sampler][:, -1].max(), 200)
        else:
            x = thinned(costs.shape[1], 400) + 1
        so_far = costs_at(budget, sampler, x, "seconds" if by_time else "trials")
        low, middle, high = comparison.sign * quartiles(so_far)
        line = line_of(sampler, samplers)
        if len(costs) > 1:
            opacity = min(3 / len(budget.cost), 1)
            steps = stepped(x, low, high)
            figure.add_trace(band(*steps, line["color"], legendgroup=sampler, opacity=opacity))
        figure.add_scatter(
            x=x,
            y=middle,
            name=text(sampler),
            legendgroup=sampler,
            mode="lines",
            line={**line, "shape": "hv"},
        )
    every = comparison.sign * np.concatenate(list(budget.cost.values()))
    if is_vast(every):
        figure.update_yaxes(type="log")
    elif ends := late_range(every, comparison.sign):
        figure.update_yaxes(range=ends)
    return styled(
        figure, "Training time (s)" if by_time else "Trials", f"Best so far: {label}", 380
    )


def _markers(
    figure: go.Figure,
    samplers: list[str],
    trials: pd.DataFrame,
    x: str,
    y: Any,
    legend: bool,
) -> None:
    for sampler, own in trials.groupby("sampler", sort=False):
        symbols = np.where(own["state"] == "complete", "circle", "circle-open")
        symbols = np.where(own["feasible"] == 1, symbols, "x-thin-open")
        marker = {
            "color": line_of(sampler, samplers)["color"],
            "size": 5,
            "opacity": 0.7,
            "symbol": symbols.tolist(),
        }
        options = {"name": text(sampler), "legendgroup": sampler, "showlegend": legend}
        figure.add_scatter(x=own[x], y=y[own.index], mode="markers", marker=marker, **options)


def shown_parameters(results: Results) -> list[str]:
    """Those that have had more than one value."""
    counts = results.trials.filter(regex="^param_").nunique()
    varied = [name for name in results.distributions if counts.get(f"param_{name}", 0) > 1]
    return varied[:_MAX_PARAMETERS]


def parameters(results: Results) -> dict[str, go.Figure]:
    """A small figure for each parameter, so that the page can lay them out for any width."""
    trials = results.trials.iloc[thinned(len(results.trials), _MAX_POINTS)]
    figures = {}
    for name in shown_parameters(results):
        figure = styled(go.Figure(), "Trial", height=170)
        figures[name] = figure
        kind = results.distributions[name]
        values = trials[f"param_{name}"].dropna()
        scale = "log" if kind.get("log") else "linear"
        if "choices" in kind:
            scale = "category"
            values = values.map(_choice)
            figure.update_yaxes(categoryarray=list(map(_choice, kind["choices"])))
        if scale == "linear" and kind.get("step") == 1 and kind["high"] - kind["low"] < 6:
            figure.update_yaxes(dtick=1)
        if scale == "log" and 5 < kind["high"] / kind["low"] < 1000:
            figure.update_yaxes(dtick="D2")  # 1, 2 and 5 in each decade
        _markers(figure, results.samplers, trials.loc[values.index], "number", values, False)
        figure.update_yaxes(type=scale).update_layout(margin={"t": 6, "b": 38, "l": 50})
    return figures


def _choice(value: object) -> str:
    """A choice as the page writes it, from the choice itself or from the views' label for it."""
    labels: dict[object, object] = {"null": None, "true": True, "false": False}
    value = labels.get(value, value) if isinstance(value, str) else value
    return text(f"{value:g}" if isinstance(value, float) else value)


def pareto_front(results: Results, label: str) -> go.Figure | None:
    """The value against the first further objective, with the trials on the front ringed."""
    table = results.objectives
    if table is None or table.empty:
        return None
    name = table.columns[1]
    front = findings.front(results)
    shown = table.iloc[thinned(len(table), _MAX_POINTS)]
    figure = go.Figure()
    trials = results.trials.loc[shown.index].assign(further=shown[name])
    _markers(figure, results.samplers, trials, "further", shown["value"], True)
    ring = {"symbol": "circle-open", "size": 12, "color": "grey"}
    figure.add_scatter(
        x=front[name], y=front["value"], name="Pareto front", mode="markers", marker=ring
    )
    styled(figure, text(name), label)
    figure.update_xaxes(type="log" if is_vast(shown[name]) else "linear")
    return figure.update_yaxes(type="log" if is_vast(shown["value"]) else "linear")


def generations(results: Results, label: str) -> go.Figure | None:
    """The first repeat's populations. Annealing, Bayesian search and Optuna's have none."""
    trials = results.trials[results.trials["repeat"] == 0].dropna(subset=["generation", "value"])
    later = trials[trials["generation"] > 0]
    with_population = later.loc[later.duplicated(["sampler", "generation"]), "sampler"]
    # A pruned trial's value is of an earlier epoch or another fold, and so on another scale.
    trials = trials[trials["sampler"].isin(with_population) & (trials["state"] == "complete")]
    if trials["generation"].nunique() < 2:
        return None
    trials = trials.iloc[thinned(len(trials), _MAX_POINTS)].copy()
    offset, samplers = pd.factorize(trials["sampler"])
    trials["generation"] += 0.6 * (offset - (len(samplers) - 1) / 2) / len(samplers)
    figure = go.Figure()
    _markers(figure, results.samplers, trials, "generation", trials["value"], True)
    return styled(figure, "Generation", label).update_yaxes(
        type="log" if is_vast(trials["value"]) else "linear"
    )
