"""Compares the samplers of an experiment at an equal number of trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from windtune.report import statistics
from windtune.report.wording import listed

REFERENCE = "tpe"


@dataclass(frozen=True, kw_only=True)
class Comparison:
    best: dict[str, Any]
    """By sampler, the best value so far: (repeats, trials), NaN before the first complete trial."""
    seconds: dict[str, Any]
    """The training time spent by then, in the same shape."""
    sign: int
    """1 if lower values are better, else -1."""
    rows: list[dict[str, Any]]
    verdict: str


def compare(trials: pd.DataFrame, samplers: list[str], sign: int) -> Comparison | None:
    """At the number of trials that all have. Studies that lag far behind are left out."""
    ended = trials[trials["state"].isin(["complete", "pruned", "failed"])]
    lengths = ended.groupby(["repeat", "sampler"]).size().unstack(fill_value=0)
    if lengths.empty:
        return None
    if "grid" in lengths:  # it may simply be exhausted, and then keeps its last value
        lengths["grid"] = np.where(lengths["grid"] > 0, lengths.max(axis=1), 0)
    half = lengths.max(axis=None) / 2
    lagging = [s for s in samplers if s not in lengths or lengths[s].max() < half]
    samplers = [sampler for sampler in samplers if sampler not in lagging]
    least = lengths[samplers].min(axis=1)
    lengths = lengths[least >= max(least.max() / 2, 1)]
    if lengths.empty:
        return None
    length = int(least[lengths.index].min())
    aside = f" Too few trials to compare yet: {listed(lagging)}." * bool(lagging)
    cost, seconds = {}, {}
    studies = dict(list(ended.groupby(["sampler", "repeat"])))
    for sampler in samplers:
        runs = [studies[sampler, repeat].head(length) for repeat in lengths.index]
        costs = [(sign * run["value"]).where(run["state"] == "complete").to_numpy() for run in runs]
        cost[sampler] = np.array([_padded(np.fmin.accumulate(c), length) for c in costs])
        seconds[sampler] = np.array([_padded(np.nancumsum(run["seconds"]), length) for run in runs])
    final = {s: np.nan_to_num(cost[s][:, -1], nan=np.finfo(float).max / 4) for s in samplers}
    ranks = stats.rankdata(np.array(list(final.values())), axis=0).mean(axis=1)

    rivals = [s for s in samplers if s != REFERENCE] if REFERENCE in samplers else []
    enough = bool(rivals) and len(lengths) >= statistics.repeats_needed(len(rivals))
    tests = {s: statistics.paired_p(final[s], final[REFERENCE]) for s in rivals if enough}
    p_values = statistics.holm(tests)
    rows: list[dict[str, Any]] = []
    for sampler, rank in zip(samplers, ranks, strict=True):
        values = pd.Series(sign * cost[sampler][:, -1])
        row: dict[str, Any] = {
            "sampler": sampler,
            "rank": float(rank),
            "median": float(values.median()),
        }
        row |= {
            "low": float(values.quantile(0.25)),
            "high": float(values.quantile(0.75)),
            "p": p_values.get(sampler),
        }
        row["seconds"] = float(np.median(seconds[sampler][:, -1]))
        if rivals:
            reached = cost[sampler] <= final[REFERENCE][:, None]
            needed = np.median(np.where(reached.any(axis=1), reached.argmax(axis=1) + 1, np.inf))
            row["trials_to_tpe"] = float(needed)
            differences = final[sampler] - final[REFERENCE]
            row["wins"] = int(np.sum(differences < 0))
            row["better"] = bool(
                np.sum(np.sign(differences) * stats.rankdata(np.abs(differences))) < 0
            )
        rows.append(
            {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}
        )
    rows.sort(key=lambda row: row["rank"])
    return Comparison(
        best={sampler: sign * values for sampler, values in cost.items()},
        seconds=seconds,
        sign=sign,
        rows=rows,
        verdict=_verdict(rows, len(rivals), len(lengths), length) + aside,
    )


def _padded(values: Any, length: int) -> Any:
    return np.pad(values, (0, length - len(values)), mode="edge")


def _verdict(rows: list[dict[str, Any]], rivals: int, repeats: int, trials: int) -> str:
    if len(rows) == 1:
        return ""
    leaders = [row["sampler"] for row in rows if row["rank"] == rows[0]["rank"]]
    lead = f"After {trials} trials, {listed(leaders)} {'leads' if len(leaders) == 1 else 'lead'}."
    if not rivals:
        return f"{lead} Add tpe to the samplers to test them against it."
    if repeats < (needed := statistics.repeats_needed(rivals)):
        return (
            f"{lead} With {repeats} repeat{'s' * (repeats > 1)} this report cannot tell "
            "whether any "
            f"sampler differs from TPE: that takes at least {needed} (--repeats {needed})."
        )
    different = [row for row in rows if row["p"] is not None and row["p"] < statistics.LEVEL]
    found = [
        f"{listed(names)} {'is' if len(names) == 1 else 'are'} {word} than TPE"
        for word, better in (("better", True), ("worse", False))
        if (names := [row["sampler"] for row in different if row["better"] == better])
    ]
    rest = "; the others cannot be told from it" * (len(different) < rivals)
    outcome = listed(found) + rest if found else "no sampler can be told from TPE"
    return f"{lead} Over {repeats} repeats and at the {statistics.LEVEL:.0%} level, {outcome}."
