"""What the surrogate is fitted to: one number for each trial, however it ended."""

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._outcome import COMPLETE, PRUNED
from windtune.sampler._space import Array

_LOG_OFFSET = 0.35  # the quantile of the gaps to the best, below which the scale is nearly linear
_HEADROOM = 4  # values are divided by it, so that no gap between two of them overflows
_SUM_WEIGHT = 0.05  # ParEGO's: of two points that tie in their worst objective, the better wins


def targets(past: History, rows: Array, rng: np.random.Generator) -> Array:
    """For the finished trials in ``rows``, values with mean 0 and deviation 1; lower is better.

    An infeasible trial keeps its value, since the constraints have models of their own. Several
    objectives are weighed anew for each trial, as in ParEGO (Knowles, 2006).
    """
    if not (past.status[rows] == COMPLETE).any():
        return _standardised(past.cost[rows])
    values = final_values(past, rows) / _HEADROOM
    columns = np.array([_warped(column) for column in values.T])
    if len(columns) == 1:
        return _standardised(columns[0])
    weighted = rng.dirichlet(np.ones(len(columns)))[:, None] * columns
    return _standardised(weighted.max(axis=0) + _SUM_WEIGHT * weighted.sum(axis=0))


def final_values(past: History, rows: Array) -> Array:
    """The values of the finished trials in ``rows``, of which at least one is complete.

    A pruned trial's value is read from its curve. Without one, it is worse than any other.
    """
    values = past.values[rows] / _HEADROOM
    status = past.status[rows]
    complete = values[status == COMPLETE]
    margin = np.ptp(complete, axis=0)
    margin = np.where(margin > 0, margin, np.maximum(np.abs(complete[0]), 1.0))
    values[status != COMPLETE] = complete.max(axis=0) + margin / 2
    peers = [past.outcomes[row].curve for row in rows[status == COMPLETE]]
    for place in np.flatnonzero(status == PRUNED):
        curve = past.outcomes[rows[place]].curve
        step = max(curve, default=-1)
        peers_then = np.array([peer.get(step, np.nan) for peer in peers]) / _HEADROOM
        still_to_come = complete[:, 0] - peers_then
        if np.isfinite(still_to_come).any():
            guess = curve[step] / _HEADROOM + np.median(still_to_come[np.isfinite(still_to_come)])
            values[place] = np.median(complete, axis=0)  # the pruner judged it no better than that
            values[place, 0] = max(guess, values[place, 0])
    largest = np.finfo(float).max / _HEADROOM
    return _HEADROOM * np.clip(values, -largest, largest)


def _warped(values: Array) -> Array:
    """From 0 to 1, on a log scale that starts a little below the best.

    That tames a few terrible values, as ranks would, but keeps the shape of the valley and keeps
    noise among near-ties small.
    """
    gaps = values - values.min()
    if not gaps.any():
        return gaps
    logs = np.log(gaps + np.quantile(gaps[gaps > 0], _LOG_OFFSET))
    return (logs - logs.min()) / np.ptp(logs)


def _standardised(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1.0)
