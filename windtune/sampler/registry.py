"""Samplers by name. A new algorithm is one file and one entry in `_ALGORITHMS`."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from optuna.samplers import BaseSampler, GridSampler, RandomSampler, TPESampler

from windtune.errors import InputError, unknown_name
from windtune.sampler._seeded import SeededByTrial
from windtune.sampler._warm_start import WarmStarted
from windtune.sampler.base import check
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
_OPTUNA: dict[str, Any] = {"tpe": TPESampler, "random": RandomSampler, "grid": GridSampler}
_GUIDED = {f"guided-{name}": kind for name, kind in _ALGORITHMS.items()}
_KINDS = {"auto": BayesianSampler, "bayes": BayesianSampler, **_ALGORITHMS, **_GUIDED, **_OPTUNA}
# In release 1.0 `auto` was `guided-ga`, and with one of that sampler's options it still is.
_GENETIC_OPTIONS = {"population_size", "n_parents", "mutation_rate", "mutation_step"}

SAMPLER_NAMES = tuple(_KINDS)


def _options_of(kind: Any) -> list[str]:
    parameters = inspect.signature(kind).parameters
    inherited = _options_of(kind.__base__) if "options" in parameters else []
    own = [name for name in parameters if name not in ("n_trials", "seed", "guided", "options")]
    return list(dict.fromkeys(own + inherited))


def create_sampler(
    name: str,
    *,
    n_trials: int = 100,
    seed: int | None = None,
    warm_start: Sequence[Mapping[str, Any]] = (),
    **options: Any,
) -> BaseSampler:
    """The sampler of this name.

    Args:
        name: One of `SAMPLER_NAMES`.
        n_trials: The study's planned budget.
        seed: Use the same one in every worker.
        warm_start: Settings for the study's first trials, such as the best few of another study.
            They need only overlap with this study's space. ``grid`` ignores them.
        options: Arguments of the sampler's class. ``grid`` needs ``search_space``.

    Raises:
        InputError: The name or an option is unknown, or an option is out of its range.

    >>> type(create_sampler("guided-fwa", n_trials=40, seed=0)).__name__
    'FireworksSampler'
    """
    if name not in SAMPLER_NAMES:
        raise unknown_name("sampler", name, SAMPLER_NAMES)
    if name == "auto" and _GENETIC_OPTIONS & options.keys():
        name = "guided-ga"
    sampler = _create(name, n_trials, seed, _checked(name, options))
    return WarmStarted(sampler, warm_start) if warm_start and name != "grid" else sampler


def _checked(name: str, options: dict[str, Any]) -> dict[str, Any]:
    known = _options_of(_KINDS[name])
    if name in ("random", "grid"):  # they look at no objective, so any number will do
        options = {key: value for key, value in options.items() if key != "also_minimize"}
    for option in options:
        if option in known:
            continue
        if option == "also_minimize":
            raise InputError(
                f"{name} cannot search for several objectives (also_minimize). "
                "Choose auto, bayes, ga, guided-ga or random."
            )
        if option == "constraints_func":
            raise InputError(
                f"{name} takes no constraints_func. Call trial.set_constraint in the objective."
            )
        raise unknown_name(f"option of {name}", option, known)
    return options


def _create(name: str, n_trials: int, seed: int | None, options: dict[str, Any]) -> BaseSampler:
    kind = _KINDS[name]
    if name in _GUIDED:
        return kind(n_trials=n_trials, seed=seed, guided=True, **options)
    if name not in _OPTUNA:
        return kind(n_trials=n_trials, seed=seed, **options)
    seed = check("seed", seed, 0, whole=True)
    if name != "grid":
        return SeededByTrial(functools.partial(kind, **options), seed)
    if "search_space" not in options:
        raise InputError("The grid sampler needs the option search_space: each parameter's values.")
    return GridSampler(seed=seed and seed % 2**32, **options)
