"""A study's trials as arrays. This is all that an algorithm knows; the cache only saves time."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from windtune.errors import InputError
from windtune.sampler._outcome import COMPLETE, FAILED, RUNNING, WAITING, Outcome, costs, outcome_of
from windtune.sampler._space import Array, Space
from windtune.sampler._study import read_record

_FACTS = 4  # the table's columns before the coordinates, which are these:
_TURN, _STATUS, _LAST_STEP, _VIOLATION = range(_FACTS)


@dataclass(frozen=True, kw_only=True)
class History:
    """The trials so far, as arrays. `MetaheuristicSampler.move` is given one.

    Each array has one row for each trial that has started, in the order of the trials' numbers.

    >>> class NearTheLeaders(MetaheuristicSampler):
    ...     def move(self, history, turn, rng):
    ...         leaders = history.x[history.ranked()[:3]]
    ...         return rng.normal(leaders.mean(axis=0), 0.1)
    """

    space: Space
    number: Array
    turn: Array
    """Each trial's index in the search, which determines its generation and its slot."""
    x: Array
    """Each trial's point in the unit cube, with a column for each parameter."""
    status: Array
    cost: Array
    """Lower is better. Feasible trials cost least, and then come pruned, infeasible and failed
    ones. A running trial costs infinity."""
    values: Array
    """A column for each objective, signed so that lower is better."""
    violation: Array
    """The sum of the amounts by which each trial violated its constraints."""
    outcomes: list[Outcome]
    records: list[dict[str, Any]]

    @property
    def seconds(self) -> float:
        """The time that the finished trials took."""
        return sum(outcome.seconds for outcome in self.outcomes)

    @property
    def finished(self) -> Array:
        return self.status != RUNNING

    def ranked(self, among: Array | None = None) -> Array:
        """The row numbers of finished trials, best first. The mask ``among`` narrows them."""
        rows = np.flatnonzero(self.finished if among is None else self.finished & among)
        return rows[np.argsort(self.cost[rows], kind="stable")]

    @property
    def best(self) -> Array:
        """The point of the trial with the lowest cost."""
        return self.x[np.argmin(self.cost)]

    def vector(self, row: int, key: str) -> Array:
        """A vector that the trial's record holds by parameter name, with 0 where it has none."""
        stored = self.records[row].get(key, {})
        return np.array([stored.get(name, 0.0) for name in self.space.names])


class Tried:
    """The points that trials have had. Parameters that a trial never asked for do not count."""

    def __init__(self) -> None:
        self._points: dict[tuple[int, ...], set[tuple[float, ...]]] = defaultdict(set)

    def add(self, values: Array) -> None:
        axes = np.flatnonzero(~np.isnan(values))
        if len(axes):
            self._points[tuple(axes.tolist())].add(_key(values[axes]))

    def knows_shape(self, values: Array) -> bool:
        """Whether some trial asked for exactly these parameters."""
        return tuple(np.flatnonzero(~np.isnan(values)).tolist()) in self._points

    def __contains__(self, values: Array) -> bool:
        key = _key(values)
        return any(tuple(key[a] for a in axes) in seen for axes, seen in self._points.items())


def _key(values: Array) -> tuple[float, ...]:
    return tuple(float(f"{value:.14g}") for value in values.tolist())


class Reader:
    """Reads one study again and again, and parses each finished trial only once.

    Args:
        signs: For each of the study's objectives, 1 to minimise it or -1 to maximise it.
        also_minimize: User attributes that are further objectives.
    """

    def __init__(self, signs: Sequence[int], also_minimize: Sequence[str]) -> None:
        self._signs = signs
        self._also_minimize = also_minimize
        self._latest: dict[str, tuple[int, BaseDistribution]] = {}
        self._lost: set[int] = set()
        self._use(Space({}))

    def _use(self, space: Space) -> None:
        self._space = space
        self._table = np.empty((0, _FACTS + 2 * len(space)))
        """By trial number: the facts, the coordinates and the parameters' internal values."""
        self._values = np.empty((0, len(self._signs) + len(self._also_minimize)))
        self._outcomes: list[Outcome] = []
        self._records: list[dict[str, Any]] = []
        self._open: set[int] = set()
        """The trials in the table that had not finished when it was read."""
        self._tried = Tried()
        self._failed: list[Array] = []

    def _news(self, trials: list[FrozenTrial]) -> list[FrozenTrial]:
        return [trials[number] for number in sorted(self._open)] + trials[len(self._records) :]

    def scan(self, trials: list[FrozenTrial]) -> dict[str, BaseDistribution]:
        """Every parameter that any trial has asked for, with its latest range."""
        for trial in self._news(trials):
            for name, distribution in trial.distributions.items():
                if name not in self._latest or self._latest[name][0] <= trial.number:
                    self._latest[name] = trial.number, distribution
            # A trial that Optuna retries lost its worker, which says nothing of its parameters.
            self._lost.update(trial.system_attrs.get("retry_history", ()))
        return {name: kind for name, (_, kind) in self._latest.items() if not kind.single()}

    def turn_of(self, trial: FrozenTrial) -> int:
        return trial.number - sum(number < trial.number for number in self._lost)

    def _parse(self, trial: FrozenTrial) -> tuple[Array, Array]:
        """The trial's coordinates and its internal values."""
        space = self._space
        proposal = read_record(trial).get("x", {})
        coming = {} if trial.state.is_finished() else trial.system_attrs.get("fixed_params", {})
        values = space.row({**coming, **trial.params})
        x = space.encode(values)
        proposed = np.array([proposal.get(name, np.nan) for name in space.names])
        # The proposal also knows where in an integer's stretch a particle is, and idle axes.
        return np.where(np.isnan(x) | (space.decode(proposed) == values), proposed, x), values

    def _update(self, trials: list[FrozenTrial]) -> None:
        news = self._news(trials)
        self._records += [{}] * (len(trials) - len(self._records))
        self._outcomes += [Outcome(WAITING)] * (len(trials) - len(self._outcomes))
        if len(trials) > len(self._table):
            self._values = np.resize(self._values, (2 * len(trials), self._values.shape[1]))
            self._table = np.resize(self._table, (2 * len(trials), self._table.shape[1]))
        for trial in news:
            record = read_record(trial)
            x, values = self._parse(trial)
            outcome = outcome_of(trial, self._signs, self._also_minimize)
            self._outcomes[trial.number] = outcome
            self._values[trial.number] = outcome.values or 0.0
            status = outcome.status
            facts = (
                record.get("turn", -1),
                status,
                max(outcome.curve, default=-1),
                outcome.violation,
            )
            self._table[trial.number] = [*facts, *x, *values]
            self._records[trial.number] = record
            if status >= RUNNING:
                self._open.add(trial.number)
            else:
                self._open.discard(trial.number)
            if status < FAILED:
                self._tried.add(values)
            elif status == FAILED:
                self._failed.append(values)

    def read(
        self, trials: list[FrozenTrial], distributions: dict[str, BaseDistribution], own: int
    ) -> History:
        """The history as trial number ``own`` sees it."""
        self.scan(trials)
        if distributions != self._space.distributions:
            self._use(Space(distributions))
        self._update(trials)
        seen = self._table[: len(trials), _STATUS] != WAITING
        seen[[own, *self._lost]] = False
        number = np.flatnonzero(seen)
        table = self._table[number]
        turn = table[:, _TURN].astype(int)
        status = table[:, _STATUS].astype(int)
        x = table[:, _FACTS : _FACTS + len(self._space)]
        values = self._filled(self._values[number], status)
        step = np.where(status == COMPLETE, np.inf, table[:, _LAST_STEP])
        return History(
            space=self._space,
            number=number,
            turn=np.where(turn < 0, number - np.searchsorted(sorted(self._lost), number), turn),
            x=np.where(np.isnan(x), 0.5, x),
            status=status,
            cost=costs(status, values, step, table[:, _VIOLATION]),
            values=values,
            violation=table[:, _VIOLATION],
            outcomes=list(itertools.compress(self._outcomes, seen.tolist())),
            records=list(itertools.compress(self._records, seen.tolist())),
        )

    def _filled(self, values: Array, status: Array) -> Array:
        """A trial that lacks one of `also_minimize` is as bad in it as the worst that has it."""
        for name, column in zip(self._also_minimize, values.T[len(self._signs) :], strict=True):
            known = column[(status == COMPLETE) & ~np.isnan(column)]
            if (status == COMPLETE).any() and not len(known):
                raise InputError(
                    f"also_minimize names {name!r}, but no trial has a number by that name among "
                    "its user attributes or its metrics."
                )
            column[np.isnan(column)] = known.max() if len(known) else 0.0
        return values

    def _settles(self, values: Array) -> bool:
        """Count a failed trial's point as tried, once it is known to be a whole point."""
        whole = self._tried.knows_shape(values) or not np.isnan(values).any()
        if whole:
            self._tried.add(values)
        return whole

    def novelty(self, trials: list[FrozenTrial], own: int) -> Callable[[Array], bool]:
        """The test of whether no other trial has had, or has claimed, a point."""
        self.scan(trials)
        self._update(trials)
        # Failed and running trials may have asked for only some of their parameters.
        others = Tried()
        self._failed = [values for values in self._failed if not self._settles(values)]
        for number in self._open - {own}:
            x, values = np.split(self._table[number, _FACTS:], 2)
            if self._tried.knows_shape(values):
                others.add(values)
            elif not np.isnan(x).any():
                others.add(self._space.decode(x))

        def is_new(x: Array) -> bool:
            values = self._space.decode(x)
            return values not in self._tried and values not in others

        return is_new
