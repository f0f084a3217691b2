"""Compares the samplers of an experiment at an equal number of trials."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from windtune.forecaster.fitting.evaluation import FreshScore
from windtune.report import statistics
from windtune.report.wording import listed, number

REFERENCE = "tpe"
_NO_RESULT = np.finfo(float).max / 4  # the cost of a study without a feasible, complete trial

Array = NDArray[np.float64]
Row = dict[str, Any]
"""A sampler's entry under ``samplers`` in the report's JSON."""


@dataclass(frozen=True, kw_only=True)
class Comparison:
    best: dict[str, Array]
    """By sampler, the best value so far: (repeats, trials), NaN before the first feasible one."""
    seconds: dict[str, Array]
    """The training time spent by then, in the same shape."""
    sign: int
    """1 if lower values are better, else -1."""
    rows: list[Row]
    verdict: str


def compare(
    trials: pd.DataFrame, samplers: list[str], sign: int, winners: Sequence[FreshScore] = ()
) -> Comparison | None:
    """Compare at the number of trials that all have. Studies that lag far behind are left out.

    Args:
        trials: Rows of the view ``windtune_trials``, in the order of their numbers.
        sign: 1 if lower values are better, else -1.
        winners: If every study that is compared has one, their scores rank the samplers.

    Returns:
        None if no repeat has enough trials yet.
    """
    ended = trials[trials["state"].isin(["complete", "pruned", "failed"])]
    lengths = _comparable_lengths(ended, samplers)
    if lengths.empty:
        return None
    length = int(lengths.min(axis=None))
    counts = (ended["state"] == "complete") & (ended["feasible"] == 1)
    ended = ended.assign(cost=(sign * ended["value"]).where(counts))
    studies = dict(list(ended.groupby(["sampler", "repeat"])))
    cost, seconds = {}, {}
    for sampler in lengths.columns:
        runs = [studies[sampler, repeat].head(length) for repeat in lengths.index]
        cost[sampler] = _padded([np.fmin.accumulate(r["cost"].to_numpy()) for r in runs], length)
        seconds[sampler] = _padded([np.nancumsum(run["seconds"]) for run in runs], length)
    fresh = _fresh_costs(winners, cost, list(lengths.index), sign)
    final = {s: fresh[s][:, 0] if fresh else cost[s][:, -1] for s in cost}
    rows = _rows(cost, final, seconds, sign)
    for row in rows if fresh else ():
        medians = pd.DataFrame(sign * fresh[row["sampler"]]).median().replace({np.nan: None})
        row["fresh_validation"], row["fresh_test"] = medians.tolist()
    verdict = _verdict(rows, len(lengths), length)
    if lagging := [sampler for sampler in samplers if sampler not in cost]:
        verdict += f" Too few trials to compare yet: {listed(lagging)}."
    best = {sampler: sign * values for sampler, values in cost.items()}
    return Comparison(best=best, seconds=seconds, sign=sign, rows=rows, verdict=verdict)


def _comparable_lengths(ended: pd.DataFrame, samplers: list[str]) -> pd.DataFrame:
    """The number of trials by repeat and sampler, for those at least half as far as the first."""
    lengths = ended.groupby(["repeat", "sampler"]).size().unstack(fill_value=0)
    if lengths.empty:
        return lengths
    if "grid" in lengths:  # it may simply be exhausted, and then keeps its last value
        lengths["grid"] = np.where(lengths["grid"] > 0, lengths.max(axis=1), 0)
    half = lengths.max(axis=None) / 2
    lengths = lengths[[s for s in samplers if s in lengths and lengths[s].max() >= half]]
    least = lengths.min(axis=1)
    return lengths[least >= max(least.max() / 2, 1)]


def _padded(runs: list[Array], length: int) -> Array:
    return np.array([np.pad(run, (0, length - len(run)), mode="edge") for run in runs])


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
    return np.nan_to_num(costs, nan=_NO_RESULT)


def _rows(
    cost: dict[str, Array], final: dict[str, Array], seconds: dict[str, Array], sign: int
) -> list[Row]:
    """A row for each sampler, by the mean rank of its ``final`` costs. Not finite becomes None."""
    ranked = {sampler: _worst_if_none(own) for sampler, own in final.items()}
    ranks = stats.rankdata(list(ranked.values()), axis=0).mean(axis=1)
    rivals = [sampler for sampler in cost if sampler != REFERENCE and REFERENCE in cost]
    p_values = {}
    if rivals and math.isfinite(statistics.detectable_effect(len(cost[REFERENCE]), len(rivals))):
        p_values = statistics.holm(
            {s: statistics.paired_p(ranked[s], ranked[REFERENCE]) for s in rivals}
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
            "seconds": float(np.median(seconds[sampler][:, -1])),
        }
        if rivals:
            row["trials_to_tpe"] = _trials_to_reach(cost[sampler], cost[REFERENCE][:, -1])
            row |= _wins(ranked[sampler] - ranked[REFERENCE])
            ours = sign * final[sampler] if sampler in rivals else np.array([np.nan])
            row |= _difference(ours, sign * final[REFERENCE], len(rivals))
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
        "better": bool(np.sum(np.sign(differences) * stats.rankdata(np.abs(differences))) < 0),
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


def _verdict(rows: list[Row], repeats: int, trials: int) -> str:
    if len(rows) == 1:
        return ""
    lead = _lead(rows, repeats, trials)
    rivals = [row for row in rows if row["sampler"] != REFERENCE]
    if len(rivals) == len(rows):
        return f"{lead} Add tpe to the samplers to test them against it."
    needed = statistics.repeats_needed(len(rivals))
    advice = (
        f" To find a difference of one standard deviation {statistics.POWER:.0%} of the time "
        f"takes {needed} repeats (--repeats {needed})."
    ) * (repeats < needed)
    if rivals[0]["p"] is None:
        count = f"{repeats} repeat{'s' * (repeats > 1)}"
        untested = f"With {count} this report cannot tell whether any sampler differs from TPE."
        return f"{lead} {untested}{advice}"
    tested = f"Over {repeats} repeats and at the {statistics.LEVEL:.0%} level, {_findings(rivals)}."
    return f"{lead} {tested}{_blind_spot(rivals)}{advice}"


def _lead(rows: list[Row], repeats: int, trials: int) -> str:
    leaders = [row["sampler"] for row in rows if row["rank"] == rows[0]["rank"]]
    if repeats == 1:
        return "One repeat cannot rank the samplers."
    if len(leaders) > 1:
        return f"After {trials} trials, {listed(leaders)} tie."
    return f"After {trials} trials, {leaders[0]} leads."


def _findings(rivals: list[Row]) -> str:
    different = [row for row in rivals if row["p"] < statistics.LEVEL]
    found = [
        f"{listed(names)} {'is' if len(names) == 1 else 'are'} {word} than TPE"
        for word, better in (("better", True), ("worse", False))
        if (names := [row["sampler"] for row in different if row["better"] == better])
    ]
    rest = "; the others cannot be told from it" * (len(different) < len(rivals))
    return listed(found) + rest if found else "no sampler can be told from TPE"


def _blind_spot(rivals: list[Row]) -> str:
    """What size of difference the tests that found nothing could have found."""
    sizes = [r["detectable"] for r in rivals if r["p"] >= statistics.LEVEL and r["detectable"]]
    if not sizes:
        return ""
    return f" A difference of less than about {number(max(sizes), 2)} could well have been missed."
