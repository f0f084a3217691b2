"""A study's trials as arrays. This is all that an algorithm knows; the cache only saves time."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from windtune.sampler._space import Array, Space
from windtune.sampler._study import read_record

COMPLETE, PRUNED, FAILED, RUNNING, _WAITING = range(5)
_FACTS = 4


@dataclass(frozen=True, kw_only=True)
class History:
    """One row for each trial that has begun, in the order of their numbers."""

    space: Space
    number: Array
    turn: Array
    """Its place in the search, from which its generation and its slot follow."""
    x: Array
    status: Array
    cost: Array
    """Lower is better. Pruned trials cost more than all complete ones, and failed ones more still.
    A running trial costs infinity."""
    records: list[dict[str, Any]]

    @property
    def finished(self) -> Array:
        return self.status != RUNNING

    def ranked(self, among: Array | None = None) -> Array:
        """The rows of finished trials, best first."""
        rows = np.flatnonzero(self.finished if among is None else self.finished & among)
        return rows[np.argsort(self.cost[rows], kind="stable")]

    @property
    def best(self) -> Array:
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


def _outcome(trial: FrozenTrial) -> tuple[int, float, int]:
    if not trial.state.is_finished():
        return RUNNING if trial.state == TrialState.RUNNING else _WAITING, 0.0, 0
    if trial.state == TrialState.COMPLETE and math.isfinite(trial.values[0]):
        return COMPLETE, trial.values[0], 0
    if trial.state == TrialState.PRUNED:
        step = trial.last_step
        value = 0.0 if step is None else trial.intermediate_values[step]
        if math.isfinite(value):
            return PRUNED, value, -1 if step is None else step
    return FAILED, 0.0, 0


def _costs(status: Array, value: Array, step: Array) -> Array:
    complete = value[status == COMPLETE]
    worst = complete.max() if len(complete) else 0.0
    margin = (np.ptp(complete) if len(complete) else 0.0) or abs(worst) or 1.0
    cost = np.select([status == COMPLETE, status == FAILED], [value, worst + margin], np.inf)
    pruned = np.flatnonzero(status == PRUNED)
    order = pruned[np.lexsort((value[pruned], -step[pruned]))]
    cost[order] = worst + margin * np.arange(1, len(order) + 1) / (2 * len(order) + 2)
    return cost


class Reader:
    """Reads one study again and again, and parses each finished trial only once."""

    def __init__(self, *, maximize: bool) -> None:
        self._sign = -1.0 if maximize else 1.0
        self._latest: dict[str, tuple[int, BaseDistribution]] = {}
        self._lost: set[int] = set()
        self._use(Space({}))

    def _use(self, space: Space) -> None:
        self._space = space
        self._table = np.empty((0, _FACTS + 2 * len(space)))
        """By trial number: recorded turn or -1, status, value, last step, coordinates, values."""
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
        space, proposal = self._space, read_record(trial).get("x", {})
        coming = {} if trial.state.is_finished() else trial.system_attrs.get("fixed_params", {})
        values = space.row({**coming, **trial.params})
        x = space.encode(values)
        proposed = np.array([proposal.get(name, np.nan) for name in space.names])
        # The proposal also knows where in an integer's stretch a particle is, and idle axes.
        return np.where(np.isnan(x) | (space.decode(proposed) == values), proposed, x), values

    def _update(self, trials: list[FrozenTrial]) -> None:
        news = self._news(trials)
        self._records += [{}] * (len(trials) - len(self._records))
        if len(trials) > len(self._table):
            self._table = np.resize(self._table, (2 * len(trials), self._table.shape[1]))
        for trial in news:
            record, (x, values) = read_record(trial), self._parse(trial)
            status, value, step = _outcome(trial)
            facts = record.get("turn", -1), status, self._sign * value, step
            self._table[trial.number], self._records[trial.number] = [*facts, *x, *values], record
            (self._open.add if status >= RUNNING else self._open.discard)(trial.number)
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
        seen = self._table[: len(trials), 1] != _WAITING
        seen[[own, *self._lost]] = False
        number = np.flatnonzero(seen)
        table = self._table[number]
        turn, status = table[:, :2].T.astype(int)
        x = table[:, _FACTS : _FACTS + len(self._space)]
        return History(
            space=self._space,
            number=number,
            turn=np.where(turn < 0, number - np.searchsorted(sorted(self._lost), number), turn),
            x=np.where(np.isnan(x), 0.5, x),
            status=status,
            cost=_costs(status, table[:, 2], table[:, 3]),
            records=list(itertools.compress(self._records, seen.tolist())),
        )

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
