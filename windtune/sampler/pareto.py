"""Ranks points that have several objectives: a row for each point, and lower is better."""

import numpy as np

from windtune.sampler._space import Array


def pareto_front(values: Array) -> Array:
    """The rows that no other row beats: none is as low in every column and lower in one."""
    rows = np.lexsort(values.T[::-1])
    front = []
    while len(rows):
        first = rows[0]
        rows = rows[1:]
        front.append(first)
        rest = values[rows]
        rows = rows[(rest < values[first]).any(axis=1) | (rest == values[first]).all(axis=1)]
    return np.array(front, int)


def pareto_costs(values: Array) -> Array:
    """NSGA-II's order (Deb et al., 2002): a row's front, plus up to a half for being crowded."""
    cost = np.zeros(len(values))
    rows = np.arange(len(values))
    depth = 0
    while len(rows):
        front = rows[pareto_front(values[rows])]
        cost[front] = depth + 0.5 / (1 + _crowding_distances(values[front]))
        rows = np.setdiff1d(rows, front, assume_unique=True)
        depth += 1
    return cost


def _crowding_distances(front: Array) -> Array:
    distances = np.zeros(len(front))
    for column in front.T:
        order = np.argsort(column, kind="stable")
        distances[order[1:-1]] += (column[order[2:]] - column[order[:-2]]) / (np.ptp(column) or 1)
        distances[order[[0, -1]]] = np.inf
    return distances
