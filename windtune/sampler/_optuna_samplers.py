"""Two of Optuna's samplers keep shared state in the storage. Here it comes from the trials.

The changes are made to the object, through its private methods, so that they also reach a
subclass and a sampler that a user's factory made.
"""

import functools
from typing import Any

import numpy as np
from optuna._transform import _SearchSpaceTransform
from optuna.distributions import BaseDistribution
from optuna.samplers import CmaEsSampler, QMCSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial

SearchSpace = dict[str, BaseDistribution]


def replay_instead_of_unpickling(sampler: CmaEsSampler) -> None:
    """Rebuild the optimiser from finished trials, since a pickle in a database can run any code."""
    vars(sampler)["sample_relative"] = functools.partial(_sample_cmaes, sampler)


def _sample_cmaes(
    sampler: CmaEsSampler, study: Study, trial: FrozenTrial, search_space: SearchSpace
) -> dict[str, Any]:
    vars(sampler)["_restore_optimizer"] = functools.partial(
        _replayed_optimizer, sampler, study.directions[0], search_space
    )
    return type(sampler).sample_relative(sampler, study, trial, search_space)


def _replayed_optimizer(
    sampler: CmaEsSampler,
    direction: StudyDirection,
    search_space: SearchSpace,
    trials: list[FrozenTrial],
) -> Any:
    """The optimiser after every whole generation. Optuna then has nothing to tell it or store."""
    transform = _SearchSpaceTransform(
        search_space, transform_step=not sampler._with_margin, transform_0_1=True
    )
    optimizer = sampler._init_optimizer(transform, direction)
    sign = -1 if direction == StudyDirection.MAXIMIZE else 1
    # In the order of finishing, so that a slow trial does not change a generation afterwards.
    trials = sorted(trials, key=lambda trial: (trial.datetime_complete, trial.number))
    while True:
        generation: list[Any] = sampler._get_solution_trials(trials, optimizer.generation)
        if len(generation) < optimizer.population_size:
            return optimizer
        solutions = []
        for trial in generation[: optimizer.population_size]:
            x = trial.system_attrs.get("x_for_tell") or transform.transform(trial.params)
            solutions.append((np.array(x), sign * trial.value))
        optimizer.tell(solutions)


def share_sequence(sampler: QMCSampler, seed: int | None) -> None:
    """Give every worker the same sequence, in which a trial's number is its place.

    Optuna counts the places in a study attribute, which two workers can read at the same moment.
    """
    if seed is not None:
        sampler._seed = seed
    vars(sampler)["sample_relative"] = functools.partial(_sample_qmc, sampler)


def _sample_qmc(
    sampler: QMCSampler, study: Study, trial: FrozenTrial, search_space: SearchSpace
) -> dict[str, Any]:
    vars(sampler)["_find_sample_id"] = functools.partial(_place, trial.number)
    return type(sampler).sample_relative(sampler, study, trial, search_space)


def _place(number: int, study: Study, search_space: SearchSpace) -> int:
    return number
