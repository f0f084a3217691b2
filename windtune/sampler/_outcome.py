"""How a trial ended, in the terms that the samplers use."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

from optuna.trial import FrozenTrial, TrialState

from windtune.sampler._ranking import COMPLETE, FAILED, PRUNED, RUNNING, WAITING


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
        status, values = COMPLETE, [s * v for s, v in zip(signs, trial.values, strict=True)]
    elif trial.state == TrialState.PRUNED:
        status, values = PRUNED, [curve[max(curve)] if curve else 0.0] * len(signs)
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
    value = trial.user_attrs.get(name, metrics.get(name) if isinstance(metrics, dict) else None)
    return float(value) if isinstance(value, Real) and math.isfinite(value) else math.nan
