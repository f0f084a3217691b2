"""Particle swarm optimisation, as Sun, Wang and Yang (2022) give it in equations 1 and 2."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._options import check
from windtune.sampler._outcome import FAILED
from windtune.sampler._space import Array
from windtune.sampler._turn import Moves, Turn
from windtune.sampler.base import MetaheuristicSampler

INERTIA = 0.6  # at the paper's, a swarm does not settle in 100 trials
# Sun et al., table 2
_PUBLISHED_POPULATION = 5
_PUBLISHED_INERTIA = 0.9
_PUBLISHED_MUTATION = 0.5


class Particle(NamedTuple):
    x: Array
    velocity: Array
    best: Array


class Coefficients(NamedTuple):
    inertia: float
    cognitive: float
    social: float


def new_velocity(p: Particle, swarm_best: Array, k: Coefficients, r1: Array, r2: Array) -> Array:
    own = k.cognitive * r1 * (p.best - p.x)
    shared = k.social * r2 * (swarm_best - p.x)
    return k.inertia * p.velocity + own + shared  # (1)


def mutated(moves: Moves, probability: float, rng: np.random.Generator) -> Moves:
    """The paper does not say what a mutation is. Here it draws one coordinate anew."""
    if not probability or rng.random() >= probability:
        return moves
    count, size = moves.x.shape
    moves.x[np.arange(count), rng.integers(size, size=count)] = rng.random(count)
    return Moves(x=moves.x, velocity=moves.velocity, role="mutated particle")


class SwarmSampler(MetaheuristicSampler):
    """What the three swarms share: one trial for each particle in each generation."""

    _published_population: ClassVar[int | None] = _PUBLISHED_POPULATION

    def __init__(self, *, max_velocity: float, as_published: bool, **options: Any) -> None:
        super().__init__(as_published=as_published, **options)
        if as_published and self._population_size is None:
            self._population_size = self._published_population
        self._max_velocity = check("max_velocity", max_velocity, 1e-9)

    def _swarm_best(self, past: History, turn: Turn) -> Array:
        """The papers update it between generations. By default a result counts at once."""
        earlier = (past.status < FAILED) & (turn.generations(past.turn) < turn.generation)
        if self._as_published and earlier.any():
            return past.x[past.ranked(earlier)[0]]
        return past.best

    def _particle(self, past: History, turn: Turn, rng: np.random.Generator) -> Particle:
        """The particle whose turn it is. It flies on from its last point, scored yet or not."""
        own = past.turn % turn.later == turn.slot
        size = len(past.space)
        if not own.any():
            return Particle(rng.random(size), np.zeros(size), past.best)
        last = np.flatnonzero(own)[-1]
        scored = past.ranked(own & (past.status < FAILED))
        velocity = past.vector(last, "velocity")
        if self._as_published and "velocity" not in past.records[last]:
            velocity = rng.uniform(-self._max_velocity, self._max_velocity, size)
        return Particle(past.x[last], velocity, past.x[scored[0]] if len(scored) else past.best)

    def _fly(
        self, past: History, turn: Turn, k: Coefficients, rng: np.random.Generator, count: int
    ) -> Moves:
        p = self._particle(past, turn, rng)
        r1, r2 = rng.random((2, count, len(p.x)))
        velocity = new_velocity(p, self._swarm_best(past, turn), k, r1, r2)
        velocity = np.clip(velocity, -self._max_velocity, self._max_velocity)
        x = p.x + velocity  # (2), with lambda = 1
        outside = (x < 0) | (x > 1)  # a wall stops the particle and sends it back at half its speed
        return Moves(x=x, velocity=np.where(outside, -velocity / 2, velocity), role="particle")


class PSOSampler(SwarmSampler):
    """Particle swarm optimisation, as in Sun, Wang and Yang (2022).

    Each particle is pulled towards its own best point, and towards the best point of the swarm.

    Args:
        n_trials: The study's planned budget, which sets the schedules and the default sizes.
        seed: The random seed. Use the same one in every worker.
        guided: Draw each move many times, and let a Gaussian process choose among the draws.
        population_size: The number of particles. By default it is about 0.7 times the square root
            of ``n_trials``.
        inertia: The share of its velocity that a particle keeps, omega. The default is 0.6.
        cognitive: The pull towards the particle's own best point, c1.
        social: The pull towards the swarm's best point, c2.
        max_velocity: The longest move, as a fraction of each range.
        mutation: The probability p that one of a particle's coordinates is redrawn. The default
            is 0.
        as_published: Use the paper's table 2: 5 particles, an inertia of 0.9 and a mutation
            probability of 0.5, unless you give others. Velocities then start at random, and the
            swarm's best point changes only between generations.

    Raises:
        InputError: An argument is out of its range.

    >>> import optuna
    >>> study = optuna.create_study(sampler=PSOSampler(n_trials=60, seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, n_trials=60)
    >>> round(study.best_params["x"])
    2
    """

    _name = "pso"

    def __init__(
        self,
        *,
        n_trials: int = 100,
        seed: int | None = None,
        guided: bool = False,
        population_size: int | None = None,
        inertia: float | None = None,
        cognitive: float = 1.5,
        social: float = 1.5,
        max_velocity: float = 0.5,
        mutation: float | None = None,
        as_published: bool = False,
    ) -> None:
        super().__init__(
            n_trials=n_trials,
            seed=seed,
            guided=guided,
            population_size=population_size,
            max_velocity=max_velocity,
            as_published=as_published,
        )
        if inertia is None:
            inertia = _PUBLISHED_INERTIA if as_published else INERTIA
        if mutation is None:
            mutation = _PUBLISHED_MUTATION if as_published else 0.0
        self._mutation = check("mutation", mutation, 0, 1)
        self._coefficients = Coefficients(
            check("inertia", inertia, 0),
            check("cognitive", cognitive, 0),
            check("social", social, 0),
        )

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        return mutated(self._fly(past, turn, self._coefficients, rng, count), self._mutation, rng)
