"""Guided search: a surrogate ranks many moves, so that only the most promising is trained."""

from collections.abc import Callable

import numpy as np

from windtune.sampler._gp import GaussianProcess, log_expected_improvement
from windtune.sampler._history import History
from windtune.sampler._space import Array, Space

_MOST_TRIALS = 80  # those nearest to the best, which bounds the time of a proposal
_MOST_IN_FLIGHT = 64
_LEADERS = 5
_PESSIMISM = 0.5


def _warp(cost: Array) -> Array:
    """Costs on a log scale that starts a little below the best.

    That tames a few terrible values, as ranks would, but keeps the shape of the valley and keeps
    noise among near-ties small. The shift makes unexplored places look worse than the average.
    """
    gaps = cost / 2 - cost.min() / 2
    y = np.log(gaps + np.quantile(gaps[gaps > 0], 0.35)) if gaps.any() else gaps
    return (y - y.mean()) / (y.std() or 1.0) - _PESSIMISM


def _variations(space: Space, centres: Array, rng: np.random.Generator, count: int) -> Array:
    """Steps of all lengths from ``centres``, each along some of the axes."""
    shape = count, len(space)
    length = np.exp(rng.uniform(np.log(0.003), np.log(0.5), (count, 1)))
    length = np.where(space.discrete, np.maximum(length, 0.2 * rng.random(shape)), length)
    moved = rng.random(shape) < rng.uniform(1 / shape[1], 1, (count, 1))
    delta = moved * length * rng.normal(size=shape)
    return space.shift(centres[rng.integers(len(centres), size=count)], delta, rng)


def rank_moves(
    past: History, moves: Array, held: Callable[[Array], Array], rng: np.random.Generator
) -> tuple[Array, Array]:
    """``moves`` followed by refinements of the best, and the order in which to prefer them."""
    space, rows = past.space, past.ranked()
    if len(rows) > _MOST_TRIALS:
        near = np.argsort(((past.x[rows] - past.best) ** 2).sum(axis=1), kind="stable")
        rows = rows[near[:_MOST_TRIALS]]
    x = space.snap(past.x[rows])
    model = GaussianProcess(x, _warp(past.cost[rows]), space.categorical)
    believed = model.predict(x)[0]
    leaders = x[np.argsort(believed)[:_LEADERS]]
    running = space.snap(past.x[~past.finished][-_MOST_IN_FLIGHT:])
    best = believed.min()  # not the lowest value seen, which may be luck
    if len(running):
        best = min(best, model.predict(running)[0].min())
        model.expect(running)

    def promise(points: Array) -> Array:
        return log_expected_improvement(*model.predict(space.snap(points)), best)

    offers = np.vstack([moves, held(_variations(space, leaders, rng, 300))])
    scores = promise(offers)
    for _ in range(2):
        more = held(_variations(space, offers[np.argsort(-scores)[:_LEADERS]], rng, 120))
        offers, scores = np.vstack([offers, more]), np.concatenate([scores, promise(more)])
    return offers, np.argsort(-scores, kind="stable")
