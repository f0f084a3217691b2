"""How a trial ended, and one order for trials that ended in different ways."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from windtune.sampler._space import Array
from windtune.sampler.pareto import pareto_costs

COMPLETE, PRUNED, FAILED, RUNNING, WAITING = range(5)
_WIDEST_MARGIN = 1e300  # so that a finished trial never costs infinity


class Outcome(NamedTuple):
    """Values are signed so that lower is better."""

    status: int
    values: tuple[float, ...] = ()
    """One for each objective. A pruned trial has the last that it reported."""
    curve: Mapping[int, float] = {}
    """What the trial reported at each step."""
    constraints: Mapping[str, float] = {}
    seconds: float = 0.0
    """Its user attribute ``seconds``, or else how long it ran."""

    @property
    def violation(self) -> float:
        return violation(self.constraints)


def violation(constraints: Mapping[str, float]) -> float:
    """The sum of the constraints that are above 0. A feasible trial has none."""
    return sum(math.inf if math.isnan(v) else max(v, 0.0) for v in constraints.values())


def outcome_of(trial: FrozenTrial, signs: Sequence[int], also_minimize: Sequence[str]) -> Outcome:
    """A trial whose value is NaN or infinite counts as failed."""
    if not trial.state.is_finished():
        return Outcome(RUNNING if trial.state == TrialState.RUNNING else WAITING)
    seconds = _seconds(trial)
    curve = {step: signs[0] * value for step, value in trial.intermediate_values.items()}
    if trial.state == TrialState.COMPLETE:
        status = COMPLETE
        values = [sign * value for sign, value in zip(signs, trial.values, strict=True)]
    elif trial.state == TrialState.PRUNED:
        status = PRUNED
        last_value = curve[max(curve)] if curve else 0.0
        values = [last_value] * len(signs)
    else:
        return Outcome(FAILED, seconds=seconds)
    if not all(map(math.isfinite, values)):
        return Outcome(FAILED, seconds=seconds)
    further = (_attribute(trial, name) for name in also_minimize)
    return Outcome(status, (*values, *further), curve, trial.constraints, seconds)


def _seconds(trial: FrozenTrial) -> float:
    seconds = trial.user_attrs.get("seconds")
    if isinstance(seconds, Real) and 0 <= float(seconds) < math.inf:
        return float(seconds)
    return trial.duration.total_seconds() if trial.duration else 0.0


def _attribute(trial: FrozenTrial, name: str) -> float:
    metrics = trial.user_attrs.get("metrics")
    metric = metrics.get(name) if isinstance(metrics, dict) else None
    value = trial.user_attrs.get(name, metric)
    return float(value) if isinstance(value, Real) and math.isfinite(value) else math.nan


def costs(status: Array, values: Array, step: Array, violation: Array) -> Array:
    """A cost for each trial: feasible ones come first, then pruned, infeasible and failed ones.

    With one objective, a feasible trial's cost is its value. Pruned trials are ordered by how far
    they came and then by their last value, and infeasible ones by their violation (Deb, 2000).
    """
    feasible = (status == COMPLETE) & (violation == 0)
    cost = np.full(len(status), np.inf)
    own = values[feasible, 0] if values.shape[1] == 1 else pareto_costs(values[feasible])
    cost[feasible] = own
    best = float(own.min()) if len(own) else 0.0
    worst = float(own.max()) if len(own) else 0.0
    margin = min(worst - best or abs(worst) or 1.0, _WIDEST_MARGIN)
    rest = np.flatnonzero((status < FAILED) & ~feasible)
    order = rest[np.lexsort((values[rest, 0], -step[rest], violation[rest]))]
    cost[order] = worst + margin * np.arange(1, len(order) + 1) / (2 * len(order) + 2)
    cost[status == FAILED] = worst + margin
    return cost
