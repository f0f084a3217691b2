"""Pruners by name, or from the user's own code."""

import copy
import functools
import types
from typing import Any

from optuna import Study, pruners
from optuna.trial import FrozenTrial

from windtune.errors import InputError
from windtune.runtime import user_code

_REDUCTION = 3  # a third of the trials reach each next rung, as Li et al. (2018) advise


def create_pruner(
    name: str, steps: tuple[int, int] | None = None, *, seed: int = 0
) -> pruners.BasePruner:
    """The pruner of this name, or the one that a ``module:name`` is or makes.

    Args:
        name: As in ``search.pruner``.
        steps: The first step at which every trial has reported, and the last, if they are known. A
            rung before that first step would judge the same value as the next one.
        seed: The repeat's. It decides which of Hyperband's brackets each trial is in.

    Raises:
        InputError: The user's code cannot be loaded, raises, or gives no pruner.
    """
    pruner = _built_in(name, steps) or _of_the_user(name)
    if isinstance(pruner, pruners.HyperbandPruner):
        vars(pruner)["_get_bracket_id"] = functools.partial(_bracket, pruner, seed)
    return pruner


def _bracket(pruner: pruners.HyperbandPruner, seed: int, study: Study, trial: FrozenTrial) -> int:
    """Optuna draws it from the study's name, which differs between the samplers of a repeat."""
    renamed: Any = types.SimpleNamespace(study_name=f"seed {seed}")
    return type(pruner)._get_bracket_id(pruner, renamed, trial)


def _built_in(name: str, steps: tuple[int, int] | None) -> pruners.BasePruner | None:
    first, last = steps or (1, "auto")
    match name:
        case "median":
            return pruners.MedianPruner(n_startup_trials=4, n_warmup_steps=2)
        case "halving":
            return pruners.SuccessiveHalvingPruner(first, reduction_factor=_REDUCTION)
        case "hyperband":
            return pruners.HyperbandPruner(first, last, reduction_factor=_REDUCTION)
        case "none":
            return pruners.NopPruner()
    return None


def _of_the_user(name: str) -> pruners.BasePruner:
    found = user_code.load(name)
    try:
        pruner = found() if callable(found) else copy.deepcopy(found)
    except Exception as error:
        raise InputError(
            f"The pruner {name} cannot be made: {user_code.described(error)}"
        ) from None
    if not isinstance(pruner, pruners.BasePruner):
        raise InputError(
            f"{user_code.defined_at(name)} must be an Optuna pruner, or a class or function that "
            f"makes one without arguments. It gives {type(pruner).__name__}."
        )
    return pruner
