"""Makes any sampler class or factory safe to share between workers."""

import copy
import functools
import importlib.util
import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from optuna.samplers import (
    BaseSampler,
    CmaEsSampler,
    GPSampler,
    GridSampler,
    QMCSampler,
    RandomSampler,
    TPESampler,
)

from windtune.errors import InputError
from windtune.sampler import _optuna_samplers
from windtune.sampler._seeded import SeededByTrial, SeededByWorker
from windtune.sampler.base import MetaheuristicSampler

Factory = Callable[..., BaseSampler]

# Optuna imports these only after a study's first trials, and would fail then.
_PACKAGES = {CmaEsSampler: "cmaes", GPSampler: "torch"}
_SEEDS = 2**32  # Optuna's samplers take no larger seed
_LOCKS: dict[type, Callable[[], Any]] = {
    type(make()): make for make in (threading.Lock, threading.RLock)
}


class StudyPlan(NamedTuple):
    """What all the workers of a study agree on."""

    n_trials: int
    seconds: float | None
    seed: int | None


def parameters_of(factory: Factory | BaseSampler) -> tuple[list[str], bool]:
    """The keywords that ``factory`` names, and whether it takes others too.

    A constructor with ``**options`` is taken to pass them to its base class.
    """
    if isinstance(factory, BaseSampler):
        return [], False
    if isinstance(factory, functools.partial):
        return parameters_of(factory.func)
    chain = factory.__mro__[:-1] if isinstance(factory, type) else (factory,)
    names: list[str] = []
    for link in chain:
        parameters = inspect.signature(link).parameters.values()
        names += [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        if not any(p.kind == p.VAR_KEYWORD for p in parameters):
            return list(dict.fromkeys(names)), False
    return names, True


def from_factory(
    label: str,
    factory: Factory | BaseSampler,
    plan: StudyPlan,
    options: Mapping[str, Any],
) -> BaseSampler:
    """The factory's sampler, seeded in the way that suits its kind."""
    is_qmc = isinstance(factory, type) and issubclass(factory, QMCSampler)
    if is_qmc and "scramble" in parameters_of(factory)[0]:
        options = {"scramble": True, **options}  # unscrambled, it would ignore the seed
    make = _Maker(label, factory, plan, options)
    sampler = make(plan.seed)
    if isinstance(sampler, MetaheuristicSampler | GridSampler | SeededByTrial):
        return sampler
    if type(sampler) in (TPESampler, RandomSampler) and make.takes_seed:
        # They keep no state, so any worker can draw any trial.
        return SeededByTrial(make, plan.seed)
    return SeededByWorker(make, plan.seed)


class _Maker:
    """Calls a factory with the arguments that it accepts, and adapts what it returns."""

    def __init__(
        self,
        label: str,
        factory: Factory | BaseSampler,
        plan: StudyPlan,
        options: Mapping[str, Any],
    ) -> None:
        self._label = label
        self._factory = factory
        self._plan = plan
        names, takes_others = parameters_of(factory)
        self.takes_seed = "seed" in names or takes_others
        # With only **options to go by, n_trials is left out: Optuna's samplers would refuse it.
        self._options = dict(options)
        if "n_trials" in names:
            self._options["n_trials"] = plan.n_trials

    def __call__(self, seed: int | None) -> BaseSampler:
        if seed is not None:
            seed %= _SEEDS
        if isinstance(self._factory, BaseSampler):
            sampler = _copied(self._factory)
        elif self.takes_seed:
            sampler = self._factory(seed=seed, **self._options)
        else:
            sampler = self._factory(**self._options)
        if not isinstance(sampler, BaseSampler):
            raise InputError(f"{self._label} must give an Optuna sampler, but gave {sampler!r}.")
        if not self.takes_seed:
            sampler.reseed_rng()
            _optuna_samplers.reseed(_parts(sampler), seed, self._plan.seed)
        for part in _parts(sampler):
            self._adapt(part)
        return sampler

    def _adapt(self, sampler: BaseSampler) -> None:
        for kind, package in _PACKAGES.items():
            if isinstance(sampler, kind) and importlib.util.find_spec(package) is None:
                raise InputError(
                    f"The sampler {self._label} needs the package {package}: pip install {package}"
                )
        _optuna_samplers.adapt(sampler, self._plan.seed)
        if isinstance(sampler, MetaheuristicSampler):
            sampler._study_seconds = self._plan.seconds
            if self._plan.seed is not None:
                sampler._seed = np.random.SeedSequence(self._plan.seed).entropy


def _copied(sampler: BaseSampler) -> BaseSampler:
    """A deep copy, with locks of its own. Python refuses to copy those of Optuna's samplers."""
    held = [value for part in _parts(sampler) for value in vars(part).values()]
    new_locks = {id(value): _LOCKS[type(value)]() for value in held if type(value) in _LOCKS}
    return copy.deepcopy(sampler, memo=new_locks)


def _parts(sampler: BaseSampler) -> Iterator[BaseSampler]:
    """The sampler and those that it holds, as `PartialFixedSampler` holds its base sampler."""
    seen: set[int] = set()
    waiting: list[object] = [sampler]
    while waiting:
        value = waiting.pop()
        if id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, BaseSampler):
            yield value
            waiting += vars(value).values()
        elif isinstance(value, list | tuple | dict):
            items = value.values() if isinstance(value, dict) else value
            waiting += [item for item in items if isinstance(item, BaseSampler)]
