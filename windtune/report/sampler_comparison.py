"""What `windtune compare` writes about samplers: one page, with its tables and figures."""

import base64
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from windtune.errors import InputError, unknown_name
from windtune.report import ranking
from windtune.report.comparison import DEFAULT_REFERENCE, Comparison
from windtune.report.paper import Paper
from windtune.report.queries import Search
from windtune.report.wording import LEAK_MARK, listed, template
from windtune.service.database.equal_budgets import Axis

_STATES = {"open": "is still running", "failed": "has failed", "stopped": "was stopped"}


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
        common = _common_samplers(searches, samplers)
        self._by = _common_axis(searches, by)
        reference = _common_reference(searches, common, reference)
        self._comparisons = {
            search.row.name: _complete_comparison(search, self._by) for search in searches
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
            "warnings": _warnings(self._searches, self._comparisons),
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


def _common_samplers(searches: Sequence[Search], wanted: Sequence[str] | None) -> list[str]:
    """The samplers to compare: those wanted, or else all. Every experiment must have each."""
    own = {search.row.name: search.experiment.search.labels for search in searches}
    known = list(dict.fromkeys(sampler for samplers in own.values() for sampler in samplers))
    for sampler in wanted or ():
        if sampler not in known:
            raise unknown_name("sampler", sampler, known)
    samplers = list(dict.fromkeys(wanted or known))
    shared = [sampler for sampler in samplers if all(sampler in each for each in own.values())]
    for name, present in own.items():
        if missing := [sampler for sampler in samplers if sampler not in present]:
            remedy = f", or compare only --sampler {','.join(shared)}" if len(shared) > 1 else ""
            raise InputError(
                f"{name} lacks {listed(missing)}, and ranks need the same samplers in every "
                f"experiment. Run it again with --sampler {','.join(missing)}{remedy}."
            )
    if len(samplers) < 2:
        raise InputError(f"There is only {samplers[0]}, and a comparison needs two samplers.")
    return samplers


def _common_axis(searches: Sequence[Search], by: str | None) -> Axis:
    """The kind of budget that is held equal: the one asked for, or the one that all have."""
    timed = [s.row.name for s in searches if s.experiment.search.study_seconds is not None]
    if by is None and 0 < len(timed) < len(searches):
        raise InputError(
            f"Only some of these experiments have a budget of time: {listed(timed)}. "
            "Choose --by trials or --by seconds."
        )
    if by not in (None, "trials", "seconds"):
        raise unknown_name("budget for --by", str(by), ["trials", "seconds"])
    if by is None:
        return "seconds" if timed else "trials"
    return "seconds" if by == "seconds" else "trials"


def _common_reference(searches: Sequence[Search], samplers: list[str], wanted: str | None) -> str:
    """The one wanted, else the one that the experiments name, else TPE, else the first."""
    if wanted is not None:
        if wanted not in samplers:
            raise unknown_name("sampler as the reference", wanted, samplers)
        return wanted
    named = [s for s in samplers if any(s == own.experiment.search.reference for own in searches)]
    if len(named) > 1:
        raise InputError(
            f"The experiments name different references, {listed(named)}. Choose with --reference."
        )
    return next(s for s in (*named, DEFAULT_REFERENCE, *samplers) if s in samplers)


def _complete_comparison(search: Search, by: Axis) -> Comparison:
    """The experiment's comparison, provided that it has all its samplers and some result."""
    name = search.row.name
    comparison = search.comparison(by)
    if comparison is None or not comparison.budget.has_results:
        within = f" within {comparison.budget}" if comparison else ""
        raise InputError(f"{name} has no complete trial{within}, so there is nothing to compare.")
    if lagging := [sampler for sampler in search.samplers if sampler not in comparison.budget.cost]:
        raise InputError(
            f"In {name}, there are too few trials of {listed(lagging)} to compare yet. "
            "Let it run, or leave them out with --sampler."
        )
    return comparison


def _warnings(searches: Sequence[Search], comparisons: Mapping[str, Comparison]) -> list[str]:
    """What limits the meaning of the comparison without making it wrong."""
    found = []
    problems: dict[tuple[str | None, ...], list[str]] = defaultdict(list)
    options: dict[str, set[str]] = defaultdict(set)
    for search in searches:
        row = search.row
        settings = search.experiment.search
        found += [f"{row.name}: {note}" for note in _notes(search, comparisons[row.name])]
        problems[row.objective, row.data_hash, row.metric].append(row.name)
        for label in search.samplers:
            if settings.name_of(label) != "grid":  # whose option is the space itself
                sampler = [settings.name_of(label), settings.options.get(label, {})]
                options[label].add(json.dumps(sampler, sort_keys=True))
    found += [
        f"{listed(names)} have the same data or objective, so the result says less about other "
        "problems than their number suggests."
        for names in problems.values()
        if len(names) > 1
    ]
    if varied := sorted(label for label, own in options.items() if len(own) > 1):
        found.append(f"The options of {listed(varied)} differ between the experiments.")
    return found


def _notes(search: Search, comparison: Comparison) -> list[str]:
    notes = list(comparison.warnings)
    if search.row.state != "finished":
        notes.append(f"It {_STATES[search.row.state]}, and is compared after {comparison.budget}.")
    used = len(comparison.budget.repeats)
    if used < (planned := search.experiment.search.repeats):
        notes.append(f"Only {used} of its {planned} repeats have enough trials.")
    return notes
