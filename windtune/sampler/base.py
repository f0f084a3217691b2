"""The base class that turns a metaheuristic's update rule into an Optuna sampler."""

import itertools
import math
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial

from windtune.errors import InputError
from windtune.sampler import _study
from windtune.sampler._history import History, Reader
from windtune.sampler._options import check, check_size
from windtune.sampler._outcome import FAILED
from windtune.sampler._space import Array, Space, reflect
from windtune.sampler._turn import Moves, Turn

LOCK = threading.RLock()
_GUIDED_MOVES = 200  # draws of a move, among which the surrogate chooses
_PLAIN_MOVES = 4  # draws of a move, of which the first that is new is taken
_MAX_CLAIMS = 30  # of a point that another worker claims too; then a repeat beats more waiting
_MAX_GRID_POINTS = 100_000  # bounds the search for the last untried points


def default_population(budget: int) -> int:
    """About as many members as generations: 4 for 20 trials, 7 for 100, 22 for 1,000."""
    return int(np.clip(round(0.7 * budget**0.5), 4, 30))


def shrinking(first: float, last: float, progress: float) -> float:
    """A length that falls from ``first`` to ``last`` over the budget, slowly at the start."""
    return first * (last / first) ** (progress**1.5)


class MetaheuristicSampler(BaseSampler):
    """The base class for metaheuristics. A subclass needs only `move`, its update rule.

    The base class maps every kind of parameter to the unit cube, makes the first generation, ranks
    pruned, failed and infeasible trials, and avoids points that were tried.

    Each proposal is a function of the study's history, the seed and the trial's number. So workers
    share one population without waiting for each other, and a restart loses nothing. For that to
    hold, a subclass must keep no state of its own between calls.

    Args:
        n_trials: The study's planned budget. It sets schedules and default population sizes.
        seed: Use the same one in every worker.
        guided: Draw each move many times, and let a Gaussian process choose among the draws.
        population_size: The trials in each generation. By default it is about 0.7 times the
            square root of ``n_trials``.
        as_published: Begin with independent uniform draws, and let a trial repeat another.
        also_minimize: User attributes, or keys of the attribute ``metrics``, to minimise as
            further objectives.

    Raises:
        InputError: An argument is out of its range.

    >>> import optuna
    >>> class HillClimber(MetaheuristicSampler):
    ...     def move(self, history, turn, rng):
    ...         return rng.normal(history.best, 0.1 * (1 - turn.progress))
    >>> study = optuna.create_study(sampler=HillClimber(n_trials=50, seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, n_trials=50)
    >>> round(study.best_params["x"])
    2
    """

    _name: ClassVar[str] = "metaheuristic"
    _several_objectives: ClassVar[bool] = False

    def __init__(
        self,
        *,
        n_trials: int = 100,
        seed: int | None = None,
        guided: bool = False,
        population_size: int | None = None,
        as_published: bool = False,
        also_minimize: Sequence[str] = (),
    ) -> None:
        if not (self._overrides("move") or self._overrides("_moves")):
            raise TypeError(f"{type(self).__name__} must define move(self, history, turn, rng).")
        self._population_size: int | None = check_size("population_size", population_size, 2)
        self._n_trials = check("n_trials", n_trials, 1, whole=True)
        self._seed = np.random.SeedSequence(check("seed", seed, 0, whole=True)).entropy
        self._study_seconds: float | None = None  # which `create_sampler` sets
        self._guided = guided
        self._as_published = as_published
        if isinstance(also_minimize, str):
            raise InputError(f"also_minimize must be a list of names, not {also_minimize!r}.")
        self._also_minimize = tuple(also_minimize)
        self._cache: tuple[Any, Reader] | None = None

    def move(self, history: History, turn: Turn, rng: np.random.Generator) -> Array:
        """The next point: the algorithm's update rule.

        It is called from generation 1 on, once some trial has a result. It is called several
        times for one trial, so that a draw which repeats an earlier trial can be passed over.

        Args:
            history: The trials so far. ``history.x`` has their points and ``history.cost`` their
                costs, lower being better in either direction. ``history.best`` is the best point,
                and ``history.ranked()`` gives the rows of finished trials, best first.
            turn: This trial's ``generation`` and ``slot``, and the ``progress`` of the budget from
                0 to 1. ``turn.member(history)`` is the `Member` whose turn it is, and
                ``turn.population(history)`` lists them all.
            rng: The source of all randomness. It is seeded for this trial.

        Returns:
            One coordinate from 0 to 1 for each parameter. Coordinates outside are clipped.
        """
        return self._moves(history, turn, rng, 1).x[0]

    def generation_sizes(self, n_trials: int) -> tuple[int, int]:
        """The number of trials in the first generation, and in each later one.

        By default both are ``population_size``. An algorithm with one current point, such as
        simulated annealing, has later generations of 1.
        """
        size = self._population_size or default_population(n_trials)
        return size, size

    def first_generation(self, size: int, rng: np.random.Generator) -> Array:
        """One parameter's coordinates in the first generation. By default, a Latin hypercube's.

        It is asked about each parameter in turn, since the first trials start before the study's
        parameters are known. Chaotic maps and opposition-based starts work in that way.

        Args:
            size: The number of trials in the first generation.
            rng: The source of all randomness. It is seeded for this parameter, alike in all trials.

        Returns:
            One coordinate from 0 to 1 for each of those trials. Coordinates outside are clipped.
        """
        if self._as_published:
            return rng.random(size)
        return (rng.permutation(size) + rng.random(size)) / size

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        """In place of `move`: ``count`` independent draws at once, with a role and notes."""
        raise NotImplementedError

    def _overrides(self, hook: str) -> bool:
        return getattr(type(self), hook) is not getattr(MetaheuristicSampler, hook)

    def _draw(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        """``count`` draws of this turn's move, from whichever hook the subclass defines."""
        if not self._overrides("move"):
            return self._moves(past, turn, rng, count)
        past.x.flags.writeable = False  # a change in place would leak into the next draw
        size = len(past.space)
        points = [self._checked("move", self.move(past, turn, rng), size) for _ in range(count)]
        return Moves(x=np.array(points), role="move")

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None}

    def _rng(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *keys])  # type: ignore[arg-type]

    def _reader(self, study: Study) -> Reader:
        if len(study.directions) > 1 and not self._several_objectives:
            raise ValueError(
                f"{type(self).__name__} cannot search for several objectives at once. "
                "Choose auto, bayes, ga or guided-ga."
            )
        key = _study.identity(study)
        if self._cache is None or self._cache[0] != key:
            signs = [-1 if d == StudyDirection.MAXIMIZE else 1 for d in study.directions]
            self._cache = key, Reader(signs, self._also_minimize)
        return self._cache[1]

    def _history(self, study: Study, trial: FrozenTrial) -> History:
        reader = self._reader(study)
        trials = _study.all_trials(study)
        return reader.read(trials, reader.scan(trials), trial.number)

    def _turn(self, study: Study, trial: FrozenTrial, past: History) -> Turn:
        index = self._reader(study).turn_of(trial)
        progress = index / self._n_trials
        expected = self._n_trials
        if self._study_seconds and past.seconds > 0:
            share = past.seconds / self._study_seconds
            progress = max(progress, share)
            expected = min(expected, math.ceil(past.finished.sum() / share))
        own = (r for r in past.records if r.get("by") == self._name and not r.get("provisional"))
        budget = next((record["budget"] for record in own), expected)
        first, later = self.generation_sizes(budget)
        if index < first:
            generation = 0
            slot = index
        else:
            generation = 1 + (index - first) // later
            slot = (index - first) % later
        return Turn(
            index=index,
            generation=generation,
            slot=slot,
            progress=min(progress, 1.0),
            budget=budget,
            first=first,
            later=later,
            fixed=past.space.encode(past.space.row(_fixed_params(trial))),
        )

    def _initial_point(self, space: Space, index: int, size: int) -> Array:
        """A point of the first generation. Past its ``size``, a further one is drawn."""
        point = []
        for name in space.names:
            rng = self._rng(1, zlib.crc32(name.encode()), index // size)
            coordinates = self._checked("first_generation", self.first_generation(size, rng), size)
            point.append(coordinates[index % size])
        return np.array(point)

    def _checked(self, hook: str, returned: Any, size: int) -> Array:
        """What a subclass's ``hook`` returned, if it is ``size`` numbers."""
        numbers = np.asarray(returned, dtype=float)
        if numbers.shape != (size,) or np.isnan(numbers).any():
            items = "parameters" if hook == "move" else "trials"
            raise InputError(
                f"{type(self).__name__}.{hook} must return one number for each of the {size} "
                f"{items}, and no NaN, but it returned {numbers!r}."
            )
        return numbers

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        with LOCK:
            return self._reader(study).scan(_study.all_trials(study))

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with LOCK:
            reader = self._reader(study)
            rng = self._rng(0, trial.number)
            for _ in range(_MAX_CLAIMS):
                clock = time.perf_counter()
                trials = _study.all_trials(study)
                past = reader.read(trials, search_space, trial.number)
                turn = self._turn(study, trial, past)
                is_new = reader.novelty(trials, trial.number)
                x, role, notes = self._propose(past, turn, rng, is_new)
                record = {"by": self._name, "budget": turn.budget, "turn": turn.index, **notes}
                if self._study_seconds and turn.generation == 0:
                    record["provisional"] = True  # how many trials the time allows is still open
                _study.write_record(study, trial, {**record, "x": _named(past.space, x)})
                if self._as_published:
                    break
                # There is no compare-and-set: claim the point, then look for a rival's claim.
                if not is_new(x) or reader.novelty(_study.all_trials(study), trial.number)(x):
                    break
                # Rivals that gave way in step would choose the same point again.
                time.sleep(3 * rng.random() * (time.perf_counter() - clock))
        _study.label(study, trial, generation=turn.generation, role=role)
        return past.space.params(x)

    def _propose(
        self, past: History, turn: Turn, rng: np.random.Generator, is_new: Callable[[Array], bool]
    ) -> tuple[Array, str, dict[str, Any]]:
        """The trial's point, its role, and the notes to store with it."""
        space = past.space
        if turn.generation == 0 or not len(space) or not (past.status < FAILED).any():
            moves = Moves(
                x=self._initial_point(space, turn.index, turn.first)[None], role="initial"
            )
        elif self._guided:
            moves = self._draw(past, turn, rng, _GUIDED_MOVES)
        else:
            moves = self._draw(past, turn, rng, 1 if self._as_published else _PLAIN_MOVES)
        offers = turn.held(moves.x)
        order = np.arange(len(offers))
        if self._guided and moves.role != "initial":
            from windtune.sampler._acquisition import Acquisition  # SciPy is slow to import

            order = np.argsort(-Acquisition(past, rng)(offers), kind="stable")
        row = next((row for row in order if is_new(offers[row])), order[0])
        x = offers[row]
        notes = dict(moves.notes)
        if moves.velocity is not None:
            notes["velocity"] = _named(space, moves.velocity[row])
        if len(space) and not self._as_published and not is_new(x):
            detour = next(filter(is_new, map(turn.held, _detours(space, x, rng))), None)
            if detour is not None:
                return detour, "detour", notes
        return x, moves.role, notes

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """A parameter that no trial had yet, or whose range differs from trial to trial."""
        with LOCK:
            index = self._reader(study).turn_of(trial)
        record = _study.read_record(_study.all_trials(study)[trial.number])
        x = record.get("x", {}).get(param_name)
        axis = Space({param_name: param_distribution})
        if x is None:
            first, _ = self.generation_sizes(self._n_trials)
            (x,) = self._initial_point(axis, index, first)
        return axis.params(np.array([x]))[param_name]

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if _fixed_params(trial) and "role" not in trial.user_attrs:
            with LOCK:
                turn = self._turn(study, trial, self._history(study, trial))
            _study.label(study, trial, generation=turn.generation, role="enqueued")


def _fixed_params(trial: FrozenTrial) -> dict[str, Any]:
    return trial.system_attrs.get("fixed_params", {})


def _named(space: Space, vector: Array) -> dict[str, float]:
    return dict(zip(space.names, vector.tolist(), strict=True))


def _detours(space: Space, x: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Points ever further from one that was tried, and at last every point there is."""
    radius = np.geomspace(0.03, 1.0, 48)[:, None]
    moved = rng.random((48, len(space))) < np.maximum(radius, 1.5 / len(space))
    yield from reflect(space.shift(x, moved * radius * rng.normal(size=moved.shape), rng))
    yield from itertools.islice(space.grid(), _MAX_GRID_POINTS)
