"""Bayesian optimisation with a Gaussian process. It is what ``auto`` chooses."""

from collections.abc import Sequence

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._options import check_size
from windtune.sampler._space import Array, Space
from windtune.sampler._turn import Moves, Turn
from windtune.sampler.base import MetaheuristicSampler

_STARTUP_TRIALS = 7  # the priors let the model lead this early, even with 20 parameters
# The search for the most promising point. Five refinements ended with less regret than two.
_LEADERS = 5
_FIRST_OFFERS = 300
_LATER_OFFERS = 120
_REFINEMENTS = 5
_SHORTEST_STEP = 0.003  # a last polish
_LONGEST_STEP = 0.5  # half of a range
_DISCRETE_STEP = 0.2  # a much shorter one would seldom change an integer or a choice


class BayesianSampler(MetaheuristicSampler):
    """Tries the point at which a Gaussian process expects the most improvement.

    It models each constraint of ``trial.set_constraint``, reads a pruned trial's learning curve,
    and searches for the Pareto front of several objectives.

    Args:
        n_trials: The study's planned budget.
        seed: The random seed. Use the same one in every worker.
        n_startup_trials: The trials of a Latin hypercube before the model leads. By default 7, or
            a third of a smaller budget.
        also_minimize: User attributes, such as ``seconds``, to minimise as further objectives.

    Raises:
        InputError: An argument is out of its range.

    >>> import optuna
    >>> study = optuna.create_study(sampler=BayesianSampler(n_trials=20, seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, n_trials=20)
    >>> round(study.best_params["x"])
    2
    """

    _name = "bayes"
    _several_objectives = True

    def __init__(
        self,
        *,
        n_trials: int = 100,
        seed: int | None = None,
        n_startup_trials: int | None = None,
        also_minimize: Sequence[str] = (),
    ) -> None:
        super().__init__(n_trials=n_trials, seed=seed, guided=False, also_minimize=also_minimize)
        self._n_startup_trials = check_size("n_startup_trials", n_startup_trials, 1)

    def generation_sizes(self, n_trials: int) -> tuple[int, int]:
        return self._n_startup_trials or int(np.clip(n_trials // 3, 3, _STARTUP_TRIALS)), 1

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        """Many points, the most promising first."""
        from windtune.sampler._acquisition import Acquisition  # SciPy is slow to import

        promise = Acquisition(past, rng)
        offers = turn.held(_variations(past.space, promise.leaders[:_LEADERS], rng, _FIRST_OFFERS))
        scores = promise(offers)
        for _ in range(_REFINEMENTS):
            centres = offers[np.argsort(-scores, kind="stable")[:_LEADERS]]
            more = turn.held(_variations(past.space, centres, rng, _LATER_OFFERS))
            offers = np.vstack([offers, more])
            scores = np.append(scores, promise(more))
        return Moves(x=offers[np.argsort(-scores, kind="stable")], role="surrogate")


def _variations(space: Space, centres: Array, rng: np.random.Generator, count: int) -> Array:
    """Steps of all lengths from ``centres``, each along some of the axes."""
    shape = count, len(space)
    length = np.exp(rng.uniform(np.log(_SHORTEST_STEP), np.log(_LONGEST_STEP), (count, 1)))
    length = np.maximum(length, space.discrete * _DISCRETE_STEP * rng.random(shape))
    moved = rng.random(shape) < rng.uniform(1 / len(space), 1, (count, 1))
    delta = moved * length * rng.normal(size=shape)
    return space.shift(centres[rng.integers(len(centres), size=count)], delta, rng)
