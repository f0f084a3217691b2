"""Stochastic fractal search with a particle swarm, after Tarek et al. (2023), algorithm 1."""

from typing import Any

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._space import Array, reflect
from windtune.sampler.base import Moves, Turn
from windtune.sampler.pso import PSOSampler, particle


def diffuse(best: Array, v: Array, normal: Array, beta: Array, beta_prime: Array) -> Array:
    gaussian = np.abs(best) + np.abs(v - best) * normal  # mean |P|, deviation |V - P|
    return gaussian + (beta * best - beta_prime * v)  # (9)


class SFSPSOSampler(PSOSampler):
    """Each particle in turn flies as in PSO (equations 7 and 8), then diffuses around the best.

    Args:
        as_published: Measure equation 9 from zero, as the paper does, which draws the search to
            small values. By default it is measured from the best point.
        options: Those of `PSOSampler`.
    """

    _name = "sfs-pso"

    def __init__(self, *, as_published: bool = False, **options: Any) -> None:
        super().__init__(**options)
        self._as_published = as_published

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        if turn.generation % 2:
            return super()._moves(past, turn, rng, count)
        p = particle(past, turn, rng)
        origin = past.space.origin if self._as_published else past.best
        normal, betas = rng.normal(size=(count, len(p.x))), rng.random((2, count, 1))
        # Measured from the best point, the walk is halved so that the swarm can close in.
        reach = 1.0 if self._as_published else 0.5
        x = origin + reach * diffuse(past.best - origin, p.x - origin, normal, *betas)
        return Moves(x=reflect(x), velocity=np.tile(p.velocity, (count, 1)), role="diffusion")
