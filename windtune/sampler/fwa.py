"""The fireworks algorithm of Shao et al. (2021), with the details of Tan and Zhu (2010)."""

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._options import check, check_pair, check_size
from windtune.sampler._outcome import FAILED
from windtune.sampler._space import Array, reflect
from windtune.sampler._turn import Moves, Turn
from windtune.sampler.base import MetaheuristicSampler, default_population, shrinking

_EPSILON = np.finfo(float).eps


def spark_counts(cost: Array, m: int, a: float, b: float) -> Array:
    lead = cost.max() - cost
    counts = m * (lead + _EPSILON) / (lead.sum() + _EPSILON)  # (8)
    return np.round(np.clip(counts, a * m, b * m))  # Tan and Zhu's bounds


def amplitudes(cost: Array, largest: float) -> Array:
    lag = cost - cost.min()
    return largest * (lag + _EPSILON) / (lag.sum() + _EPSILON)  # (9)


def amplitude_floor(progress: float) -> float:
    """Equation 9 gives the best firework no amplitude, so that its sparks would repeat it."""
    return shrinking(0.45, 0.04, progress)


def gaussian_spark(x: Array, g: Array, chosen: Array) -> Array:
    return np.where(chosen, x * g, x)  # (10), with g ~ N(1, 1)


def selection_probabilities(x: Array) -> Array:
    distances = np.linalg.norm(x[:, None] - x, axis=2).sum(axis=1) + _EPSILON
    return distances / distances.sum()  # (11)


class FireworksSampler(MetaheuristicSampler):
    """The fireworks algorithm, as in Shao et al. (2021).

    Each firework is a point that scatters new points, its sparks. Good fireworks scatter many
    sparks nearby, and poor ones scatter a few far away.

    Args:
        n_trials: The study's planned budget, which sets the schedules and the default sizes.
        seed: The random seed. Use the same one in every worker.
        guided: Draw each move many times, and let a Gaussian process choose among the draws.
        population_size: The number of fireworks, N. The paper has 5.
        n_sparks: The explosion sparks in each generation, m. The paper has 20.
        n_gaussian_sparks: The Gaussian sparks in each generation, m-hat. The paper has 5.
        amplitude: The largest explosion amplitude, A-hat, as a fraction of each range.
        spark_bounds: The smallest and largest fraction of the sparks for one firework, a and b.
        as_published: Use the paper's operators, and its counts unless you give others. The best
            firework's sparks then repeat it. By default the amplitude has a minimum, each
            coordinate moves independently, Gaussian sparks scale the distance from the best point
            instead of from zero, and points reflect off the bounds.

    Raises:
        InputError: An argument is out of its range.

    >>> import optuna
    >>> study = optuna.create_study(sampler=FireworksSampler(n_trials=60, seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, n_trials=60)
    >>> round(study.best_params["x"])
    2
    """

    _name = "fwa"

    def __init__(
        self,
        *,
        n_trials: int = 100,
        seed: int | None = None,
        guided: bool = False,
        population_size: int | None = None,
        n_sparks: int | None = None,
        n_gaussian_sparks: int | None = None,
        amplitude: float = 0.6,
        spark_bounds: tuple[float, float] = (0.04, 0.8),
        as_published: bool = False,
    ) -> None:
        super().__init__(n_trials=n_trials, seed=seed, guided=guided, as_published=as_published)
        if as_published:
            population_size = 5 if population_size is None else population_size
            n_sparks = 20 if n_sparks is None else n_sparks
            n_gaussian_sparks = 5 if n_gaussian_sparks is None else n_gaussian_sparks
        self._population_size = check_size("population_size", population_size, 2)
        self._n_sparks = check_size("n_sparks", n_sparks, 1)
        self._n_gaussian = check_size("n_gaussian_sparks", n_gaussian_sparks, 0)
        self._amplitude = check("amplitude", amplitude, 1e-9)
        self._a, b = check_pair("spark_bounds", spark_bounds, 1)
        self._b = check("spark_bounds", b, self._a, 1)

    def generation_sizes(self, n_trials: int) -> tuple[int, int]:
        size = default_population(n_trials)
        sparks = self._n_sparks or max(size * 2 // 3, 3)
        return self._population_size or size, sparks + self._gaussian_sparks(n_trials)

    def _gaussian_sparks(self, budget: int) -> int:
        if self._n_gaussian is None:
            return max(default_population(budget) // 5, 1)
        return self._n_gaussian

    def _fireworks(self, past: History, turn: Turn) -> Array:
        """This generation's fireworks: the best point, and others by distance roulette."""
        generations = turn.generations(past.turn)
        usable = past.status < FAILED

        def fireworks_of(generation: int) -> Array:
            rows = np.flatnonzero(generations == generation)
            numbers = (past.records[row].get("fireworks") for row in rows)
            return usable & np.isin(past.number, next(filter(None, numbers), []))

        if (chosen := fireworks_of(turn.generation)).any():
            return past.ranked(chosen)
        # Slow trials are not waited for: the latest results stand in for the last generation.
        pool = fireworks_of(turn.generation - 1)
        last_size = turn.first if turn.generation == 1 else turn.later
        pool[np.flatnonzero(usable)[-last_size:]] = True
        pool[np.argmin(past.cost)] = True
        rows = past.ranked(pool)
        size = min(self._population_size or min(max(turn.first // 2, 2), 5), len(rows))
        if size == 1:
            return rows
        odds = selection_probabilities(past.x[rows])[1:]
        rng = self._rng(2, turn.generation)
        others = rng.choice(rows[1:], size - 1, replace=False, p=odds / odds.sum())
        return past.ranked(np.isin(np.arange(len(pool)), [rows[0], *others]))

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        rows = self._fireworks(past, turn)
        space = past.space
        m = turn.later - self._gaussian_sparks(turn.budget)
        # Each spark moves a random number of its coordinates, and at least one.
        draws = rng.random((count, len(space)))
        chosen = (draws < rng.random((count, 1))) | (draws == draws.min(axis=1, keepdims=True))
        if turn.slot < m:
            # A generation has m turns for sparks, which are shared in proportion to the counts.
            counts = spark_counts(past.cost[rows], m, self._a, self._b) + _EPSILON
            which = np.searchsorted(np.cumsum(counts) / counts.sum(), (turn.slot + 0.5) / m)
            reach = amplitudes(past.cost[rows], self._amplitude)[which]
            if self._as_published:
                x = past.x[rows[which]] + chosen * reach * rng.uniform(-1, 1, (count, 1))
            else:
                reach = max(reach, amplitude_floor(turn.progress))
                delta = chosen * reach * rng.uniform(-1, 1, chosen.shape)
                x = space.shift(past.x[rows[which]], delta, rng)
            role = "spark"
        else:
            origin = space.origin if self._as_published else past.best
            sources = rows if self._as_published or len(rows) == 1 else rows[1:]
            start = past.x[rng.choice(sources, count)]
            g = rng.normal(1, 1, (count, 1))
            x = origin + gaussian_spark(start - origin, g, chosen)
            role = "gaussian spark"
        wrapped = np.where((x < 0) | (x > 1), np.abs(x - space.origin) % 1, x)  # Tan and Zhu
        return Moves(
            x=wrapped if self._as_published else reflect(x),
            role=role,
            notes={"fireworks": past.number[rows].tolist()},
        )
