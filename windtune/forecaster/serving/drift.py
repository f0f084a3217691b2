"""Follows drift: scales each series' forecasts by how far off they have lately been.

A plant's output for the same forecast wind moves with the seasons, with its state and with the
weather model. The factor that would have fitted the recent forecasts best is shrunk towards 1, the
more the less the recent days agree on it. So a lasting change is followed, and chance is not.
"""

import numpy as np

from windtune.arrays import Array
from windtune.models.plain import Floats

# The prior's standard deviation, chosen on the validation periods of six public data sets.
_USUAL_DRIFT = 0.05
_MIN_BLOCKS = 10  # fewer say too little of the factor's own error
_FACTORS = (0.5, 1.5)  # beyond these the plant is down or the data is wrong, and that is no drift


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
