"""Stochastic fractal search with a particle swarm, after Tarek et al. (2023), algorithm 1."""

from typing import Any

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._space import Array, reflect
from windtune.sampler._turn import Moves, Turn
from windtune.sampler.pso import INERTIA, PSOSampler


def diffuse(best: Array, v: Array, normal: Array, beta: Array, beta_prime: Array) -> Array:
    gaussian = np.abs(best) + np.abs(v - best) * normal  # mean |P|, deviation |V - P|
    return gaussian + (beta * best - beta_prime * v)  # (9)


def _random_diffusion(best: Array, v: Array, rng: np.random.Generator, count: int) -> Array:
    return diffuse(best, v, rng.normal(size=(count, len(best))), *rng.random((2, count, 1)))


class SFSPSOSampler(PSOSampler):
    """Stochastic fractal search combined with a particle swarm, as in Tarek et al. (2023).

    Particles move as in PSO (equations 7 and 8), and diffuse around the best point. By default,
    these two kinds of step take alternate generations.

    Args:
        as_published: Use the paper's algorithm 1. Velocities then start at random, and in each
            generation a particle takes both kinds of step before it is evaluated. Equation 9 is
            measured from zero instead of from the best point, which favours small values.
        **options: The arguments of `PSOSampler`, such as ``n_trials`` and ``seed``. The paper
            gives no values for the coefficients, and has no mutation.

    Raises:
        InputError: An argument is out of its range.

    >>> import optuna
    >>> study = optuna.create_study(sampler=SFSPSOSampler(n_trials=60, seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, n_trials=60)
    >>> round(study.best_params["x"])
    2
    """

    _name = "sfs-pso"
    _published_population = None

    def __init__(self, *, as_published: bool = False, **options: Any) -> None:
        defaults: dict[str, Any] = {"inertia": INERTIA, "mutation": 0.0}
        super().__init__(as_published=as_published, **(defaults | options))

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        if self._as_published:
            flown = super()._moves(past, turn, rng, count)
            origin = past.space.origin
            best = self._swarm_best(past, turn) - origin
            v = np.clip(flown.x, 0, 1) - origin
            x = origin + _random_diffusion(best, v, rng, count)
            return Moves(x=x, velocity=flown.velocity, role=f"diffused {flown.role}")
        if turn.generation % 2:
            return super()._moves(past, turn, rng, count)
        p = self._particle(past, turn, rng)
        walk = _random_diffusion(np.zeros(len(p.x)), p.x - past.best, rng, count)
        x = past.best + walk / 2  # at its full length, the swarm could not close in
        return Moves(x=reflect(x), velocity=np.tile(p.velocity, (count, 1)), role="diffusion")
