"""The figures of `windtune compare`, drawn with Matplotlib so that they can be saved for print."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from windtune.report.budgets import Array
from windtune.report.ranking import Ranking
from windtune.report.style import INK, line_of

_WIDTH = 6.4  # inches, about the text width of a paper
_MAX_BANDS = 4  # more would merge into one
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # a name with two dollar signs is no formula
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "windtune",  # with no date, the same results give the same file
}


def saved(figure: Figure, extension: str) -> bytes:
    """The figure as the content of an ``svg`` or ``pdf`` file."""
    buffer, date = io.BytesIO(), "Date" if extension == "svg" else "CreationDate"
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=extension, bbox_inches="tight", metadata={date: None})
    return buffer.getvalue()


@matplotlib.rc_context(_STYLE)
def critical_difference(ranking: Ranking, samplers: list[str]) -> Figure:
    """Demšar's diagram. A bar joins samplers that Nemenyi's test cannot tell apart."""
    ranks, groups, count = ranking.mean_ranks, ranking.groups(), len(ranking.mean_ranks)
    # Heights are in lines of text, downwards from the axis.
    first_label, left_side = 1.2 + 0.5 * len(groups), (count + 1) // 2
    top, bottom = -3.2, first_label + left_side - 0.4
    figure = Figure(figsize=(_WIDTH, 0.2 * (bottom - top)))
    axes = figure.add_axes((0.2, 0, 0.6, 1), xlim=(1, count), ylim=(bottom, top))
    axes.set_axis_off()

    def line(x: list[float], y: list[float], color: str = INK, width: float = 0.9) -> None:
        axes.plot(x, y, color=color, linewidth=width, clip_on=False, solid_capstyle="round")

    line([1, count], [0, 0])
    for rank in range(1, count + 1):
        line([rank, rank], [0, -0.3])
        axes.text(rank, -0.45, str(rank), ha="center", va="bottom")
    difference, margin = ranking.critical_difference, 0.04 * (count - 1)
    label = f"Critical difference: {difference:.2f}"
    if difference <= count - 1:
        line([1, 1 + difference], [-1.9, -1.9])
        for end in (1, 1 + difference):
            line([end, end], [-2.1, -1.7])
    else:
        label += ", which is more than the whole axis"
    axes.text(1, -2.3, label, va="bottom")
    for place, (sampler, rank) in enumerate(ranks.items()):
        is_left = place < left_side
        height = first_label + (place if is_left else count - 1 - place)
        end = 1 - margin if is_left else count + margin
        line([rank, rank, end], [0, height, height], line_of(sampler, samplers)["color"], 1.3)
        axes.annotate(
            f"{sampler}  {rank:.2f}" if is_left else f"{rank:.2f}  {sampler}",
            (end, height),
            xytext=(-4 if is_left else 4, 0),
            textcoords="offset points",
            ha="right" if is_left else "left",
            va="center",
            annotation_clip=False,
        )
    for place, group in enumerate(groups):
        ends = [ranks[group[0]] - margin / 4, ranks[group[-1]] + margin / 4]
        line(ends, [0.6 + 0.5 * place] * 2, width=3)
    return figure


@matplotlib.rc_context(_STYLE)
def regret(x: Array, curves: Mapping[str, Array], samplers: list[str], label: str) -> Figure:
    """For each sampler, the mean of its rows in ``curves``, with a band of one standard error."""
    figure = Figure(figsize=(_WIDTH - 1.2, 3.1))
    axes = figure.add_subplot(xlabel=label, ylabel="Normalised regret", xlim=(0, x[-1]))
    means = {sampler: rows.mean(axis=0) for sampler, rows in curves.items()}
    handles = []
    for sampler, rows in curves.items():
        style, mean = line_of(sampler, samplers), means[sampler]
        dashes = "--" if style["dash"] == "dash" else "-"
        handles += axes.step(x, mean, dashes, where="post", color=style["color"], linewidth=1.3)
        if len(rows) > 1 and len(curves) <= _MAX_BANDS:
            error = rows.std(axis=0, ddof=1) / np.sqrt(len(rows))
            band = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
            axes.fill_between(x, mean - error, mean + error, step="post", **band)
    every = np.array(list(means.values()))
    least = every[every > 0].min(initial=1.0)
    if least < 0.1:  # the samplers then differ in a sliver of a linear axis
        axes.set(yscale="log", ylim=(least / 1.5, 1.1))
        axes.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.set_ylim(0, 1.02)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=x[-1] >= 3, steps=[1, 2, 5, 10]))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8ecf0")
    axes.set_axisbelow(True)
    axes.legend(handles, list(curves), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
