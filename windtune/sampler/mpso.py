"""The modified particle swarm of Sun, Wang and Yang (2022), equations 3 to 6."""

import math
from collections.abc import Sequence

import numpy as np

from windtune.errors import InputError
from windtune.sampler._history import History
from windtune.sampler.base import Moves, Turn, check
from windtune.sampler.pso import Coefficients, SwarmSampler, mutated


def arctan_schedule(start: float, end: float, progress: float) -> float:
    return start + (end - start) * (4 / math.pi) * math.atan(progress)  # (3), (4), (5)


def mutation_probability(start: float, end: float, progress: float) -> float:
    return start + (end - start) * progress  # (6): 0.3 + 0.5 t / t_max


def _ends(name: str, pair: Sequence[float], high: float = math.inf) -> tuple[float, float]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"{name} must be a pair of its first and last value, not {pair!r}.")
    return check(name, pair[0], 0, high), check(name, pair[1], 0, high)


class MPSOSampler(SwarmSampler):
    """A swarm that turns from exploring to converging, with a rising chance of mutation.

    Args:
        population_size: By default about 0.7 times the root of the budget. The paper has 5.
        inertia, cognitive, social, mutation: omega, c1, c2 and p, each at the start and at the
            end of the budget. The defaults are the paper's.
        max_velocity: The longest move, as a share of each range.
        as_published: 5 particles unless given. Velocities start at random, and the swarm's best
            point changes only between generations.

    >>> import optuna
    >>> study = optuna.create_study(sampler=MPSOSampler(n_trials=100, seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, n_trials=100)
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
        self._schedules = [_ends(name, pair) for name, pair in schedules.items()]
        self._mutation = _ends("mutation", mutation, 1)

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        k = Coefficients(*(arctan_schedule(*ends, turn.progress) for ends in self._schedules))
        probability = mutation_probability(*self._mutation, turn.progress)
        return mutated(self._fly(past, turn, k, rng, count), probability, rng)
