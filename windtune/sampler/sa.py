"""Simulated annealing, after Muneeb (2022)."""

from collections.abc import Sequence

import numpy as np
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from windtune.sampler import _study
from windtune.sampler._history import History
from windtune.sampler._options import check, check_size
from windtune.sampler._outcome import COMPLETE, violation
from windtune.sampler._space import reflect
from windtune.sampler._turn import Moves, Turn
from windtune.sampler.base import LOCK, MetaheuristicSampler, shrinking

_PUBLISHED_TEMPERATURE = 10.0
_PUBLISHED_STEP = 10 / 490  # Muneeb steps by 10 in a lookback from 10 to 500


def temperature(initial: float, iteration: int) -> float:
    """Muneeb's schedule, T = T0 / (i + 1)."""
    return initial / (iteration + 1)


def allowance(temperature: float, uniform: float) -> float:
    """The largest rise that Metropolis's rule accepts: u < exp(-rise / T), solved for the rise.

    It is drawn before the trial runs, so that every worker later reaches the same verdict.
    """
    return float(-temperature * np.log(uniform))


def accepts(rise: float, added_violation: float, allowance: float) -> bool:
    """Breaking the constraints by less always wins. Otherwise Metropolis's rule decides."""
    return added_violation < 0 or (not added_violation > 0 and rise <= allowance)


def current_row(past: History) -> int:
    """Walk the chain: each complete trial is accepted or not against the state before it."""
    rows = np.flatnonzero(past.status == COMPLETE).tolist()
    values = past.values[:, 0].tolist()
    violations = past.violation.tolist()
    current = rows[0] if rows else int(np.argmin(past.cost))
    for row in rows:
        rise = values[row] - values[current]
        added = violations[row] - violations[current]
        if accepts(rise, added, past.records[row].get("allowance", 0.0)):
            current = row
    return current


class SimulatedAnnealingSampler(MetaheuristicSampler):
    """Simulated annealing, as in Muneeb (2022).

    Each trial is a random step from the current point. A worse point is accepted with a
    probability that falls as the temperature drops.

    Args:
        n_trials: The study's planned budget, which sets the schedules and the default sizes.
        seed: The random seed. Use the same one in every worker.
        guided: Draw each move many times, and let a Gaussian process choose among the draws.
        step: A step's standard deviation, as a fraction of each range. By default it shrinks from
            0.3 to 0.02 over the budget.
        initial_temperature: T0, in the objective's units. By default it is the median gap between
            the best value so far and the next five.
        n_startup_trials: The number of initial trials, from the best of which the chain starts. By
            default it is a tenth of the budget, but at least 3 and at most 10.
        as_published: Use Muneeb's search: one random start, T0 = 10, a fixed step of 10/490, and
            clipping at the bounds. The arguments above override these values.

    Raises:
        InputError: An argument is out of its range.

    >>> import optuna
    >>> study = optuna.create_study(sampler=SimulatedAnnealingSampler(n_trials=60, seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, n_trials=60)
    >>> round(study.best_params["x"])
    2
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
        as_published: bool = False,
    ) -> None:
        super().__init__(n_trials=n_trials, seed=seed, guided=guided, as_published=as_published)
        if as_published:
            step = _PUBLISHED_STEP if step is None else step
            n_startup_trials = 1 if n_startup_trials is None else n_startup_trials
            if initial_temperature is None:
                initial_temperature = _PUBLISHED_TEMPERATURE
        self._step = check("step", step, 1e-9, 10)
        self._initial_temperature = check("initial_temperature", initial_temperature, 0)
        self._n_startup_trials = check_size("n_startup_trials", n_startup_trials, 1)

    def generation_sizes(self, n_trials: int) -> tuple[int, int]:
        return self._n_startup_trials or int(np.clip(n_trials // 10, 3, 10)), 1

    def _moves(self, past: History, turn: Turn, rng: np.random.Generator, count: int) -> Moves:
        initial = self._initial_temperature
        if initial is None:
            best = np.sort(past.values[past.status == COMPLETE, 0])[:6]
            initial = float(np.median(best[1:] - best[0])) if len(best) > 1 else 0.0
        heat = temperature(initial, turn.generation - 1)
        step = self._step or shrinking(0.3, 0.02, turn.progress)
        delta = step * rng.normal(size=(count, len(past.space)))  # current + step * N(0, 1)
        x = past.space.shift(past.x[current_row(past)], delta, rng)
        return Moves(
            x=x if self._as_published else reflect(x),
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
            rise = cost - past.values[current, 0]
            added = violation(trial.constraints) - float(past.violation[current])
            accepted = past.status[current] != COMPLETE or accepts(rise, added, record["allowance"])
        kind = "detour" if trial.user_attrs.get("role") == "detour" else "move"
        _study.label(study, trial, role=f"{'accepted' if accepted else 'rejected'} {kind}")
