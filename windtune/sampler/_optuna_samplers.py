"""Makes Optuna's own samplers fit for several workers, and fair rivals of ours.

The changes are made to the object, through its private methods, so that they also reach a
subclass and a sampler that a user's factory made.
"""

import copy
import functools
from collections.abc import Container, Iterable
from typing import Any

import numpy as np
from optuna._transform import _SearchSpaceTransform
from optuna.distributions import BaseDistribution
from optuna.samplers import (
    BaseGASampler,
    BaseSampler,
    CmaEsSampler,
    GPSampler,
    GridSampler,
    QMCSampler,
    TPESampler,
)
from optuna.samplers._lazy_random_state import LazyRandomState
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from windtune.sampler import _study
from windtune.sampler._history import Reader
from windtune.sampler._outcome import COMPLETE
from windtune.sampler._targets import final_values

SearchSpace = dict[str, BaseDistribution]


def adapt(sampler: BaseSampler, seed: int | None) -> None:
    """Change one of Optuna's samplers in place. ``seed`` is the study's, which all workers have."""
    replaced = vars(sampler)
    if isinstance(sampler, TPESampler | GPSampler | CmaEsSampler | BaseGASampler):
        replaced["before_trial"] = functools.partial(_label_random_start, sampler)
    if isinstance(sampler, CmaEsSampler):
        replaced["sample_relative"] = functools.partial(_sample_cmaes, sampler)
    elif isinstance(sampler, GPSampler):
        replaced["sample_relative"] = functools.partial(_sample_gp, sampler)
    elif isinstance(sampler, QMCSampler):
        replaced["sample_relative"] = functools.partial(_sample_qmc, sampler)
        if seed is not None:
            sampler._seed = seed


def reseed(samplers: Iterable[BaseSampler], worker_seed: int | None, seed: int | None) -> None:
    """Seed samplers that were made without the study's ``seed``, so that its repeats differ.

    ``reseed_rng`` is not enough: it cannot be repeated, and it reaches neither CMA-ES's own
    generator, nor the order of a grid, nor a sequence that is not scrambled.
    """
    seeds = np.random.default_rng(worker_seed)
    for sampler in samplers:
        for value in vars(sampler).values():
            if isinstance(value, LazyRandomState):
                value.rng.seed(seeds.integers(2**32))
        if isinstance(sampler, QMCSampler):
            sampler._scramble = True
        elif isinstance(sampler, GridSampler) and seed is not None:
            np.random.default_rng(seed).shuffle(sampler._all_grids)  # alike in all workers


def _label_random_start(sampler: Any, study: Study, trial: FrozenTrial) -> None:
    """Mark the trials that no result has steered, so that a report can tell that it has begun."""
    type(sampler).before_trial(sampler, study, trial)
    states = [other.state for other in _study.all_trials(study)]
    results = states.count(TrialState.COMPLETE)
    if isinstance(sampler, BaseGASampler):
        needed = sampler.population_size or 0
    else:
        results += states.count(TrialState.PRUNED)
        needed = sampler._n_startup_trials
    if results < needed and "role" not in trial.user_attrs:
        is_enqueued = "fixed_params" in trial.system_attrs
        _study.label(study, trial, role="enqueued" if is_enqueued else "initial")


class _StudyWithPrunedTrials:
    """A study whose pruned trials look complete, for a sampler that would ignore them.

    Args:
        by_rank: Value them as a metaheuristic does, behind all complete trials and in an order that
            later trials do not change. Otherwise their values are estimated as by ``bayes``.
    """

    def __init__(
        self, study: Study, trial: FrozenTrial, search_space: SearchSpace, *, by_rank: bool
    ) -> None:
        self._real = study
        self._trials = list(_study.all_trials(study))
        pruned = self._usable_pruned(search_space)
        if not pruned:
            return
        sign = -1 if study.directions[0] == StudyDirection.MAXIMIZE else 1
        past = Reader([sign], ()).read(self._trials, {}, trial.number)
        if not (past.status == COMPLETE).any():
            return
        rows = np.flatnonzero(past.finished)
        costs = past.cost[rows] if by_rank else final_values(past, rows)[:, 0]
        for number, cost in zip(past.number[rows], costs, strict=True):
            if number in pruned:
                completed = copy.copy(self._trials[number])
                completed.state = TrialState.COMPLETE
                completed.values = [sign * float(cost)]
                self._trials[number] = completed

    def _usable_pruned(self, search_space: SearchSpace) -> set[int]:
        """The numbers of those that have the parameters and constraints of the complete ones."""
        complete = self._get_trials(states=[TrialState.COMPLETE])
        if not complete or len(self._real.directions) > 1:
            return set()
        return {
            trial.number
            for trial in self._get_trials(states=[TrialState.PRUNED])
            if search_space.items() <= trial.distributions.items()
            and trial.constraints.keys() == complete[0].constraints.keys()
        }

    def _get_trials(
        self, states: Container[TrialState] | None = None, **_: Any
    ) -> list[FrozenTrial]:
        return [trial for trial in self._trials if states is None or trial.state in states]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)


def _sample_gp(
    sampler: GPSampler, study: Study, trial: FrozenTrial, search_space: SearchSpace
) -> dict[str, Any]:
    seen: Any = _StudyWithPrunedTrials(study, trial, search_space, by_rank=False)
    return type(sampler).sample_relative(sampler, seen, trial, search_space)


def _sample_cmaes(
    sampler: CmaEsSampler, study: Study, trial: FrozenTrial, search_space: SearchSpace
) -> dict[str, Any]:
    """Rebuild the optimiser from finished trials, since a pickle in a database can run any code."""
    vars(sampler)["_restore_optimizer"] = functools.partial(
        _replayed_optimizer, sampler, study.directions[0], search_space
    )
    seen: Any = _StudyWithPrunedTrials(study, trial, search_space, by_rank=True)
    params = type(sampler).sample_relative(sampler, seen, trial, search_space)
    stored = _study.all_trials(study)[trial.number]
    generation = stored.system_attrs.get(sampler._attr_key_generation)
    if not generation and "role" not in stored.user_attrs:
        _study.label(study, trial, role="initial")
    return params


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


def _sample_qmc(
    sampler: QMCSampler, study: Study, trial: FrozenTrial, search_space: SearchSpace
) -> dict[str, Any]:
    """Give every worker the same sequence, in which a trial's number is its place.

    Optuna counts the places in a study attribute, which two workers can read at the same moment.
    """
    vars(sampler)["_find_sample_id"] = functools.partial(_place, trial.number)
    return type(sampler).sample_relative(sampler, study, trial, search_space)


def _place(number: int, study: Study, search_space: SearchSpace) -> int:
    return number
