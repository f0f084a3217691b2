"""Samplers by name. A new algorithm is one file and one entry in `_ALGORITHMS`."""

import functools
import inspect
from typing import Any

from optuna.samplers import BaseSampler, GridSampler, RandomSampler, TPESampler

from windtune.errors import InputError, unknown_name
from windtune.sampler._seeded import SeededByTrial
from windtune.sampler.base import check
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
_AUTO = "guided-ga"

SAMPLER_NAMES = ("auto", *_ALGORITHMS, *(f"guided-{name}" for name in _ALGORITHMS), *_OPTUNA)


def _options_of(kind: Any) -> list[str]:
    parameters = inspect.signature(kind).parameters
    inherited = _options_of(kind.__base__) if "options" in parameters else []
    own = [name for name in parameters if name not in ("n_trials", "seed", "guided", "options")]
    return own + inherited


def create_sampler(
    name: str, *, n_trials: int = 100, seed: int | None = None, **options: Any
) -> BaseSampler:
    """The sampler of this name, which is one of `SAMPLER_NAMES`.

    ``options`` go to its class; ``grid`` needs ``search_space``.

    >>> type(create_sampler("guided-fwa", n_trials=40, seed=0)).__name__
    'FireworksSampler'
    """
    if name not in SAMPLER_NAMES:
        raise unknown_name("sampler", name, SAMPLER_NAMES)
    full = _AUTO if name == "auto" else name
    kind = _OPTUNA.get(full) or _ALGORITHMS[full.removeprefix("guided-")]
    for option in options:
        if option not in _options_of(kind):
            raise unknown_name(f"option of {name}", option, _options_of(kind))
    if name not in _OPTUNA:
        return kind(n_trials=n_trials, seed=seed, guided=full.startswith("guided-"), **options)
    seed = check("seed", seed, 0, whole=True)
    if name != "grid":
        return SeededByTrial(functools.partial(kind, **options), seed)
    if "search_space" not in options:
        raise InputError("The grid sampler needs the option search_space: each parameter's values.")
    return GridSampler(seed=seed and seed % 2**32, **options)
