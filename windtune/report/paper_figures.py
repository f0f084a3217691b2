"""The figures for a paper, drawn with Matplotlib so that they can be saved for print."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from windtune.arrays import Array
from windtune.report.ranking import Ranking
from windtune.report.style import INK, ORANGE, is_vast, late_range, line_of
from windtune.report.wording import LEAK_MARK, UNTESTED_NOTE

_WIDTH = 6.4  # inches, about the text width of a paper
_MARGIN = 0.1  # inches around a figure
_BAND_OPACITY = 0.6  # of all bands together, where they overlap
_MARKERS_ON_A_LINE = 6
# Their counts have no common factor, so that 35 samplers differ in grey.
_DASHES = ("-", (0, (5, 2)), (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)), (0, (2.5, 1.5)))
_MARKERS = "os^DvPX"
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # a name with two dollar signs is no formula
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "windtune",  # with no date, the same results give the same file
}


class Convergence(NamedTuple):
    """One experiment's panel of `convergence`."""

    title: str
    label: str
    """The metric, with its unit."""
    sign: int
    """1 if lower values are better, else -1."""
    x: Array
    quartiles: Mapping[str, Array]
    """By sampler, the three quartiles of the repeats' best values at each ``x``."""


@matplotlib.rc_context(_STYLE)
def files(name: str, figure: Figure, *, leaks: bool) -> dict[str, bytes]:
    """The figure as an SVG and a PDF file, without their dates. Both say if the scores leak."""
    if leaks:
        figure.text(0.5, 1, LEAK_MARK, ha="center", va="bottom", color=ORANGE, weight="bold")
    contents = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        box = figure.get_tightbbox().padded(_MARGIN)  # once, since "tight" draws each file twice
        for extension, date in (("svg", "Date"), ("pdf", "CreationDate")):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=extension, bbox_inches=box, metadata={date: None})
            contents[f"{name}.{extension}"] = buffer.getvalue()
    return contents


@matplotlib.rc_context(_STYLE)
def critical_difference(ranking: Ranking, samplers: list[str]) -> Figure:
    """Demšar's diagram. A bar joins samplers that Nemenyi's test cannot tell apart."""
    ranks = ranking.mean_ranks
    groups = ranking.groups()
    count = len(ranks)
    # Heights are in lines of text, downwards from the axis.
    first_label = 1.2 + 0.5 * len(groups)
    left_side = (count + 1) // 2
    top = -3.2
    bottom = first_label + left_side - 0.4
    figure = Figure(figsize=(_WIDTH, 0.2 * (bottom - top)))
    axes = figure.add_axes((0.2, 0, 0.6, 1), xlim=(1, count), ylim=(bottom, top))
    axes.set_axis_off()

    def line(x: list[float], y: list[float], color: str = INK, width: float = 0.9) -> None:
        axes.plot(x, y, color=color, linewidth=width, clip_on=False, solid_capstyle="round")

    line([1, count], [0, 0])
    for rank in range(1, count + 1):
        line([rank, rank], [0, -0.3])
        axes.text(rank, -0.45, str(rank), ha="center", va="bottom")
    difference = ranking.critical_difference
    margin = 0.04 * (count - 1)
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
        name = f"{sampler}†" if sampler in ranking.untested else sampler
        axes.annotate(
            f"{name}  {rank:.2f}" if is_left else f"{rank:.2f}  {name}",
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
    if ranking.untested:
        axes.text(1, bottom, UNTESTED_NOTE, va="top")
    return figure


@matplotlib.rc_context(_STYLE)
def convergence(panels: Sequence[Convergence], samplers: list[str], label: str) -> Figure:
    """The median of the best values so far, in the band of the middle half of the repeats."""
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    size = (_WIDTH - 1.2, 3.1) if len(panels) == 1 else (_WIDTH, 2.4 * rows)
    figure = Figure(figsize=size)
    figure.subplots_adjust(wspace=0.35, hspace=0.45, top=1 - 0.3 / size[1])
    for place, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, place, xlabel=label, ylabel=panel.label)
        axes.set_title(panel.title, fontsize="medium")
        _draw_curves(axes, panel.x, panel.quartiles, samplers, legend=place == columns)
        every = np.concatenate(list(panel.quartiles.values()))
        if is_vast(every):
            _use_log_scale(axes)
        elif ends := late_range(every, panel.sign):
            axes.set_ylim(ends)
    return figure


@matplotlib.rc_context(_STYLE)
def regret(x: Array, curves: Mapping[str, Array], samplers: list[str], label: str) -> Figure:
    """For each sampler, the mean of its rows in ``curves``, with a band of one standard error."""
    figure = Figure(figsize=(_WIDTH - 1.2, 3.1))
    axes = figure.add_subplot(xlabel=label, ylabel="Normalised regret")
    bands = {}
    for sampler, rows in curves.items():
        mean = rows.mean(axis=0)
        error = rows.std(axis=0, ddof=1) / np.sqrt(len(rows)) if len(rows) > 1 else 0
        bands[sampler] = np.array([mean - error, mean, mean + error])
    _draw_curves(axes, x, bands, samplers, legend=True)
    means = np.array([band[1] for band in bands.values()])
    least = means[means > 0].min(initial=1.0)
    if least < 0.1:  # the samplers then differ in a sliver of a linear axis
        _use_log_scale(axes)
        axes.set_ylim(least / 1.5, 1.1)
    else:
        axes.set_ylim(0, 1.02)
    return figure


def _draw_curves(
    axes: Axes, x: Array, bands: Mapping[str, Array], samplers: list[str], *, legend: bool
) -> None:
    """Each sampler's line in its band. Dashes and markers tell the lines apart without colour."""
    handles = []
    spacing = max(len(x) // _MARKERS_ON_A_LINE, 1)
    for sampler, (low, middle, high) in bands.items():
        place = samplers.index(sampler)
        colour = line_of(sampler, samplers)["color"]
        opacity = min(_BAND_OPACITY / len(bands), 0.15)
        axes.fill_between(x, low, high, step="post", color=colour, alpha=opacity, linewidth=0)
        handles += axes.step(
            x,
            middle,
            where="post",
            color=colour,
            linewidth=1.2,
            linestyle=_DASHES[place % len(_DASHES)],
            marker=_MARKERS[place % len(_MARKERS)],
            markersize=4,
            markevery=(place * spacing // len(samplers), spacing),
        )
    axes.set_xlim(0, x[-1] or 1)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=x[-1] >= 3, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8ecf0")
    axes.set_axisbelow(True)
    if legend:
        axes.legend(
            handles,
            list(bands),
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            handlelength=3.5,
        )


def _use_log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())
