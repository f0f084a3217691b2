"""Begins a study with settings that did well elsewhere."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from windtune.errors import InputError
from windtune.sampler import _study

_ROLE = "warm start"


class WarmStarted(BaseSampler):
    """Gives the first trials these settings, and leaves all else to ``sampler``.

    Unlike enqueued trials, the settings need not fit the space, which is not known beforehand. A
    number moves to the nearest that its range allows. A parameter that the settings lack, or a
    choice that is not offered, is left to ``sampler``.
    """

    def __init__(self, sampler: BaseSampler, settings: Sequence[Mapping[str, Any]]) -> None:
        if not isinstance(settings, Sequence) or not all(isinstance(s, Mapping) for s in settings):
            raise InputError("warm_start must be a list of settings, such as [study.best_params].")
        self._sampler = sampler
        self._settings = [dict(params) for params in settings]

    def _settings_of(self, study: Study, trial: FrozenTrial) -> Mapping[str, Any]:
        """The settings go in order to the trials that were not enqueued."""
        free = (other for other in _study.all_trials(study) if not _was_enqueued(other))
        pairs = zip(free, self._settings, strict=False)
        return next((settings for other, settings in pairs if other.number == trial.number), {})

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        self._sampler.before_trial(study, trial)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        if self._settings_of(study, trial):
            return {}
        return self._sampler.infer_relative_search_space(study, trial)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if self._settings_of(study, trial):
            return {}
        return self._sampler.sample_relative(study, trial, search_space)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        settings = self._settings_of(study, trial)
        if param_name in settings and _can_take(param_distribution, settings[param_name]):
            if trial.user_attrs.get("role") != _ROLE:
                _study.label(study, trial, generation=0, role=_ROLE)
            return _nearest(param_distribution, settings[param_name])
        return self._sampler.sample_independent(study, trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        self._sampler.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        self._sampler.reseed_rng()


def _was_enqueued(trial: FrozenTrial) -> bool:
    """A trial that lost its worker waits with fixed parameters too, but keeps its role."""
    return "fixed_params" in trial.system_attrs and trial.user_attrs.get("role") != _ROLE


def _can_take(distribution: BaseDistribution, value: Any) -> bool:
    if isinstance(distribution, CategoricalDistribution):
        return value in distribution.choices
    return isinstance(value, Real) and math.isfinite(value)


def _nearest(distribution: Any, value: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[distribution.choices.index(value)]
    low = distribution.low
    step = distribution.step
    on_grid = low + round((value - low) / step) * step if step else value
    return distribution.to_external_repr(float(min(max(on_grid, low), distribution.high)))
