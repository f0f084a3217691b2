"""The report's tests. All are two-sided, at the level `LEVEL`."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

LEVEL = 0.05
POWER = 0.8

_MAX_EXACT = 50  # repeats; above that SciPy's test also takes the normal approximation
_SIMULATED_RUNS = 4000  # which puts the stated power within about a point of the true one
_EFFICIENCY = 3 / math.pi  # of Wilcoxon's test beside the t-test, for normal differences

Key = TypeVar("Key")


class Difference(NamedTuple):
    """An estimate and its confidence interval, which is unbounded with too few repeats."""

    estimate: float
    low: float
    high: float


def paired_p(ours: ArrayLike, theirs: ArrayLike) -> float:
    """Wilcoxon's signed-rank test. Best values are skewed, which rules out a t-test."""
    differences = np.subtract(ours, theirs)
    return float(stats.wilcoxon(differences).pvalue) if differences.any() else 1.0


def leans_lower(differences: NDArray[np.float64]) -> bool:
    """The direction of Wilcoxon's test: whether the negative differences have the larger ranks."""
    differences = differences[differences != 0]
    return bool(np.sum(np.sign(differences) * stats.rankdata(np.abs(differences))) < 0)


def fewest_pairs(comparisons: int) -> int:
    """The fewest paired values with which winning every time is significant after `holm`."""
    return next(n for n in itertools.count(1) if _significant_rank_sums(n, comparisons))


def holm(p_values: Mapping[Key, float]) -> dict[Key, float]:
    """Holm's correction for making several tests."""
    corrected, largest = {}, 0.0
    for place, name in enumerate(sorted(p_values, key=p_values.__getitem__)):
        largest = max(largest, (len(p_values) - place) * p_values[name])
        corrected[name] = min(largest, 1.0)
    return corrected


def paired_difference(ours: ArrayLike, theirs: ArrayLike, comparisons: int) -> Difference:
    """Hodges and Lehmann's estimate of ``ours - theirs``, which belongs to Wilcoxon's test.

    The intervals of ``comparisons`` such differences all hold with a confidence of 1 - `LEVEL`.

    >>> paired_difference([3, 4, 5, 6, 7, 9], [2, 2, 2, 2, 2, 2], comparisons=1)
    Difference(estimate=3.5, low=1.0, high=7.0)
    """
    differences = np.asarray(ours, float) - np.asarray(theirs, float)
    averages = np.sort(_walsh_averages(differences))
    count = _significant_rank_sums(len(differences), comparisons)
    low, high = (averages[count - 1], averages[-count]) if count else (-math.inf, math.inf)
    return Difference(float(np.median(averages)), float(low), float(high))


@functools.cache
def detectable_effect(repeats: int, comparisons: int) -> float:
    """The true difference that is found with `POWER`, in standard deviations of the differences.

    It takes the differences to be normal, and the test to be the strictest of Holm's. It is
    infinite if even winning every repeat is not significant.
    """
    count = _significant_rank_sums(repeats, comparisons)
    if not count:
        return math.inf
    if repeats > _MAX_EXACT:
        quantiles = stats.t.ppf([1 - LEVEL / comparisons / 2, POWER], repeats - 1)
        return float(quantiles.sum() / math.sqrt(_EFFICIENCY * repeats))
    # An effect is found if it lifts the lower end of the interval above zero.
    noise = np.random.default_rng(0).normal(size=(_SIMULATED_RUNS, repeats))
    lower_ends = np.partition(_walsh_averages(noise), count - 1)[:, count - 1]
    return float(np.quantile(-lower_ends, POWER))


def repeats_needed(comparisons: int) -> int:
    """The fewest repeats that find a difference of one standard deviation with `POWER`."""
    return next(n for n in itertools.count(1) if detectable_effect(n, comparisons) <= 1)


def _walsh_averages(differences: NDArray[np.float64]) -> NDArray[np.float64]:
    """Along the last axis, the mean of each pair, and each difference itself."""
    first, second = np.triu_indices(differences.shape[-1])
    return differences[..., first] / 2 + differences[..., second] / 2


def _significant_rank_sums(repeats: int, comparisons: int) -> int:
    """How many of the lowest rank sums 0, 1, 2 and so on are significant."""
    tail, most = LEVEL / comparisons / 2, repeats * (repeats + 1) // 2
    if repeats > _MAX_EXACT:
        deviation = math.sqrt(most * (2 * repeats + 1) / 12)
        return math.floor(stats.norm.ppf(tail, most / 2, deviation)) + 1
    chances = np.ones(1)
    for rank in range(1, repeats + 1):  # each rank is in the sum with a chance of a half
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    return int(np.sum(np.cumsum(chances) < tail))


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
