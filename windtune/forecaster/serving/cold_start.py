"""Forecasts a new series, which the models were not trained on, like a similar known one."""

import dataclasses
from typing import NamedTuple

import numpy as np

from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan

_MIN_SHARED_ROWS = 3


class StandIn(NamedTuple):
    """A known series, and the newcomer's output as a multiple of its own."""

    series: int
    size: float


def stand_in(panel: Panel, newcomer: int, known: int, rows: int) -> StandIn | None:
    """The one of the first ``known`` series that, scaled, is nearest to the newcomer.

    It is judged on the first ``rows`` rows. None if none has produced at the same times.
    """
    own, found = panel.target[newcomer, :rows], {}
    for series, other in enumerate(panel.target[:known, :rows]):
        both = np.isfinite(own + other)
        if both.sum() >= _MIN_SHARED_ROWS and min(own[both].sum(), other[both].sum()) > 0:
            size = float(own[both].sum() / other[both].sum())
            found[StandIn(series, size)] = np.mean((own[both] - size * other[both]) ** 2)
    if not found:
        return None
    best, capacity = min(found, key=found.__getitem__), panel.plan.given_capacity
    stated = capacity[newcomer] / capacity[best.series]
    is_stated = panel.names[newcomer] in panel.plan.capacities and np.isfinite(stated)
    return best._replace(size=float(stated)) if is_stated else best


def in_its_place(panel: Panel, plan: PanelPlan, newcomer: int, host: StandIn) -> Panel:
    """The panel of ``plan``'s series, with the newcomer's rows, scaled, in place of its host's."""
    places = np.arange(len(plan.series))
    places[host.series] = newcomer
    swapped = panel.of_series(places, plan)
    sizes = np.where(places == newcomer, host.size, 1.0)[:, None]
    swapped.values[:, :, 0] /= sizes
    return dataclasses.replace(swapped, target=swapped.target / sizes)
