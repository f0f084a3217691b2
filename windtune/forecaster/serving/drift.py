"""Follows drift: scales each series' forecasts by how far off they have lately been.

A plant's output for the same forecast wind moves with the seasons, with its state and with the
weather model. The factor that would have fitted the recent forecasts best is shrunk towards 1, the
more the less the recent days agree on it. So a lasting change is followed, and chance is not.
Curtailment is followed too, but only while it lasts.
"""

import numpy as np

from windtune.arrays import Array
from windtune.data.checks.curtailment import MeasuredCurves
from windtune.data.clock import DAY
from windtune.data.panel import Panel
from windtune.models.plain import Floats

# The prior's standard deviation, chosen on the validation periods of six public data sets.
_USUAL_DRIFT = 0.05
_MIN_BLOCKS = 10  # fewer say too little of the factor's own error
_FACTORS = (0.5, 1.5)  # beyond these the plant is down or the data is wrong, and that is no drift
# Curtailment comes with strong wind, so it may pause for a calm day or two and yet go on.
_OVER_AFTER_SECONDS = 3 * DAY


def held_back_and_over(
    curves: MeasuredCurves | None, panel: Panel, series: int, start: int, end: int
) -> Array:
    """The rows from ``start`` to ``end`` with a standstill or curtailment, if all that has ended.

    They say nothing of a plant that is back. No later row has any effect.
    """
    if curves is None:
        return np.empty(0, int)
    standstill, curtailed = curves.held_back(panel, series, slice(start, end + 1))
    rows = start + np.flatnonzero(standstill | curtailed)
    goes_on = np.any((end - rows) * panel.plan.step < _OVER_AFTER_SECONDS)
    return np.empty(0, int) if goes_on else rows


def drift_factor(forecast: Floats, truth: Floats, blocks: Array, *, median: bool) -> float:
    """The factor for a series' next forecasts, from a flat sample of its recent ones.

    Args:
        blocks: For each value, the number of its block of time, such as a day. Errors within a
            block go together, so only whole blocks count as evidence.
        median: Minimise the absolute error, and not the squared one.
    """
    squares = np.bincount(blocks, forecast.astype(float) ** 2)
    if np.count_nonzero(squares) < _MIN_BLOCKS:
        return 1.0
    products = np.bincount(blocks, forecast.astype(float) * truth)
    factor = products.sum() / squares.sum()
    variance = np.sum((products - factor * squares) ** 2) / squares.sum() ** 2  # cluster-robust
    if median:
        used = forecast != 0
        ratios = truth[used] / forecast[used]
        weights = np.abs(forecast[used])
        factor = np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf")
    trust = _USUAL_DRIFT**2 / (_USUAL_DRIFT**2 + variance)
    return float(np.clip(1 + trust * (factor - 1), *_FACTORS))
