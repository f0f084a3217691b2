"""Forecasts a new series, which the models were not trained on, like a similar known one."""

import dataclasses
from typing import NamedTuple

import numpy as np

from windtune.data.building.source_tables import about
from windtune.data.findings import Findings
from windtune.data.panel import Panel

_MIN_SHARED_ROWS = 3


class SimilarSeries(NamedTuple):
    """The known series whose models serve another, and that one's output as a multiple of its."""

    series: int
    size: float


def similar_series(
    panel: Panel, known: int, rows: int, findings: Findings
) -> dict[int, SimilarSeries]:
    """For each series that can be forecast, whose models do that.

    The first ``known`` have their own. The others are judged on the first ``rows`` rows.
    """
    found = {series: SimilarSeries(series, 1.0) for series in range(known)}
    for series in range(known, len(panel.names)):
        intro = about(panel.names[series])
        similar = _most_similar(panel, series, known, rows)
        if similar is None:
            findings.problem(f"{intro}It has hardly produced yet, and gets no forecast.")
            continue
        found[series] = similar
        findings.note(
            f"{intro}Until `windtune update` learns it, it is forecast like "
            f"{panel.names[similar.series]!r} at {similar.size:.2g} times the size."
        )
    return found


def _most_similar(panel: Panel, new: int, known: int, rows: int) -> SimilarSeries | None:
    """The known series that, scaled, is nearest. None if none has produced at the same times."""
    own = panel.target[new, :rows]
    distances: dict[SimilarSeries, float] = {}
    for series, other in enumerate(panel.target[:known, :rows]):
        both = np.isfinite(own + other)
        if both.sum() >= _MIN_SHARED_ROWS and min(own[both].sum(), other[both].sum()) > 0:
            size = float(own[both].sum() / other[both].sum())
            distances[SimilarSeries(series, size)] = np.mean((own[both] - size * other[both]) ** 2)
    if not distances:
        return None
    nearest = min(distances, key=distances.__getitem__)
    capacity = panel.plan.given_capacity
    stated_size = capacity[new] / capacity[nearest.series]
    if panel.names[new] in panel.plan.capacities and np.isfinite(stated_size):
        return SimilarSeries(nearest.series, float(stated_size))
    return nearest


def as_the_models_see_it(panel: Panel, known: int, series: int, similar: SimilarSeries) -> Panel:
    """The first ``known`` series, with the rows of ``series``, scaled, in ``similar``'s place."""
    if len(panel.names) == known:
        return panel
    places = np.arange(known)
    places[similar.series] = series
    plan = panel.plan.model_copy(update={"series": panel.names[:known]})
    swapped = panel.of_series(places, plan)
    sizes = np.where(places == series, similar.size, 1.0)[:, None]
    swapped.values[:, :, 0] /= sizes
    return dataclasses.replace(swapped, target=swapped.target / sizes)
