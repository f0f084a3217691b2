"""Particle swarm optimisation, as Sun, Wang and Yang (2022) give it in equations 1 and 2."""

from typing import NamedTuple

import numpy as np

from windtune.sampler._history import FAILED, History
from windtune.sampler._space import Array
from windtune.sampler.base import MetaheuristicSampler, Moves, Turn, check, default_population


class Particle(NamedTuple):
    x: Array
    velocity: Array
    best: Array


class Coefficients(NamedTuple):
    inertia: float
    cognitive: float
    social: float


def new_velocity(p: Particle, swarm_best: Array, k: Coefficients, r1: Array, r2: Array) -> Array:
    own, shared = k.cognitive * r1 * (p.best - p.x), k.social * r2 * (swarm_best - p.x)
    return k.inertia * p.velocity + own + shared  # (1)


def particle(past: History, turn: Turn, rng: np.random.Generator) -> Particle:
    """The particle whose turn it is. It flies on from its last point, scored yet or not."""
    own = past.turn % turn.later == turn.slot
    if not own.any():
        return Particle(rng.random(len(past.space)), np.zeros(len(past.space)), past.best)
    last, scored = np.flatnonzero(own)[-1], past.ranked(own & (past.status < FAILED))
    best = past.x[scored[0]] if len(scored) else past.best
    return Particle(past.x[last], past.vector(last, "velocity"), best)


def fly(
    p: Particle, past: History, k: Coefficients, limit: float, rng: np.random.Generator, count: int
) -> Moves:
    r1, r2 = rng.random((2, count, len(p.x)))
    velocity = np.clip(new_velocity(p, past.best, k, r1, r2), -limit, limit)
    x = p.x + velocity  # (2), with lambda = 1
    outside = (x < 0) | (x > 1)  # a wall stops the particle and sends it back at half its speed
    return Moves(x=x, velocity=np.where(outside, -velocity / 2, velocity), role="particle")


class SwarmSampler(MetaheuristicSampler):
    """What the three swarms share: one trial for each particle in each generation."""

    def __init__(
        self,
        *,
        n_trials: int,
        seed: int | None,
        guided: bool,
        population_size: int | None,
        max_velocity: float,
    ) -> None:
        super().__init__(n_trials=n_trials, seed=seed, guided=guided)
        self._population_size = check("population_size", population_size, 2, whole=True)
        self._max_velocity = check("max_velocity", max_velocity, 1e-9)

    def _sizes(self, budget: int) -> tuple[int, int]:
        size = self._population_size or default_population(budget)
        return size, size


class PSOSampler(SwarmSampler):
    """A swarm whose particles are drawn to their own best point and to the swarm's.

    Args:
        population_size: By default about 0.7 times the root of the budget.
        inertia, cognitive, social: omega, c1 and c2. The paper has 0.9, 1.5 and 1.5.
        max_velocity: The longest move, as a share of each range.
    """

    _name = "pso"

    def __init__(
        self,
        *,
        n_trials: int = 100,
        seed: int | None = None,
        guided: bool = False,
        population_size: int | None = None,
        inertia: float = 0.6,
        cognitive: float = 1.5,
        social: float = 1.5,
        max_velocity: float = 0.5,
    ) -> None:
        super().__init__(
            n_trials=n_trials,
            seed=seed,
            guided=guided,
            population_size=population_size,
            max_velocity=max_velocity,
        )
        self._coefficients = Coefficients(
            check("inertia", inertia, 0),
            check("cognitive", cognitive, 0),
            check("social", social, 0),
        )

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        flier = particle(past, turn, rng)
        return fly(flier, past, self._coefficients, self._max_velocity, rng, count)
