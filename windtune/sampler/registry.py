"""Makes a sampler from its name, its class or a factory."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from optuna.samplers import (
    BaseSampler,
    CmaEsSampler,
    GPSampler,
    GridSampler,
    RandomSampler,
    TPESampler,
)

from windtune.errors import InputError, unknown_name
from windtune.sampler._factories import StudyPlan, from_factory, parameters_of
from windtune.sampler._options import check, check_size
from windtune.sampler._warm_start import WarmStarted
from windtune.sampler.bayes import BayesianSampler
from windtune.sampler.fwa import FireworksSampler
from windtune.sampler.ga import GeneticSampler
from windtune.sampler.mpso import MPSOSampler
from windtune.sampler.pso import PSOSampler
from windtune.sampler.sa import SimulatedAnnealingSampler
from windtune.sampler.sfs_pso import SFSPSOSampler

_ALGORITHMS: dict[str, Any] = {
    "sa": SimulatedAnnealingSampler,
    "pso": PSOSampler,
    "mpso": MPSOSampler,
    "fwa": FireworksSampler,
    "sfs-pso": SFSPSOSampler,
    "ga": GeneticSampler,
}
_OPTUNA: dict[str, Any] = {
    "tpe": TPESampler,
    "random": RandomSampler,
    "grid": GridSampler,
    # Its warning about each categorical parameter would be repeated in every trial.
    "cmaes": functools.partial(CmaEsSampler, warn_independent_sampling=False),
    "gp": functools.partial(GPSampler, warn_independent_sampling=False),
}
_GUIDED = {
    f"guided-{name}": functools.partial(kind, guided=True) for name, kind in _ALGORITHMS.items()
}
_KINDS = {"auto": BayesianSampler, "bayes": BayesianSampler, **_ALGORITHMS, **_GUIDED, **_OPTUNA}

SAMPLER_NAMES = tuple(_KINDS)
"""The names of the built-in samplers, as `create_sampler` and ``--sampler`` take them."""


def create_sampler(
    name: str | Callable[..., BaseSampler] | BaseSampler,
    *,
    n_trials: int = 100,
    seed: int | None = None,
    warm_start: Sequence[Mapping[str, Any]] = (),
    study_seconds: float | None = None,
    **options: Any,
) -> BaseSampler:
    """Make a sampler from its name or class. Workers that make the same call share one search.

    Args:
        name: One of `SAMPLER_NAMES`, any Optuna sampler's class, or a function that returns a
            sampler. A class or function is given ``seed`` and ``n_trials`` if it accepts them. A
            sampler object is copied, and given ``seed`` in place of its own.
        n_trials: The study's planned budget.
        seed: Use the same one in every worker.
        warm_start: Settings for the study's first trials, such as the best few of another study.
            They need only overlap with this study's space. ``grid`` ignores them.
        study_seconds: The study's budget of time, if it has one. A metaheuristic's schedules then
            follow whichever budget runs out first. It is for the caller to end the study.
        **options: Arguments of the class or function. ``grid`` needs ``search_space``.

    Returns:
        An Optuna sampler, to pass to ``optuna.create_study``.

    Raises:
        InputError: The name or an option is unknown, an option is out of its range, or a package
            that the sampler needs is missing.

    >>> type(create_sampler("guided-fwa", n_trials=40, seed=0)).__name__
    'FireworksSampler'
    >>> import optuna
    >>> sampler = create_sampler(optuna.samplers.NSGAIISampler, seed=0, population_size=8)
    """
    if isinstance(name, str):
        if name not in SAMPLER_NAMES:
            raise unknown_name("sampler", name, SAMPLER_NAMES)
        label = name
        factory = _KINDS[name]
    else:
        label = getattr(name, "__name__", type(name).__name__)
        factory = name
    if not callable(factory) and not isinstance(factory, BaseSampler):
        raise InputError(f"A sampler is a name, a sampler's class or a function, not {name!r}.")
    if factory in (RandomSampler, GridSampler):  # they look at no objective
        options.pop("also_minimize", None)
    if factory is GridSampler and "search_space" not in options:
        raise InputError("The grid sampler needs the option search_space: each parameter's values.")
    _check_options(label, factory, options)
    plan = StudyPlan(
        n_trials=n_trials,
        seconds=check("study_seconds", study_seconds, 0),
        seed=check("seed", seed, 0, whole=True),
    )
    sampler = from_factory(label, factory, plan, options)
    if warm_start and not isinstance(sampler, GridSampler):
        return WarmStarted(sampler, warm_start)
    return sampler


def _check_options(label: str, factory: Any, options: Mapping[str, Any]) -> None:
    names, takes_others = parameters_of(factory)
    known = [name for name in names if name not in ("n_trials", "seed")]
    for option in options:
        if option in known or takes_others:
            continue
        if option == "also_minimize":
            raise InputError(
                f"{label} cannot search for several objectives (also_minimize). "
                "Choose auto, bayes, ga, guided-ga or random."
            )
        if option == "constraints_func":
            raise InputError(
                f"{label} takes no constraints_func. Call trial.set_constraint in the objective."
            )
        raise unknown_name(f"option of {label}", option, known)
    for option in ("population_size", "popsize"):  # Optuna's samplers set no limit themselves
        check_size(option, options.get(option), 2)
