"""One look for every figure, and one colour for each sampler."""

import colorsys
import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go

INK = "#1c2530"
MUTED = "#7b8794"
BLUE = "#0072B2"
ORANGE = "#D55E00"
# Okabe and Ito's palette, and two of Paul Tol's, which stay apart for colour-blind readers.
PALETTE = [BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#999933"]
_MAX_POINTS = 2500
_OWN = dict(zip(("auto", "mpso", "sa", "fwa", "sfs-pso", "pso", "ga"), PALETTE, strict=False))
_OWN |= {"tpe": "#000000", "random": "#999999", "grid": PALETTE[-1]}
# For other samplers: more of Paul Tol's, chosen to differ from those above.
_FURTHER = ["#882255", "#8C510A", "#AA44DD", "#117733", "#EE3377", "#44AA99"]
_GOLDEN_RATIO = 0.618  # as a step round the circle of hues, it never comes back to one
_AXIS = {
    "gridcolor": "#e8ecf0",
    "zeroline": False,
    "automargin": True,
    "title": {"standoff": 8},
    "minorloglabels": "complete",
    "ticklabelstandoff": 4,
}
_TEMPLATE = go.layout.Template(
    layout={
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "legend": {"orientation": "h", "y": 1.02, "yanchor": "bottom", "x": 0},
        "modebar": {"orientation": "v"},  # in the margin, where it covers no legend
        "xaxis": _AXIS,
        "yaxis": _AXIS,
    }
)


def line_of(sampler: str, samplers: Sequence[str]) -> dict[str, Any]:
    """The line of one of ``samplers``, in a colour that no other of them has.

    The best-known samplers have the same colour everywhere. A guided sampler has dashes.
    """
    colour = _OWN.get(sampler)
    if colour is None:
        place = [name for name in samplers if name not in _OWN].index(sampler)
        spare = _FURTHER + [own for name, own in _OWN.items() if name not in samplers]
        colour = spare[place] if place < len(spare) else _hue(place * _GOLDEN_RATIO % 1)
    return {
        "color": colour,
        "dash": "dash" if sampler.startswith("guided-") else "solid",
        "width": 2,
    }


def _hue(hue: float) -> str:
    return "#" + bytes(round(255 * part) for part in colorsys.hls_to_rgb(hue, 0.45, 0.7)).hex()


def text(value: Any) -> str:
    """Plotly reads tags in labels, and ``%{`` in hover templates."""
    return html.escape(str(value), quote=False).replace("%{", "% {")


def band(x: Any, low: Any, high: Any, colour: str, **options: Any) -> go.Scatter:
    red, green, blue = (int(colour[i : i + 2], 16) for i in (1, 3, 5))
    known = np.isfinite(low) & np.isfinite(high)
    x, low, high = (np.asarray(values)[known] for values in (x, low, high))
    return go.Scatter(
        x=np.concatenate([x, x[::-1]]),
        y=np.concatenate([low, high[::-1]]),
        fill="toself",
        fillcolor=f"rgba({red},{green},{blue},0.12)",
        mode="none",
        hoverinfo="skip",
        **{"showlegend": False, **options},
    )


def stepped(x: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """The corners of a `band` whose ends keep each value until the next ``x``."""
    return np.repeat(x, 2)[1:], np.repeat(low, 2)[:-1], np.repeat(high, 2)[:-1]


def styled(
    figure: go.Figure, x: str | None = None, y: str | None = None, height: int = 340
) -> go.Figure:
    """The figure in the report's look, with these titles on its axes."""
    figure.layout.template = _TEMPLATE
    figure.layout.height = height
    figure.layout.margin = {"l": 60, "r": 30, "t": 30, "b": 45}
    figure.layout.xaxis.title.text = x and text(x)
    figure.layout.yaxis.title.text = y and text(y)
    return figure


def bars(shares: dict[str, float], label: str) -> go.Figure:
    largest = sorted(shares, key=shares.__getitem__)[-20:]
    trace = go.Bar(
        x=[shares[n] for n in largest],
        y=list(map(text, largest)),
        orientation="h",
        marker_color=BLUE,
    )
    return (
        styled(go.Figure(trace), label).update_yaxes(type="category").update_xaxes(tickformat=".0%")
    )


def sampled_scatter(
    x: np.ndarray, y: np.ndarray, marked: Mapping[str, np.ndarray] = {}
) -> go.Figure:
    """A scatter plot of at most a few thousand of the points.

    Args:
        marked: Masks of points that have a colour of their own, by their name in the legend.
    """
    rows = thinned(len(x), _MAX_POINTS)
    figure = go.Figure()
    for (name, mask), colour in zip(marked.items(), (INK, ORANGE), strict=False):
        own = rows[mask[rows]]
        rows = rows[~mask[rows]]
        marker = {"color": colour, "size": 4, "opacity": 0.7}
        figure.add_scatter(x=x[own], y=y[own], mode="markers", marker=marker, name=name, zorder=1)
    marker = {"color": BLUE, "size": 3, "opacity": 0.35}
    figure.add_scatter(x=x[rows], y=y[rows], mode="markers", marker=marker, showlegend=False)
    return figure.update_layout(showlegend=True, legend_itemsizing="constant")


def is_vast(values: Any) -> bool:
    """Whether values need a log axis."""
    known = np.asarray(values)[np.isfinite(values)]
    return bool(len(known)) and 0 < 30 * known.min() < known.max()


def late_range(curves: np.ndarray, sign: int) -> tuple[float, float] | None:
    """The range of these rows of best values without their start, if that would flatten the rest.

    The first few trials are far off, and only the later ones tell samplers apart.
    """
    late = curves[:, curves.shape[1] // 6 :]
    if not np.isfinite(late).all():
        return None
    if not 0 < 3 * np.ptp(late) < np.nanmax(curves) - np.nanmin(curves):
        return None
    room = np.ptp(late) / 20
    low, high = np.quantile(late, [0, 0.97] if sign > 0 else [0.03, 1])
    return low - room, high + room


def thinned(length: int, most: int) -> Any:
    """At most so many places among ``length``, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, length - 1, min(most, length)).astype(int))
