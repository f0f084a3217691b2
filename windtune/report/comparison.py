"""Compares the samplers of an experiment at an equal budget."""

import math
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from windtune.arrays import Array
from windtune.report import statistics
from windtune.report.budgets import EqualBudget, quartiles
from windtune.report.wording import counted, listed, number, sampler_name

DEFAULT_REFERENCE = "tpe"
_NOT_STEERED = ("initial", "enqueued", "warm start")  # the roles of trials that no result chose

Row = dict[str, Any]
"""A sampler's entry under ``samplers`` in the report's JSON."""


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The samplers of one experiment, ranked and tested against a reference."""

    budget: EqualBudget
    sign: int
    """1 if lower values are better, else -1."""
    reference: str
    rows: list[Row]
    untested: dict[str, str]
    """The samplers whose results say nothing about them, each with a sentence that says why."""
    verdict: str
    warnings: list[str]


def compare(
    budget: EqualBudget, samplers: list[str], sign: int, reference: str | None = None
) -> Comparison:
    """Rank the samplers that ``budget`` holds, and test them against ``reference`` or else TPE."""
    reference = reference or DEFAULT_REFERENCE
    not_begun = _not_begun(budget)
    foreign = _with_foreign_trials(budget)
    untested = not_begun | foreign
    rows = _rows(budget, sign, reference, untested)
    for row in rows:
        row["begun"] = row["sampler"] not in not_begun
    sentences = _verdict(rows, budget, reference, untested)
    sentences += not_begun.values()
    if lagging := [sampler for sampler in samplers if sampler not in budget.cost]:
        sentences.append(f"Too few trials to compare yet: {listed(lagging)}.")
    return Comparison(
        budget=budget,
        sign=sign,
        reference=reference,
        rows=rows,
        untested=untested,
        verdict=" ".join(sentences),
        warnings=[*foreign.values(), *_unspent_time(budget)],
    )


def _not_begun(budget: EqualBudget) -> dict[str, str]:
    """The samplers that were still in their random start or first generation, in most repeats."""
    trials = budget.trials
    is_start = trials["role"].isin(_NOT_STEERED) | (trials["generation"] == 0)
    never_left = is_start.groupby([trials["sampler"], trials["repeat"]]).all()
    shares = never_left.groupby("sampler").mean()
    consequence = ", so it is called neither better nor worse" if len(budget.cost) > 1 else ""
    return {
        sampler: f"{sampler_name(sampler)} had not begun after {budget}: it never left its random "
        f"start or first generation{consequence}."
        for sampler in budget.cost
        if shares.get(sampler, 0) > 0.5
    }


def _with_foreign_trials(budget: EqualBudget) -> dict[str, str]:
    """A worker of windtune notes its host in each trial that it takes."""
    foreign = budget.trials[budget.trials["host"].isna()]
    return {
        str(sampler): f"{counted(count, 'trial')} in the studies of {sampler} came from outside "
        f"windtune, perhaps from another sampler, so {sampler} is not tested."
        for sampler, count in foreign["sampler"].value_counts(sort=False).items()
    }


def _unspent_time(budget: EqualBudget) -> list[str]:
    if not budget.out_of_trials:
        return []
    studies = len(budget.cost) * len(budget.repeats)
    return [
        f"{budget.out_of_trials} of {studies} studies ran out of trials before study_seconds were "
        "spent. Raise --trials to compare at equal time."
    ]


def _worst_if_none(costs: Array) -> Array:
    return np.nan_to_num(costs, nan=statistics.NO_RESULT)


def _rows(budget: EqualBudget, sign: int, reference: str, untested: dict[str, str]) -> list[Row]:
    """A row for each sampler, by the mean rank of its final costs. Not finite becomes None."""
    ranked = {sampler: _worst_if_none(own) for sampler, own in budget.final.items()}
    ranks = stats.rankdata(list(ranked.values()), axis=0).mean(axis=1)
    tests = against_reference(budget.final, sign, reference, untested)
    rows = []
    for sampler, rank in zip(ranked, ranks, strict=True):
        costs = budget.cost[sampler]
        low, median, high = (sign * quartiles(costs[:, -1]))[::sign].tolist()
        row: Row = {
            "sampler": sampler,
            "rank": float(rank),
            "median": median,
            "low": low,
            "high": high,
            "p": None,
            "significant": False,
            "seconds": float(np.median(budget.seconds[sampler][:, -1])),
        }
        if tests:
            row["trials_to_reference"] = _trials_to_reach(costs, budget.cost[reference][:, -1])
            if reference == DEFAULT_REFERENCE:
                row["trials_to_tpe"] = row["trials_to_reference"]
            row |= tests[sampler]
        if budget.test:
            row["fresh_validation"] = sign * float(quartiles(budget.final[sampler])[1])
            row["fresh_test"] = sign * float(quartiles(budget.test[sampler])[1])
        rows.append({key: _finite_or_none(value) for key, value in row.items()})
    return sorted(rows, key=lambda row: row["rank"])


def _finite_or_none(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def against_reference(
    final: dict[str, Array], sign: int, reference: str, untested: Container[str]
) -> dict[str, Row]:
    """Each sampler's wins, difference and test against the reference. Empty if there is none."""
    if reference not in final or len(final) < 2:
        return {}
    pairs = [(sampler, reference) for sampler in final if sampler != reference]
    tests = statistics.paired_tests(final, pairs, untested, sign)
    count = sum(test["p"] is not None for test in tests)
    shown = ["wins", "better", "significant", *statistics.SIZES]
    if count and len(final[reference]) >= statistics.fewest_pairs(count):
        shown.append("p")
    rows = {test["sampler"]: {key: test[key] for key in shown} for test in tests}
    return rows | {reference: {"wins": 0, "better": False, **dict.fromkeys(statistics.SIZES)}}


def _trials_to_reach(cost: Array, reference: Array) -> float:
    """The median over the repeats of the trials after which a sampler has the reference's cost."""
    reached = cost <= _worst_if_none(reference)[:, None]
    return float(np.median(np.where(reached.any(axis=1), reached.argmax(axis=1) + 1, np.inf)))


def _verdict(
    rows: list[Row], budget: EqualBudget, reference: str, untested: dict[str, str]
) -> list[str]:
    if len(rows) == 1:
        return []
    sentences = _lead(rows, budget, untested)
    if reference == DEFAULT_REFERENCE and reference not in budget.cost:
        sentences.append("Add tpe to the samplers, or set search.reference, to test them.")
    if reference in untested:
        sentences.append(f"No sampler is tested against {sampler_name(reference)}.")
    rivals = [row for row in rows if row["sampler"] != reference and row.get("better") is not None]
    if not rivals:
        return sentences
    repeats = len(budget.repeats)
    if rivals[0]["p"] is not None:
        sentences.append(
            f"Over {repeats} repeats and at the {statistics.LEVEL:.0%} level, "
            f"{findings(rivals, reference)}.{_blind_spot(rivals)}"
        )
    elif repeats > 1:
        sentences.append(
            f"With {repeats} repeats this report cannot tell whether any sampler differs from "
            f"{sampler_name(reference)}."
        )
    if repeats < (needed := statistics.repeats_needed(len(rivals))):
        sentences.append(
            f"Detecting a difference of one standard deviation with {statistics.POWER:.0%} power "
            f"takes {needed} repeats (--repeats {needed})."
        )
    return sentences


def _lead(rows: list[Row], budget: EqualBudget, untested: dict[str, str]) -> list[str]:
    if len(budget.repeats) == 1:
        return ["One repeat cannot rank the samplers."]
    leaders = [row["sampler"] for row in rows if row["rank"] == rows[0]["rank"]]
    if untested.keys() & leaders or len(rows) - len(untested) < 2:
        return []
    if len(leaders) > 1:
        return [f"After {budget}, {listed(leaders)} tie."]
    return [f"After {budget}, {leaders[0]} has the best mean rank."]


def findings(rivals: list[Row], reference: str) -> str:
    """What the tests found, from each row's ``sampler``, ``significant`` and ``better``."""
    different = [row for row in rivals if row["significant"]]
    name = sampler_name(reference)
    found = []
    for word, is_better in (("better", True), ("worse", False)):
        if names := [row["sampler"] for row in different if row["better"] == is_better]:
            verb = "is" if len(names) == 1 else "are"
            found.append(f"{listed(names)} {verb} {word} than {name}")
    if not found:
        return f"no sampler can be told from {name}"
    if len(different) < len(rivals):
        return f"{listed(found)}; the others cannot be told from it"
    return listed(found)


def _blind_spot(rivals: list[Row]) -> str:
    """What size of difference the tests that found nothing could have found."""
    sizes = [row["detectable"] for row in rivals if not row["significant"] and row["detectable"]]
    if not sizes:
        return ""
    return f" A difference of less than about {number(max(sizes), 2)} could well have been missed."
