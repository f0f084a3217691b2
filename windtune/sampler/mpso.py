"""The modified particle swarm of Sun, Wang and Yang (2022), equations 3 to 6."""

import math
from collections.abc import Sequence

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._options import check_pair
from windtune.sampler._turn import Moves, Turn
from windtune.sampler.pso import Coefficients, SwarmSampler, mutated


def arctan_schedule(start: float, end: float, progress: float) -> float:
    return start + (end - start) * (4 / math.pi) * math.atan(progress)  # (3), (4), (5)


def mutation_probability(start: float, end: float, progress: float) -> float:
    return start + (end - start) * progress  # (6): 0.3 + 0.5 t / t_max


class MPSOSampler(SwarmSampler):
    """The modified particle swarm of Sun, Wang and Yang (2022).

    Its coefficients change over the budget, so that the swarm first explores and then converges,
    while mutations become more likely. Each coefficient is given as a pair: its value at the start
    of the budget, and at the end. The defaults are the paper's.

    Args:
        n_trials: The study's planned budget, which sets the schedules and the default sizes.
        seed: The random seed. Use the same one in every worker.
        guided: Draw each move many times, and let a Gaussian process choose among the draws.
        population_size: The number of particles. By default it is about 0.7 times the square root
            of ``n_trials``.
        inertia: The share of its velocity that a particle keeps, omega.
        cognitive: The pull towards the particle's own best point, c1.
        social: The pull towards the swarm's best point, c2.
        mutation: The probability p that one of a particle's coordinates is redrawn.
        max_velocity: The longest move, as a fraction of each range.
        as_published: Use 5 particles, unless you give another number. Velocities then start at
            random, and the swarm's best point changes only between generations.

    Raises:
        InputError: An argument is out of its range.

    >>> import optuna
    >>> study = optuna.create_study(sampler=MPSOSampler(n_trials=60, seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, n_trials=60)
    >>> round(study.best_params["x"])
    2
    """

    _name = "mpso"

    def __init__(
        self,
        *,
        n_trials: int = 100,
        seed: int | None = None,
        guided: bool = False,
        population_size: int | None = None,
        inertia: Sequence[float] = (0.9, 0.2),
        cognitive: Sequence[float] = (2.0, 0.5),
        social: Sequence[float] = (0.5, 2.0),
        mutation: Sequence[float] = (0.3, 0.8),
        max_velocity: float = 0.5,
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
        schedules = {"inertia": inertia, "cognitive": cognitive, "social": social}
        self._schedules = [check_pair(name, pair) for name, pair in schedules.items()]
        self._mutation = check_pair("mutation", mutation, 1)

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        k = Coefficients(*(arctan_schedule(*ends, turn.progress) for ends in self._schedules))
        probability = mutation_probability(*self._mutation, turn.progress)
        return mutated(self._fly(past, turn, k, rng, count), probability, rng)
