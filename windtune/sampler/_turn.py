"""What a metaheuristic's update rule is told of a trial, and what it answers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from windtune.sampler._history import History
from windtune.sampler._ranking import FAILED
from windtune.sampler._space import Array


class Member(NamedTuple):
    """One member of a population, such as a particle or a wolf. `Turn.member` returns it.

    Each field has one coordinate for each parameter. Points lie in the unit cube.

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
        slots = np.where(
            history.turn < self.first, history.turn, (history.turn - self.first) % self.later
        )
        own = slots == self.slot
        path = history.x[own] if own.any() else history.best[None]
        scored = history.ranked(own & (history.status < FAILED))
        return Member(
            x=path[-1],
            velocity=path[-1] - path[-2:][0],
            best=history.x[scored[0]] if len(scored) else history.best,
        )

    def generations(self, turns: Any) -> Any:
        return np.where(turns < self.first, 0, 1 + (turns - self.first) // self.later)


@dataclass(frozen=True, kw_only=True)
class Moves:
    """Alternative moves for one turn, one in each row."""

    x: Array
    role: str
    velocity: Array | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    """What later turns need to know. It is stored with the trial."""
