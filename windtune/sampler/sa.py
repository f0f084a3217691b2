"""Simulated annealing, after Muneeb (2022)."""

from collections.abc import Sequence

import numpy as np
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from windtune.sampler import _study
from windtune.sampler._history import COMPLETE, History
from windtune.sampler._space import reflect
from windtune.sampler.base import LOCK, MetaheuristicSampler, Moves, Turn, check


def temperature(initial: float, iteration: int) -> float:
    """Muneeb's schedule, T = T0 / (i + 1)."""
    return initial / (iteration + 1)


def allowance(temperature: float, uniform: float) -> float:
    """The largest rise that Metropolis's rule accepts: u < exp(-rise / T), solved for the rise.

    It is drawn before the trial runs, so that every worker later reaches the same verdict.
    """
    return float(-temperature * np.log(uniform))


def current_row(past: History) -> int:
    """Walk the chain: each complete trial is accepted or not against the state before it."""
    rows = np.flatnonzero(past.status == COMPLETE).tolist()
    costs = past.cost.tolist()
    current = rows[0] if rows else int(np.argmin(past.cost))
    for row in rows:
        if costs[row] - costs[current] <= past.records[row].get("allowance", 0.0):
            current = row
    return current


class SimulatedAnnealingSampler(MetaheuristicSampler):
    """Steps from the current point, and accepts a worse one less often as it cools.

    Args:
        step: A step's standard deviation, as a share of each range. By default it shrinks from
            0.3 to 0.02 over the budget.
        initial_temperature: T0, in the objective's units. By default it is the median gap
            between the best value so far and the next five.
        n_startup_trials: Draws before the chain starts from the best. By default a tenth of the
            budget, from 3 to 10.
    """

    _name = "sa"

    def __init__(
        self,
        *,
        n_trials: int = 100,
        seed: int | None = None,
        guided: bool = False,
        step: float | None = None,
        initial_temperature: float | None = None,
        n_startup_trials: int | None = None,
    ) -> None:
        super().__init__(n_trials=n_trials, seed=seed, guided=guided)
        self._step = check("step", step, 1e-9, 10)
        self._initial_temperature = check("initial_temperature", initial_temperature, 0)
        self._n_startup_trials = check("n_startup_trials", n_startup_trials, 1, whole=True)

    def _sizes(self, budget: int) -> tuple[int, int]:
        return self._n_startup_trials or int(np.clip(budget // 10, 3, 10)), 1

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        initial = self._initial_temperature
        if initial is None:
            best = np.sort(past.cost[past.status == COMPLETE])[:6]
            initial = float(np.median(best[1:] - best[0])) if len(best) > 1 else 0.0
        heat = temperature(initial, turn.generation - 1)
        step = self._step or 0.3 * (0.02 / 0.3) ** (turn.progress**1.5)
        delta = step * rng.normal(size=(count, len(past.space)))  # current + step * N(0, 1)
        return Moves(
            x=reflect(past.space.shift(past.x[current_row(past)], delta, rng)),
            role="move",
            notes={"allowance": allowance(heat, 1 - rng.random())},
        )

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        record = _study.read_record(trial)
        if "allowance" not in record:
            return
        accepted = False
        if state == TrialState.COMPLETE and values and np.isfinite(values[0]):
            with LOCK:
                past = self._history(study, trial)
            cost = -values[0] if study.direction == StudyDirection.MAXIMIZE else values[0]
            current = current_row(past)
            rise = cost - past.cost[current]
            accepted = past.status[current] != COMPLETE or rise <= record["allowance"]
        _study.label(study, trial, role="accepted move" if accepted else "rejected move")
