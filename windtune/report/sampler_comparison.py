"""What `windtune compare` writes about samplers: one page, with its tables and figures."""

import base64
import json
from collections.abc import Sequence
from typing import Any

import pandas as pd

from windtune.report import comparability, ranking
from windtune.report.paper import Paper
from windtune.report.queries import Search
from windtune.report.wording import LEAK_MARK, listed, template


class SamplerComparison:
    """The comparison of the samplers of some experiments. The arguments are `windtune.compare`'s.

    Raises:
        InputError: The experiments cannot be compared.
    """

    def __init__(
        self,
        searches: Sequence[Search],
        *,
        samplers: Sequence[str] | None,
        reference: str | None,
        by: str | None,
    ) -> None:
        self._searches = searches
        common = comparability.common_samplers(searches, samplers)
        self._by = comparability.common_axis(searches, by)
        reference = comparability.common_reference(searches, common, reference)
        self._comparisons = {
            search.row.name: comparability.complete_comparison(search, self._by)
            for search in searches
        }
        self._paper = Paper(searches, self._comparisons, reference)

    def summary(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        ranked = self._paper.ranking
        answer = ranked.answer()
        if leaking := [search.row.name for search in self._searches if search.row.leaks]:
            answer.insert(0, f"{LEAK_MARK} That holds for {listed(leaking)}.")
        summary = {
            "answer": answer,
            "warnings": comparability.warnings(self._searches, self._comparisons),
            "leaks": self._paper.leaks,
            "by": self._by,
            "reference": ranked.reference,
            "experiments": [self._about(search) for search in self._searches],
            "ranks": ranked.mean_ranks.to_dict(),
            "friedman_p": ranked.friedman_p,
            "critical_difference": ranked.critical_difference,
            "against_reference": ranked.against_reference,
            "pairs": ranked.all_pairs,
        }
        if ranked.block == "repeat":
            summary["repeat_ranks"] = summary["ranks"]
            summary["ranks"] = self._ranks_of_medians()
        return summary

    def _about(self, search: Search) -> dict[str, Any]:
        budget = self._comparisons[search.row.name].budget
        return {
            "name": search.row.name,
            "metric": search.row.metric,
            "direction": search.row.direction,
            "budget": budget.amount,
            "repeats": len(budget.repeats),
            "fresh_seeds": bool(budget.test),
            "leaks": bool(search.row.leaks),
        }

    def _ranks_of_medians(self) -> dict[Any, float]:
        finals = (pd.DataFrame(own.budget.final) for own in self._comparisons.values())
        medians = pd.DataFrame(map(ranking.scaled_medians, finals))
        ranks = medians[self._paper.ranking.costs.columns].rank(axis=1).mean()
        return ranks.sort_values(kind="stable").to_dict()

    def files(self) -> dict[str, bytes]:
        """Each file's content by its name."""
        summary = self.summary()
        files = self._paper.files()
        page = template("comparison.html").render(
            summary=summary,
            tables=self._paper.tables(),
            block=self._paper.ranking.block,
            budgets={name: own.budget for name, own in self._comparisons.items()},
            embedded=lambda name: base64.b64encode(files[f"{name}.svg"]).decode(),
        )
        files["compare.json"] = json.dumps(summary, indent=1).encode()
        files["compare.html"] = page.encode()
        return files
