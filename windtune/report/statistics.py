"""The report's tests. All are two-sided, at the level `LEVEL`."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

LEVEL = 0.05


def paired_p(ours: ArrayLike, theirs: ArrayLike) -> float:
    """Wilcoxon's signed-rank test. Best values are skewed, which rules out a t-test."""
    differences = np.subtract(ours, theirs)
    return float(stats.wilcoxon(differences).pvalue) if differences.any() else 1.0


def holm(p_values: Mapping[str, float]) -> dict[str, float]:
    """Holm's correction for making several tests."""
    corrected, largest = {}, 0.0
    for place, name in enumerate(sorted(p_values, key=p_values.__getitem__)):
        largest = max(largest, (len(p_values) - place) * p_values[name])
        corrected[name] = min(largest, 1.0)
    return corrected


def repeats_needed(comparisons: int) -> int:
    """The fewest repeats at which winning every one is significant: 2 / 2**n, times the tests."""
    return math.floor(math.log2(2 * comparisons / LEVEL)) + 1


def diebold_mariano(ours: ArrayLike, theirs: ArrayLike, horizon: int) -> tuple[float, float]:
    """The statistic and its p-value for two series of losses; negative means that ours is lower.

    Overlapping forecasts and lasting weather correlate the differences, so their variance is
    Newey and West's, over twice the horizon or the cube root of their number if that is more.
    """
    d = np.subtract(ours, theirs)
    n = len(d)
    lags = min(max(2 * horizon, round(n ** (1 / 3))), n - 1)
    centred = d - d.mean()
    weighted = sum(
        2 * (1 - k / (lags + 1)) * centred[k:] @ centred[:-k] for k in range(1, lags + 1)
    )
    variance = (centred @ centred + weighted) / n
    if variance <= 0:
        return 0.0, 1.0
    statistic = float(d.mean() / np.sqrt(variance / n))
    return statistic, float(2 * stats.t.sf(abs(statistic), n - 1))
