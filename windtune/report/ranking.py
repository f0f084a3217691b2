"""One comparison of samplers over several experiments, by the procedure of Demšar (2006).

The tests need independent blocks, in each of which every sampler has one cost. Over several
experiments, a block is an experiment and the cost is the median of its repeats. Experiments that
share a seed share their lucky draws, so together they are one block. If that leaves only one, a
block is a repeat.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from windtune.arrays import Array
from windtune.report import statistics
from windtune.report.budgets import EqualBudget, costs_at
from windtune.report.comparison import Comparison, findings
from windtune.report.wording import counted, listed, p_value, sampler_name

_WORSE_THAN_ANY = 2.0  # on the scale from the best result, 0, to the worst, 1


@dataclass(frozen=True, kw_only=True)
class Ranking:
    """The samplers' ranks and tests. A rank of 1 is best."""

    block: str
    """``experiment`` or ``repeat``."""
    costs: pd.DataFrame
    """What is tested: a row for each block, and a column for each sampler from the best on.
    It is NaN where a study has no result."""
    reference: str
    sign: int = 1
    """Turns a single experiment's costs into its values. Several have scaled costs."""
    untested: dict[str, str] = field(default_factory=dict)
    """The samplers that are ranked but enter no test, each with a sentence that says why."""
    merged: list[list[str]] = field(default_factory=list)
    """The experiments that count as one, because they share a seed."""

    @property
    def mean_ranks(self) -> pd.Series:
        return _mean_ranks(self.costs)

    @functools.cached_property
    def friedman_p(self) -> float | None:
        """Friedman's test of whether the samplers differ at all. It needs three, and two blocks."""
        costs = self.costs.drop(columns=list(self.untested))
        if len(costs) < 2 or costs.shape[1] < 3:
            return None
        return statistics.friedman_p(costs.fillna(np.inf).to_numpy())

    @functools.cached_property
    def critical_difference(self) -> float:
        """The least difference of two mean ranks that Nemenyi's test finds significant."""
        blocks, samplers = self.costs.shape
        quantile = stats.studentized_range.ppf(1 - statistics.LEVEL, samplers, np.inf)
        return float(quantile * math.sqrt(samplers * (samplers + 1) / (12 * blocks)))

    def groups(self) -> list[list[str]]:
        """The largest sets of samplers whose mean ranks lie within the critical difference."""
        ranks = self.mean_ranks
        limit = self.critical_difference
        groups: list[list[str]] = []
        for rank in ranks:
            group = ranks.index[(rank <= ranks) & (ranks < rank + limit)].tolist()
            if len(group) > 1 and not any(set(group) <= set(other) for other in groups):
                groups.append(group)
        return groups

    @functools.cached_property
    def against_reference(self) -> list[statistics.Test]:
        pairs = [(name, self.reference) for name in self.costs if name != self.reference]
        return statistics.paired_tests(self.costs, pairs, self.untested, self.sign)

    @functools.cached_property
    def all_pairs(self) -> list[statistics.Test]:
        pairs = list(itertools.combinations(self.costs, 2))
        return statistics.paired_tests(self.costs, pairs, self.untested, self.sign)

    def answer(self) -> list[str]:
        """What the ranks and tests say, in sentences."""
        sentences = [
            f"{listed(names)} share a seed, and so a sampler's lucky draws. They count as one "
            "experiment, unless you run each with a search.seed of its own."
            for names in self.merged
        ]
        sentences += self._lead()
        if (p := self.friedman_p) is not None:
            verb = "shows" if p < statistics.LEVEL else "does not show"
            shown = p_value(p) if p < 0.001 else f"= {p_value(p)}"
            sentences.append(f"Friedman's test {verb} that the samplers differ (p {shown}).")
        sentences += self.untested.values()
        tests = [test for test in self.against_reference if test["p"] is not None]
        name = sampler_name(self.reference)
        if not tests:
            sentences.append(f"No sampler is tested against {name}.")
        elif len(self.costs) < (needed := statistics.fewest_pairs(len(tests))):
            sentences.append(
                f"There are too few {self.block}s to tell any one sampler from {name}: with fewer "
                f"than {needed}, even winning all of them is not significant in the paired tests."
            )
        else:
            found = findings(tests, self.reference)
            sentences.append(f"At the {statistics.LEVEL:.0%} level, {found}.")
        return sentences

    def _lead(self) -> list[str]:
        if len(self.costs) == 1:
            return ["One repeat cannot rank the samplers."]
        ranks = self.mean_ranks
        leaders = ranks.index[ranks == ranks.iloc[0]].tolist()
        if self.untested.keys() & leaders or len(ranks) - len(self.untested) < 2:
            return []
        over = counted(len(self.costs), self.block)
        verb = "has" if len(leaders) == 1 else "share"
        return [f"Over {over}, {listed(leaders)} {verb} the best mean rank, {ranks.iloc[0]:.2f}."]


def rank(
    comparisons: Mapping[str, Comparison], seeds: Mapping[str, list[int]], reference: str
) -> Ranking:
    """Rank the samplers of these experiments, which must all have the same ones.

    Args:
        seeds: For each experiment, the seed of each repeat that is compared.
    """
    tables = {
        name: pd.DataFrame(own.budget.final, index=seeds[name]) for name, own in comparisons.items()
    }
    groups = _sharing_a_seed(seeds)
    sign = 1
    if len(tables) == 1:
        (costs,) = tables.values()
        (sign,) = (own.sign for own in comparisons.values())
    elif len(groups) == 1:
        scaled = [_scaled(table.fillna(np.inf), table) for table in tables.values()]
        costs = pd.concat(scaled).groupby(level=0).mean()
    else:
        medians = pd.DataFrame({name: scaled_medians(table) for name, table in tables.items()}).T
        costs = pd.DataFrame([medians.loc[group].mean() for group in groups])
    order = _mean_ranks(costs).sort_values(kind="stable").index
    untested: dict[str, str] = {}
    for name, own in comparisons.items():
        for sampler, reason in own.untested.items():
            untested.setdefault(sampler, f"In {name}, {reason}" if len(tables) > 1 else reason)
    return Ranking(
        block="repeat" if len(groups) == 1 else "experiment",
        costs=costs[order],
        reference=reference,
        sign=sign,
        untested=untested,
        merged=[group for group in groups if len(group) > 1],
    )


def _mean_ranks(costs: pd.DataFrame) -> pd.Series:
    return costs.rank(axis=1, na_option="bottom").mean()


def _sharing_a_seed(seeds: Mapping[str, list[int]]) -> list[list[str]]:
    """The experiments in groups, of which no two have a seed in common."""
    groups: list[list[str]] = []
    for name, own in seeds.items():
        linked = [group for group in groups if any(set(own) & set(seeds[n]) for n in group)]
        groups = [group for group in groups if group not in linked]
        groups.append([*itertools.chain(*linked), name])
    return groups


def scaled_medians(costs: pd.DataFrame) -> pd.Series:
    """Each sampler's median over the repeats, from the experiment's best repeat, 0, to its worst.

    Experiments have different units, and Wilcoxon's test compares the sizes of their differences.
    A repeat without a result counts as worse than any other.
    """
    return _scaled(costs.fillna(np.inf).median(), costs)


def _scaled(values: Any, costs: pd.DataFrame) -> Any:
    best = costs.min(axis=None)
    spread = costs.max(axis=None) - best
    return ((values - best) / (spread or 1.0)).clip(upper=_WORSE_THAN_ANY)


def regret_curves(budget: EqualBudget, shares: Array) -> dict[str, Array]:
    """By sampler, the normalised regret of each repeat at these shares of the budget.

    It is the best cost so far, on a scale from the best that any study found, 0, to the worst
    that any began with, 1. A study that has no result yet is at 1.
    """
    every = pd.Series(np.ravel(list(budget.cost.values())))
    spread = every.max() - every.min()
    curves = {}
    for sampler in budget.cost:
        costs = costs_at(budget, sampler, shares * budget.amount, budget.by)
        curves[sampler] = np.nan_to_num((costs - every.min()) / (spread or 1.0), nan=1.0)
    return curves
