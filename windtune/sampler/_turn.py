"""What a metaheuristic's update rule is told of a trial, and what it answers."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._outcome import FAILED
from windtune.sampler._space import Array


class Member(NamedTuple):
    """One member of a population, such as a particle or a wolf. `Turn.member` returns it.

    Points and steps have one coordinate for each parameter. Points lie in the unit cube.

    >>> class Drifter(MetaheuristicSampler):
    ...     def move(self, history, turn, rng):
    ...         member = turn.member(history)
    ...         return member.x + 0.5 * member.velocity + rng.random() * (member.best - member.x)
    """

    x: Array
    """Its latest point, whether or not that trial has finished."""
    velocity: Array
    """Its last step."""
    best: Array
    """The best point that it has visited."""
    cost: float
    """The cost of its latest finished trial, as in `History`. It is infinite if there is none."""
    best_cost: float
    """The cost at ``best``."""
    rank: int
    """Its place in the population by ``cost``, from 0 for the best."""


@dataclass(frozen=True, kw_only=True)
class Turn:
    """Where a trial stands in the search. `MetaheuristicSampler.move` is given one.

    >>> class Cooling(MetaheuristicSampler):
    ...     def move(self, history, turn, rng):
    ...         return rng.normal(turn.member(history).best, 0.3 * (1 - turn.progress))
    """

    index: int
    """The number of trials before this one."""
    generation: int
    """Generation 0 is the initial design."""
    slot: int
    """Which member of the generation this trial is, from 0."""
    progress: float
    """The papers' t / t_max: the share of the budget that is spent, at most 1. With a budget of
    time as well as of trials, it is the larger share."""
    budget: int
    """The budget that sized the population. Raising it later does not resize the population."""
    first: int
    """The number of trials in generation 0."""
    later: int
    """The number of trials in each later generation."""
    fixed: Array
    """The coordinates that an enqueued trial was given, and NaN for the others."""

    def held(self, x: Array) -> Array:
        """``x`` inside the cube, with the fixed coordinates in their places."""
        return np.where(np.isnan(self.fixed), np.clip(x, 0, 1), self.fixed)

    def member(self, history: History) -> Member:
        """The member of the population whose turn it is: the earlier trials in the same slot.

        A member that has no trial yet starts at rest at the best point.
        """
        return self._members(history, [self.slot])[0]

    def population(self, history: History) -> list[Member]:
        """All the members of this generation, in the order of their slots."""
        return self._members(history, range(self.later))

    def _members(self, history: History, wanted: Iterable[int]) -> list[Member]:
        later_slots = (history.turn - self.first) % self.later
        slots = np.where(history.turn < self.first, history.turn, later_slots)
        costs = np.full(self.later, np.inf)
        for row in np.flatnonzero(history.finished & (slots < self.later)):
            costs[slots[row]] = history.cost[row]
        ranks = np.argsort(np.argsort(costs, kind="stable"))
        members = []
        for slot in wanted:
            own = slots == slot
            path = history.x[own] if own.any() else history.best[None]
            before = path[-2] if len(path) > 1 else path[-1]
            scored = history.ranked(own & (history.status < FAILED))
            best = scored[0] if len(scored) else np.argmin(history.cost)
            member = Member(
                x=path[-1],
                velocity=path[-1] - before,
                best=history.x[best],
                cost=float(costs[slot]),
                best_cost=float(history.cost[best]),
                rank=int(ranks[slot]),
            )
            members.append(member)
        return members

    def generations(self, turns: Any) -> Any:
        """The generation of each of these turns."""
        return np.where(turns < self.first, 0, 1 + (turns - self.first) // self.later)


@dataclass(frozen=True, kw_only=True)
class Moves:
    """Alternative moves for one turn, one in each row."""

    x: Array
    role: str
    velocity: Array | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    """What later turns need to know. It is stored with the trial."""
