"""The genetic search of Du (2019): keep the best two, breed the rest from them."""

from collections.abc import Sequence

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._ranking import FAILED
from windtune.sampler._space import Array, reflect
from windtune.sampler.base import (
    MetaheuristicSampler,
    Moves,
    Turn,
    check,
    default_population,
    shrinking,
)

_PUBLISHED_POPULATION = 10
_PUBLISHED_STEP = 0.1  # Du says only that mutations are small, and has no schedule


def uniform_crossover(mother: Array, father: Array, uniform: Array) -> Array:
    return np.where(uniform < 0.5, mother, father)


class GeneticSampler(MetaheuristicSampler):
    """Breeds each generation from the best of those before, by crossover and small mutations.

    With several objectives, the parents are the best by NSGA-II's order.

    Args:
        population_size: Parents and children together. Du has 10.
        n_parents: How many survive. They are not trained again. With several objectives, at least
            as many survive as the population has members, so that they can span the front.
        mutation_rate: The chance that a gene mutates. By default 2 genes in a child do, on
            average, and at most half of them. At least one does, unless ``as_published``.
        mutation_step: A mutation's standard deviation, as a share of the range. By default it
            shrinks from 0.35 to 0.04 over the budget.
        as_published: Du's search: a population of 10, mutations of a fixed 0.1 that no child is
            forced to have, and walls that clip. The arguments above still override these.
        also_minimize: User attributes, such as ``seconds``, to minimise as further objectives.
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
        self._n_parents = check("n_parents", n_parents, 2, whole=True)
        self._population_size = check("population_size", population_size, n_parents + 1, whole=True)
        self._mutation_rate = check("mutation_rate", mutation_rate, 0, 1)
        self._mutation_step = check("mutation_step", mutation_step, 1e-9, 10)

    def _sizes(self, budget: int) -> tuple[int, int]:
        size = self._population_size or max(default_population(budget), self._n_parents + 3)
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
