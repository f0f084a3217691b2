"""The genetic search of Du (2019): keep the best two, breed the rest from them."""

from collections.abc import Sequence

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._options import check, check_size
from windtune.sampler._outcome import FAILED
from windtune.sampler._space import Array, reflect
from windtune.sampler._turn import Moves, Turn
from windtune.sampler.base import MetaheuristicSampler, default_population, shrinking

_PUBLISHED_POPULATION = 10
_PUBLISHED_STEP = 0.1  # Du says only that mutations are small, and has no schedule


def uniform_crossover(mother: Array, father: Array, uniform: Array) -> Array:
    return np.where(uniform < 0.5, mother, father)


class GeneticSampler(MetaheuristicSampler):
    """A genetic algorithm, as in Du (2019).

    Each generation is bred from the best earlier trials, by crossover and small mutations. With
    several objectives, the parents are chosen by non-dominated sorting, as in NSGA-II.

    Args:
        n_trials: The study's planned budget, which sets the schedules and the default sizes.
        seed: The random seed. Use the same one in every worker.
        guided: Draw each move many times, and let a Gaussian process choose among the draws.
        population_size: The number of parents and children together. Du has 10.
        n_parents: How many members survive into the next generation, without being evaluated
            again. With several objectives, at least ``population_size`` survive, so that they can
            span the Pareto front.
        mutation_rate: The probability that a gene mutates. By default 2 of a child's genes mutate
            on average, and at most half of them. At least one does, unless ``as_published``.
        mutation_step: A mutation's standard deviation, as a fraction of the range. By default it
            shrinks from 0.35 to 0.04 over the budget.
        as_published: Use Du's search: a population of 10, a fixed mutation step of 0.1, no forced
            mutation, and clipping at the bounds. The arguments above override these values.
        also_minimize: User attributes, such as ``seconds``, to minimise as further objectives.

    Raises:
        InputError: An argument is out of its range.

    >>> import optuna
    >>> study = optuna.create_study(sampler=GeneticSampler(n_trials=60, seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, n_trials=60)
    >>> round(study.best_params["x"])
    2
    """

    _name = "ga"
    _several_objectives = True

    def __init__(
        self,
        *,
        n_trials: int = 100,
        seed: int | None = None,
        guided: bool = False,
        population_size: int | None = None,
        n_parents: int = 2,
        mutation_rate: float | None = None,
        mutation_step: float | None = None,
        as_published: bool = False,
        also_minimize: Sequence[str] = (),
    ) -> None:
        super().__init__(
            n_trials=n_trials,
            seed=seed,
            guided=guided,
            as_published=as_published,
            also_minimize=also_minimize,
        )
        if as_published:
            population_size = _PUBLISHED_POPULATION if population_size is None else population_size
            mutation_step = _PUBLISHED_STEP if mutation_step is None else mutation_step
        self._n_parents = check_size("n_parents", n_parents, 2)
        self._population_size = check_size("population_size", population_size, n_parents + 1)
        self._mutation_rate = check("mutation_rate", mutation_rate, 0, 1)
        self._mutation_step = check("mutation_step", mutation_step, 1e-9, 10)

    def generation_sizes(self, n_trials: int) -> tuple[int, int]:
        size = self._population_size or max(default_population(n_trials), self._n_parents + 3)
        return size, size - self._n_parents

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        usable = past.status < FAILED
        elders = usable & (turn.generations(past.turn) < turn.generation)
        survivors = self._n_parents if past.values.shape[1] == 1 else turn.first
        parents = past.ranked(elders if elders.any() else usable)[:survivors]
        shape = count, len(past.space)
        couples = rng.permuted(np.tile(parents, (count, 1)), axis=1)
        child = uniform_crossover(past.x[couples[:, 0]], past.x[couples[:, -1]], rng.random(shape))

        rate = min(2 / shape[1], 0.5) if self._mutation_rate is None else self._mutation_rate
        step = self._mutation_step or shrinking(0.35, 0.04, turn.progress)
        draws = rng.random(shape)
        mutates = draws < rate
        if not self._as_published:
            mutates |= draws == draws.min(axis=1, keepdims=True)
        child = past.space.shift(child, mutates * step * rng.normal(size=shape), rng)
        return Moves(
            x=child if self._as_published else reflect(child),
            role="child",
            notes={"parents": past.number[parents].tolist()},
        )
