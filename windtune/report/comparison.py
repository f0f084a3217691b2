"""Compares the samplers of an experiment at an equal budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from windtune.forecaster.fitting.evaluation import FreshScore
from windtune.report import statistics
from windtune.report.budgets import Array, Axis, EqualBudget, equal_budget
from windtune.report.wording import counted, listed, number, sampler_name

DEFAULT_REFERENCE = "tpe"
NO_RESULT = np.finfo(float).max / 4  # the cost of a study without a feasible, complete trial

Row = dict[str, Any]
"""A sampler's entry under ``samplers`` in the report's JSON."""


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The samplers of one experiment, ranked and tested against a reference."""

    budget: EqualBudget
    sign: int
    """1 if lower values are better, else -1."""
    reference: str
    final: dict[str, Array]
    """By sampler, the cost of each repeat that the tests use. NaN if it has no result."""
    test: dict[str, Array]
    """The same settings' costs on the test period. Empty without scores on fresh seeds."""
    rows: list[Row]
    verdict: str
    warnings: list[str]

    @property
    def best(self) -> dict[str, Array]:
        """By sampler, the best value so far: (repeats, trials)."""
        return {sampler: self.sign * cost for sampler, cost in self.budget.cost.items()}


def compare(
    trials: pd.DataFrame,
    samplers: list[str],
    sign: int,
    winners: Sequence[FreshScore] = (),
    *,
    reference: str | None = None,
    study_seconds: float | None = None,
    by: Axis | None = None,
) -> Comparison | None:
    """Compare at the budget that all studies have spent.

    Args:
        trials, samplers, sign, study_seconds, by: As for `equal_budget`.
        winners: If every study that is compared has one, their scores rank the samplers.
        reference: The sampler that the others are tested against; else TPE.

    Returns:
        None if no repeat has enough trials yet.
    """
    budget = equal_budget(trials, samplers, sign, study_seconds=study_seconds, by=by)
    if budget is None:
        return None
    cost, reference = budget.cost, reference or DEFAULT_REFERENCE
    fresh = _fresh_costs(winners, cost, budget.repeats, sign)
    final = {s: fresh[s][:, 0] if fresh else cost[s][:, -1] for s in cost}
    rows = _rows(cost, final, budget.seconds, sign, reference)
    for row in rows if fresh else ():
        medians = pd.DataFrame(sign * fresh[row["sampler"]]).median().replace({np.nan: None})
        row["fresh_validation"], row["fresh_test"] = medians.tolist()
    verdict = _verdict(rows, budget, reference)
    if lagging := [sampler for sampler in samplers if sampler not in cost]:
        verdict += f" Too few trials to compare yet: {listed(lagging)}."
    return Comparison(
        budget=budget,
        sign=sign,
        reference=reference,
        final=final,
        test={sampler: own[:, 1] for sampler, own in fresh.items()},
        rows=rows,
        verdict=verdict,
        warnings=_foreign_trials(trials) + _unspent_time(trials, study_seconds),
    )


def _foreign_trials(trials: pd.DataFrame) -> list[str]:
    """A worker of windtune notes its host in each trial that it takes."""
    if "host" not in trials:
        return []
    foreign = trials[trials["host"].isna() & (trials["state"] != "waiting")]
    return [
        f"{counted(count, 'trial')} in the studies of {sampler} came from outside windtune, "
        f"perhaps from another sampler. The comparison credits {sampler} with them."
        for sampler, count in foreign["sampler"].value_counts(sort=False).items()
    ]


def _unspent_time(trials: pd.DataFrame, study_seconds: float | None) -> list[str]:
    if study_seconds is None or "budget" not in trials:
        return []
    studies = trials[trials["state"] != "waiting"].groupby(["sampler", "repeat"])
    out_of_trials = studies.size() >= studies["budget"].max()
    count = int((out_of_trials & (studies["seconds"].sum() < study_seconds)).sum())
    if not count:
        return []
    return [
        f"{count} of {len(out_of_trials)} studies ran out of trials before study_seconds were "
        "spent. Raise --trials to compare at equal time."
    ]


def _fresh_costs(
    winners: Sequence[FreshScore], cost: dict[str, Array], repeats: list[int], sign: int
) -> dict[str, Array]:
    """By sampler, (repeats, validation and test). Empty if a study's best trial has changed."""
    known, fresh = {(w.sampler, w.repeat): w for w in winners}, {}
    for sampler, own in cost.items():
        found = [known[sampler, repeat] for repeat in repeats if (sampler, repeat) in known]
        if len(found) < len(repeats) or not np.allclose(
            [sign * w.found for w in found], own[:, -1], rtol=1e-12, atol=0
        ):
            return {}
        fresh[sampler] = sign * np.array([[w.validation, w.test] for w in found], float)
    return fresh


def _worst_if_none(costs: Array) -> Array:
    return np.nan_to_num(costs, nan=NO_RESULT)


def _rows(
    cost: dict[str, Array],
    final: dict[str, Array],
    seconds: dict[str, Array],
    sign: int,
    reference: str,
) -> list[Row]:
    """A row for each sampler, by the mean rank of its ``final`` costs. Not finite becomes None."""
    ranked = {sampler: _worst_if_none(own) for sampler, own in final.items()}
    ranks = stats.rankdata(list(ranked.values()), axis=0).mean(axis=1)
    rivals = [sampler for sampler in cost if sampler != reference and reference in cost]
    p_values = {}
    if rivals and math.isfinite(statistics.detectable_effect(len(cost[reference]), len(rivals))):
        p_values = statistics.holm(
            {s: statistics.paired_p(ranked[s], ranked[reference]) for s in rivals}
        )
    rows = []
    for sampler, rank in zip(cost, ranks, strict=True):
        values = pd.Series(sign * cost[sampler][:, -1])
        row: Row = {
            "sampler": sampler,
            "rank": float(rank),
            "median": float(values.median()),
            "low": float(values.quantile(0.25)),
            "high": float(values.quantile(0.75)),
            "p": p_values.get(sampler),
            "significant": p_values.get(sampler, 1.0) < statistics.LEVEL,
            "seconds": float(np.median(seconds[sampler][:, -1])),
        }
        if rivals:
            row["trials_to_reference"] = _trials_to_reach(cost[sampler], cost[reference][:, -1])
            if reference == "tpe":
                row["trials_to_tpe"] = row["trials_to_reference"]
            row |= _wins(ranked[sampler] - ranked[reference])
            ours = sign * final[sampler] if sampler in rivals else np.array([np.nan])
            row |= _difference(ours, sign * final[reference], len(rivals))
        rows.append(
            {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}
        )
    return sorted(rows, key=lambda row: row["rank"])


def _trials_to_reach(cost: Array, reference: Array) -> float:
    """The median over the repeats of the trials after which a sampler has the reference's cost."""
    reached = cost <= _worst_if_none(reference)[:, None]
    return float(np.median(np.where(reached.any(axis=1), reached.argmax(axis=1) + 1, np.inf)))


def _wins(differences: Array) -> Row:
    return {
        "wins": int(np.sum(differences < 0)),
        "better": statistics.leans_lower(differences),
    }


def _difference(ours: Array, theirs: Array, comparisons: int) -> Row:
    """In the objective's units. There is none unless every repeat of both has a result."""
    names = ("difference", "difference_low", "difference_high", "detectable")
    differences = ours - theirs
    if not np.isfinite(differences).all():
        return dict.fromkeys(names)
    deviation = float(pd.Series(differences).std()) or math.nan  # ties say nothing of the spread
    detectable = deviation * statistics.detectable_effect(len(differences), comparisons)
    found = statistics.paired_difference(ours, theirs, comparisons)
    return dict(zip(names, (*found, detectable), strict=True))


def _verdict(rows: list[Row], budget: EqualBudget, reference: str) -> str:
    if len(rows) == 1:
        return ""
    repeats, name = len(budget.repeats), sampler_name(reference)
    rivals = [row for row in rows if row["sampler"] != reference]
    sentences = [_lead(rows, budget)]
    if len(rivals) == len(rows):
        if reference == DEFAULT_REFERENCE:
            sentences.append("Add tpe to the samplers, or set search.reference, to test them.")
        return " ".join(sentences)
    if rivals[0]["p"] is not None:
        sentences.append(
            f"Over {repeats} repeats and at the {statistics.LEVEL:.0%} level, "
            f"{findings(rivals, reference)}.{_blind_spot(rivals)}"
        )
    elif repeats > 1:
        sentences.append(
            f"With {repeats} repeats this report cannot tell whether any sampler differs from "
            f"{name}."
        )
    if repeats < (needed := statistics.repeats_needed(len(rivals))):
        sentences.append(
            f"Detecting a difference of one standard deviation with {statistics.POWER:.0%} power "
            f"takes {needed} repeats (--repeats {needed})."
        )
    return " ".join(sentences)


def _lead(rows: list[Row], budget: EqualBudget) -> str:
    leaders = [row["sampler"] for row in rows if row["rank"] == rows[0]["rank"]]
    if len(budget.repeats) == 1:
        return "One repeat cannot rank the samplers."
    if len(leaders) > 1:
        return f"After {budget}, {listed(leaders)} tie."
    return f"After {budget}, {leaders[0]} has the best mean rank."


def findings(rivals: list[Row], reference: str) -> str:
    """What the tests found, from each row's ``sampler``, ``significant`` and ``better``."""
    different, name = [row for row in rivals if row["significant"]], sampler_name(reference)
    found = [
        f"{listed(names)} {'is' if len(names) == 1 else 'are'} {word} than {name}"
        for word, better in (("better", True), ("worse", False))
        if (names := [row["sampler"] for row in different if row["better"] == better])
    ]
    if not found:
        return f"no sampler can be told from {name}"
    if len(different) < len(rivals):
        return f"{listed(found)}; the others cannot be told from it"
    return listed(found)


def _blind_spot(rivals: list[Row]) -> str:
    """What size of difference the tests that found nothing could have found."""
    sizes = [r["detectable"] for r in rivals if r["p"] >= statistics.LEVEL and r["detectable"]]
    if not sizes:
        return ""
    return f" A difference of less than about {number(max(sizes), 2)} could well have been missed."
