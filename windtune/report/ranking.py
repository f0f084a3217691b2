"""One comparison of samplers over several experiments, by the procedure of Demšar (2006).

The tests need independent blocks, in each of which every sampler has one cost. Over several
experiments, a block is an experiment and the cost is the median of its repeats. Within a single
experiment, a block is a repeat.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from windtune.report import statistics
from windtune.report.budgets import Array
from windtune.report.comparison import NO_RESULT, Comparison, findings
from windtune.report.wording import counted, listed, p_value, sampler_name

_WORSE_THAN_ANY = 2.0  # on the scale from the best result, 0, to the worst, 1

Test = dict[str, Any]
"""One test of two samplers, as the JSON has it."""


@dataclass(frozen=True, kw_only=True)
class Ranking:
    """The samplers' ranks and tests. A rank of 1 is best."""

    block: str
    """``experiment`` or ``repeat``."""
    costs: pd.DataFrame
    """What is tested: a row for each block, and a column for each sampler from the best on."""
    reference: str

    @property
    def mean_ranks(self) -> pd.Series:
        return self.costs.rank(axis=1).mean()

    @property
    def friedman_p(self) -> float | None:
        """Friedman's test of whether the samplers differ at all. It needs three, and two blocks."""
        if len(self.costs) < 2 or self.costs.shape[1] < 3:
            return None
        if (self.costs.nunique(axis=1) == 1).all():
            return 1.0
        return float(stats.friedmanchisquare(*self.costs.to_numpy().T).pvalue)

    @property
    def critical_difference(self) -> float:
        """The least difference of two mean ranks that Nemenyi's test finds significant."""
        blocks, samplers = self.costs.shape
        quantile = stats.studentized_range.ppf(1 - statistics.LEVEL, samplers, np.inf)
        return float(quantile * math.sqrt(samplers * (samplers + 1) / (12 * blocks)))

    def groups(self) -> list[list[str]]:
        """The largest sets of samplers whose mean ranks lie within the critical difference."""
        ranks, limit = self.mean_ranks, self.critical_difference
        groups: list[list[str]] = []
        for rank in ranks:
            group = ranks.index[(rank <= ranks) & (ranks < rank + limit)].tolist()
            if len(group) > 1 and not any(set(group) <= set(other) for other in groups):
                groups.append(group)
        return groups

    def against_reference(self) -> list[Test]:
        rivals = self.costs.columns.drop(self.reference)
        return self._tests([(sampler, self.reference) for sampler in rivals])

    def all_pairs(self) -> list[Test]:
        return self._tests(list(itertools.combinations(self.costs, 2)))

    def _tests(self, pairs: list[tuple[str, str]]) -> list[Test]:
        """Wilcoxon's signed-rank tests, with Holm's correction for these pairs."""
        raw = {(a, b): statistics.paired_p(self.costs[a], self.costs[b]) for a, b in pairs}
        corrected, tests = statistics.holm(raw), []
        for a, b in pairs:
            differences = (self.costs[a] - self.costs[b]).to_numpy()
            tests.append(
                {
                    "sampler": a,
                    "against": b,
                    "wins": int(np.sum(differences < 0)),
                    "ties": int(np.sum(differences == 0)),
                    "losses": int(np.sum(differences > 0)),
                    "better": statistics.leans_lower(differences),
                    "p_uncorrected": raw[a, b],
                    "p": corrected[a, b],
                    "significant": corrected[a, b] < statistics.LEVEL,
                }
            )
        return tests

    def answer(self) -> list[str]:
        """What the ranks and tests say, in sentences."""
        (blocks, samplers), ranks = self.costs.shape, self.mean_ranks
        over, name = counted(blocks, self.block), sampler_name(self.reference)
        leaders = ranks.index[ranks == ranks.iloc[0]].tolist()
        verb = "has" if len(leaders) == 1 else "share"
        sentences = [
            f"Over {over}, {listed(leaders)} {verb} the best mean rank, {ranks.iloc[0]:.2f}."
        ]
        if blocks == 1:
            sentences = ["One repeat cannot rank the samplers."]
        if (p := self.friedman_p) is not None:
            verb = "shows" if p < statistics.LEVEL else "does not show"
            shown = p_value(p) if p < 0.001 else f"= {p_value(p)}"
            sentences.append(f"Friedman's test {verb} that the samplers differ (p {shown}).")
        if blocks < (needed := statistics.fewest_pairs(samplers - 1)):
            sentences.append(
                f"There are too few {self.block}s to tell any one sampler from {name}: with fewer "
                f"than {needed}, even winning all of them is not significant in the paired tests."
            )
        else:
            found = findings(self.against_reference(), self.reference)
            sentences.append(f"At the {statistics.LEVEL:.0%} level, {found}.")
        return sentences


def rank(comparisons: Mapping[str, Comparison], reference: str) -> Ranking:
    """Rank the samplers of these experiments, which must all have the same ones."""
    tables = {name: pd.DataFrame(own.final) for name, own in comparisons.items()}
    if len(tables) == 1:
        (table,) = tables.values()
        block, costs = "repeat", table.fillna(NO_RESULT)
    else:
        block = "experiment"
        costs = pd.DataFrame({name: scaled_medians(table) for name, table in tables.items()}).T
    order = costs.rank(axis=1).mean().sort_values(kind="stable").index
    return Ranking(block=block, costs=costs[order], reference=reference)


def scaled_medians(costs: pd.DataFrame) -> pd.Series:
    """Each sampler's median over the repeats, from the experiment's best repeat, 0, to its worst.

    Experiments have different units, and Wilcoxon's test compares the sizes of their differences.
    A repeat without a result counts as worse than any other.
    """
    best, worst = costs.min(axis=None), costs.max(axis=None)
    scaled = (costs.fillna(np.inf).median() - best) / (worst - best or 1.0)
    return scaled.clip(upper=_WORSE_THAN_ANY)


def regret_curves(comparison: Comparison, shares: Array) -> dict[str, Array]:
    """By sampler, the normalised regret of each repeat at these shares of the budget.

    It is the best cost so far, on a scale from the best that any study found, 0, to the worst
    that any began with, 1. A study that has no result yet is at 1.
    """
    budget = comparison.budget
    every = pd.Series(np.ravel(list(budget.cost.values())))
    best, scale = every.min(), every.max() - every.min() or 1.0
    curves = {}
    for sampler, costs in budget.cost.items():
        spent = budget.seconds[sampler]
        if budget.by == "trials":
            spent = np.broadcast_to(np.arange(1, costs.shape[1] + 1), costs.shape)
        limits = shares * budget.amount * (1 + 1e-12)  # so that rounding drops no last trial
        runs = [
            np.append(np.nan, cost)[np.searchsorted(own, limits, side="right")]
            for cost, own in zip(costs, spent, strict=True)
        ]
        curves[sampler] = np.nan_to_num((np.array(runs) - best) / scale, nan=1.0)
    return curves
