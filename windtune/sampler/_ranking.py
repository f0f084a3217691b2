"""One order for trials that ended in different ways, or that have several objectives."""

import numpy as np

from windtune.sampler._space import Array
from windtune.sampler.pareto import pareto_costs

COMPLETE, PRUNED, FAILED, RUNNING, WAITING = range(5)
_WIDEST_MARGIN = 1e300  # so that a finished trial never costs infinity


def costs(status: Array, values: Array, step: Array, violation: Array) -> Array:
    """A cost for each trial: feasible ones come first, then pruned, infeasible and failed ones.

    With one objective, a feasible trial's cost is its value. Pruned trials are ordered by how far
    they came and then by their last value, and infeasible ones by their violation (Deb, 2000).
    """
    feasible = (status == COMPLETE) & (violation == 0)
    cost = np.full(len(status), np.inf)
    own = values[feasible, 0] if values.shape[1] == 1 else pareto_costs(values[feasible])
    cost[feasible] = own
    best, worst = (float(own.min()), float(own.max())) if len(own) else (0.0, 0.0)
    margin = min(worst - best or abs(worst) or 1.0, _WIDEST_MARGIN)
    rest = np.flatnonzero((status < FAILED) & ~feasible)
    order = rest[np.lexsort((values[rest, 0], -step[rest], violation[rest]))]
    cost[order] = worst + margin * np.arange(1, len(order) + 1) / (2 * len(order) + 2)
    cost[status == FAILED] = worst + margin
    return cost
