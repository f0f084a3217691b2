"""Guided search: a surrogate ranks many moves, so that only the most promising is trained."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from windtune.sampler._gp import K, GaussianProcess, log_expected_improvement
from windtune.sampler._history import History
from windtune.sampler._space import Array, Space


def _warp(cost: Array) -> Array:
    if K["warp"] == 0:
        y = special.ndtri((stats.rankdata(cost) - 0.5) / len(cost))
    elif K["warp"] == 1:
        gaps = cost - cost.min()
        y = np.log(gaps + np.quantile(gaps[gaps > 0], K["q"])) if gaps.any() else gaps
    elif K["warp"] == 2:
        y = stats.rankdata(cost)
    elif K["warp"] == 3:
        gaps = cost - cost.min()
        y = gaps / (gaps + np.quantile(gaps[gaps > 0], K["q"])) if gaps.any() else gaps
    return (y - y.mean()) / (y.std() or 1.0) - K["mean"]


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
    space, ranked = past.space, past.ranked()
    rows = ranked
    if len(rows) > K["cap"]:
        near = np.argsort(((past.x[rows] - past.best) ** 2).sum(axis=1), kind="stable")
        rows = rows[near[: K["cap"]]]
    x = space.snap(past.x[rows])
    y = _warp(past.cost[rows])
    model = GaussianProcess(x, y, space.categorical)
    believed = model.predict(x)[0]
    leaders = x[np.argsort(believed)[: K["top"]]]
    running = space.snap(past.x[~past.finished][-64:])
    best = believed.min() if K["inc"] else y.min()
    if len(running):
        best = min(best, model.predict(running)[0].min())
        model.expect(running)

    def promise(points: Array) -> Array:
        m, s = model.predict(space.snap(points))
        return log_expected_improvement(m, s * K["beta"], best - K["xi"])

    offers = np.vstack([moves, held(_variations(space, leaders, rng, 300))])
    scores = promise(offers)
    for _ in range(K["rounds"]):
        more = held(_variations(space, offers[np.argsort(-scores)[:5]], rng, 120))
        offers, scores = np.vstack([offers, more]), np.concatenate([scores, promise(more)])
    return offers, np.argsort(-scores, kind="stable")
