"""The report's tests. All are two-sided, at the level `LEVEL`."""

import functools
import itertools
import math
from collections.abc import Container, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

LEVEL = 0.05
POWER = 0.8
NO_RESULT = np.finfo(float).max / 4  # the cost of a study without a feasible, complete trial
SIZES = ("difference", "difference_low", "difference_high", "detectable")
"""The fields of a `Test` that say how large a difference is, and could have been missed."""

_MAX_EXACT = 50  # repeats; above that SciPy's test also takes the normal approximation
_FEW_BLOCKS = 10  # Demšar (2006) trusts Friedman's approximation from about this many on
_SIMULATED_RUNS = 4000  # which puts the stated power within about a point of the true one
_EFFICIENCY = 3 / math.pi  # of Wilcoxon's test beside the t-test, for normal differences

Key = TypeVar("Key")
Pair = tuple[Any, Any]
Test = dict[str, Any]
"""One test of two samplers, as the JSON has it."""


class Difference(NamedTuple):
    """An estimate and its confidence interval, which is unbounded with too few repeats."""

    estimate: float
    low: float
    high: float


def paired_p(ours: ArrayLike, theirs: ArrayLike) -> float:
    """Wilcoxon's signed-rank test. Best values are skewed, which rules out a t-test.

    Ties are dropped first. SciPy would count them towards its normal approximation, which makes a
    few wins look significant.

    >>> paired_p([1, 2, 3, 4, 5] + 9 * [0], 14 * [0])
    0.0625
    """
    differences = np.subtract(ours, theirs)
    differences = differences[differences != 0]
    return float(stats.wilcoxon(differences).pvalue) if len(differences) else 1.0


def friedman_p(costs: NDArray[np.float64]) -> float:
    """Friedman's test of whether the columns differ. Each row is a block.

    With ties in a few blocks, the usual approximation is far too small, so the ranks are permuted.

    >>> round(friedman_p(np.array(3 * [[1, 2, 2]])), 3)  # the approximation gives 0.050
    0.111
    """
    ranks = stats.rankdata(costs, axis=1)
    ranks = ranks[np.ptp(ranks, axis=1) > 0]
    if len(ranks) < 2:
        return 1.0
    has_ties = any(len(set(block)) < len(block) for block in ranks)
    if not has_ties or len(ranks) >= _FEW_BLOCKS:
        return float(stats.friedmanchisquare(*ranks.T).pvalue)

    def spread(*columns: NDArray[np.float64], axis: int) -> NDArray[np.float64]:
        return np.sum(np.sum(columns, axis=axis) ** 2, axis=0)

    test = stats.permutation_test(
        tuple(ranks.T), spread, permutation_type="samples", alternative="greater", rng=0
    )
    return float(test.pvalue)


def paired_tests(
    costs: Any, pairs: list[Pair], untested: Container[str], sign: int = 1
) -> list[Test]:
    """Wilcoxon's test of each pair of samplers, with Holm's correction for those that are tested.

    Args:
        costs: Gives each sampler's costs by its name, one for each block. NaN counts as the worst.
        untested: Samplers whose pairs have their wins counted, and no more.
        sign: Turns costs into the values whose differences are given.
    """
    ranked = {name: np.nan_to_num(costs[name], nan=NO_RESULT) for pair in pairs for name in pair}
    tested = [(a, b) for a, b in pairs if a not in untested and b not in untested]
    raw = {(a, b): paired_p(ranked[a], ranked[b]) for a, b in tested}
    corrected = holm(raw)
    tests = []
    for a, b in pairs:
        differences = ranked[a] - ranked[b]
        test = {
            "sampler": a,
            "against": b,
            "wins": int(np.sum(differences < 0)),
            "ties": int(np.sum(differences == 0)),
            "losses": int(np.sum(differences > 0)),
            "better": _leans_lower(differences) if (a, b) in raw else None,
            "p_uncorrected": raw.get((a, b)),
            "p": corrected.get((a, b)),
            "significant": corrected.get((a, b), 1.0) < LEVEL,
            **dict.fromkeys(SIZES),
        }
        if (a, b) in raw:
            test |= _sizes(sign * np.asarray(costs[a] - costs[b]), len(raw))
        tests.append(test)
    return tests


def _sizes(differences: NDArray[np.float64], comparisons: int) -> dict[str, float]:
    """Those of the `SIZES` that are known. None is, unless both samplers always have a result."""
    if not np.isfinite(differences).all():
        return {}
    sizes = [*paired_difference(differences, 0, comparisons), math.nan]
    if np.ptp(differences):  # ties say nothing of the spread
        sizes[-1] = differences.std(ddof=1) * detectable_effect(len(differences), comparisons)
    return {key: float(size) for key, size in zip(SIZES, sizes, strict=True) if math.isfinite(size)}


def _leans_lower(differences: NDArray[np.float64]) -> bool:
    """The direction of Wilcoxon's test: whether the negative differences have the larger ranks."""
    differences = differences[differences != 0]
    return bool(np.sum(np.sign(differences) * stats.rankdata(np.abs(differences))) < 0)


def fewest_pairs(comparisons: int) -> int:
    """The fewest paired values with which winning every time is significant after `holm`."""
    return next(n for n in itertools.count(1) if _significant_rank_sums(n, comparisons))


def holm(p_values: Mapping[Key, float]) -> dict[Key, float]:
    """Holm's correction for making several tests.

    statsmodels has it too, but collects garbage in each call, for about 0.1 s.
    """
    corrected = {}
    highest = 0.0
    for rank, key in enumerate(sorted(p_values, key=p_values.__getitem__)):
        highest = max(highest, (len(p_values) - rank) * p_values[key])
        corrected[key] = min(highest, 1.0)
    return {key: corrected[key] for key in p_values}


def paired_difference(ours: ArrayLike, theirs: ArrayLike, comparisons: int) -> Difference:
    """Hodges and Lehmann's estimate of ``ours - theirs``, which belongs to Wilcoxon's test.

    The intervals of ``comparisons`` such differences all hold with a confidence of 1 - `LEVEL`.

    >>> paired_difference([3, 4, 5, 6, 7, 9], [2, 2, 2, 2, 2, 2], comparisons=1)
    Difference(estimate=3.5, low=1.0, high=7.0)
    """
    differences = np.asarray(ours, float) - np.asarray(theirs, float)
    averages = np.sort(_walsh_averages(differences))
    count = _significant_rank_sums(len(differences), comparisons)
    estimate = float(np.median(averages))
    if not count:
        return Difference(estimate, -math.inf, math.inf)
    return Difference(estimate, float(averages[count - 1]), float(averages[-count]))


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
    tail = LEVEL / comparisons / 2
    most = repeats * (repeats + 1) // 2
    if repeats > _MAX_EXACT:
        deviation = math.sqrt(most * (2 * repeats + 1) / 12)
        return math.floor(stats.norm.ppf(tail, most / 2, deviation)) + 1
    chances = np.ones(1)
    for rank in range(1, repeats + 1):  # each rank is in the sum with a chance of a half
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    return int(np.sum(np.cumsum(chances) < tail))
