"""A study's trials as arrays. This is all that an algorithm knows; the cache only saves time."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from windtune.sampler._space import Array, Space
from windtune.sampler._study import read_record

COMPLETE, PRUNED, FAILED, RUNNING = range(4)


@dataclass(frozen=True, kw_only=True)
class History:
    """One row for each trial that has begun, in the order of their numbers."""

    space: Space
    number: Array
    turn: Array
    """Its place in the search, from which its generation and its slot follow."""
    x: Array
    active: Array
    """Which coordinates the trial used; the others are conditional and were not asked for."""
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


class _Row(NamedTuple):
    facts: tuple[float, ...]
    """Number, recorded turn or -1, status, value, last step, and then the coordinates."""
    values: Array
    record: dict[str, Any]


def _outcome(trial: FrozenTrial) -> tuple[int, float, int]:
    if trial.state == TrialState.RUNNING:
        return RUNNING, 0.0, 0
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
        self._scanned: set[int] = set()
        self._lost: set[int] = set()
        self._use(Space({}))

    def _use(self, space: Space) -> None:
        self._space = space
        self._rows: dict[int, _Row] = {}
        self._tried = Tried()
        self._failed: list[Array] = []

    def scan(self, trials: list[FrozenTrial]) -> dict[str, BaseDistribution]:
        """Every parameter that any trial has asked for, with its latest range."""
        for trial in trials:
            if trial.number in self._scanned:
                continue
            for name, distribution in trial.distributions.items():
                if name not in self._latest or self._latest[name][0] <= trial.number:
                    self._latest[name] = trial.number, distribution
            # A trial whose worker died says nothing about its parameters.
            self._lost.update(trial.system_attrs.get("retry_history", ()))
            if trial.state.is_finished():
                self._scanned.add(trial.number)
                if trial.user_attrs.get("lost") is True:
                    self._lost.add(trial.number)
        return {name: kind for name, (_, kind) in self._latest.items() if not kind.single()}

    def turn_of(self, trial: FrozenTrial) -> int:
        return trial.number - sum(number < trial.number for number in self._lost)

    def _parse(self, trial: FrozenTrial) -> _Row:
        space, record = self._space, read_record(trial)
        values = space.row({**trial.system_attrs.get("fixed_params", {}), **trial.params})
        x = space.encode(values)
        proposed = np.array([record.get("x", {}).get(name, np.nan) for name in space.names])
        # The proposal also knows where in an integer's stretch a particle is, and idle axes.
        x = np.where(np.isnan(x) | (space.decode(proposed) == values), proposed, x)
        status, value, step = _outcome(trial)
        facts = trial.number, record.get("turn", -1), status, self._sign * value, step
        return _Row((*facts, *x.tolist()), values, record)

    def read(
        self, trials: list[FrozenTrial], distributions: dict[str, BaseDistribution], own: int
    ) -> History:
        """The history as trial number ``own`` sees it."""
        self.scan(trials)
        if distributions != self._space.distributions:
            self._use(Space(distributions))
        rows = []
        for trial in trials:
            row = self._rows.get(trial.number)
            if row is None and trial.number != own and trial.state != TrialState.WAITING:
                row = self._parse(trial)
                if trial.state.is_finished():
                    self._remember(trial.number, row)
            if row is not None and trial.number not in self._lost:
                rows.append(row)
        width = len(self._space)
        table = np.array([row.facts for row in rows]).reshape(len(rows), 5 + width)
        number, turn, status = table[:, :3].T.astype(int)
        place = number - np.searchsorted(sorted(self._lost), number)
        return History(
            space=self._space,
            number=number,
            turn=np.where(turn < 0, place, turn),
            x=np.nan_to_num(table[:, 5:], nan=0.5),
            active=~np.isnan(np.array([row.values for row in rows]).reshape(len(rows), width)),
            status=status,
            cost=_costs(status, table[:, 3], table[:, 4]),
            records=[row.record for row in rows],
        )

    def _remember(self, number: int, row: _Row) -> None:
        self._rows[number] = row
        if row.facts[2] != FAILED:
            self._tried.add(row.values)
        elif number not in self._lost:
            self._failed.append(row.values)

    def taken(self, trials: list[FrozenTrial], own: int) -> tuple[Tried, Tried]:
        """The points of finished trials, and of failed and running ones.

        The second kind may have asked for only some of its parameters so far.
        """
        others = Tried()
        for values in self._failed:
            if self._tried.knows_shape(values) or not np.isnan(values).any():
                others.add(values)
        for trial in trials:
            if trial.number not in self._rows and trial.number != own:
                row = self._parse(trial)
                whole = self._space.decode(np.array(row.facts[5:]))
                if self._tried.knows_shape(row.values):
                    others.add(row.values)
                elif not np.isnan(whole).any():
                    others.add(whole)
        return self._tried, others
