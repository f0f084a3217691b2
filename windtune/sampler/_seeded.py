"""Other people's samplers, with streams that are distinct across workers and repeatable."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

_KEPT = 64  # more trials than one process has in flight


class SeededByTrial(BaseSampler):
    """Gives each trial a sampler of its own, seeded by the study's seed and the trial's number.

    With one seed for the study, every worker would propose the same points.
    """

    def __init__(self, make: Callable[..., BaseSampler], seed: int | None) -> None:
        self._make = make
        self._seed = np.random.SeedSequence(seed).entropy
        self._samplers: dict[tuple[str, int], BaseSampler] = {}
        make(seed=0)  # so that a wrong option is refused now

    def _of(self, study: Study, trial: FrozenTrial) -> BaseSampler:
        key = study.study_name, trial.number
        if key not in self._samplers:
            stream = np.random.SeedSequence(self._seed, spawn_key=(trial.number,))
            self._samplers = dict(list(self._samplers.items())[-_KEPT:])
            self._samplers[key] = self._make(seed=int(stream.generate_state(1)[0]))
        return self._samplers[key]

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        return self._of(study, trial).infer_relative_search_space(study, trial)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        return self._of(study, trial).sample_relative(study, trial, search_space)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        sampler = self._of(study, trial)
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        self._of(study, trial).before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """This is where TPE calls its ``constraints_func``."""
        self._of(study, trial).after_trial(study, trial, state, values)


class SeededByWorker(SeededByTrial):
    """Gives each worker one sampler for a study, seeded by the number of its first trial there.

    No two workers begin with the same trial, so their streams differ, also after a restart. The
    sampler lives on from trial to trial, so it may keep state in memory.
    """

    def _of(self, study: Study, trial: FrozenTrial) -> BaseSampler:
        known = (own for (name, _), own in self._samplers.items() if name == study.study_name)
        return next(known, None) or super()._of(study, trial)
