"""Pruners by name, or from the user's own code."""

import copy

from optuna import pruners

from windtune.errors import InputError
from windtune.runtime import user_code

_REDUCTION = 3  # a third of the trials reach each next rung, as Li et al. (2018) advise


def create_pruner(name: str, steps: tuple[int, int] | None = None) -> pruners.BasePruner:
    """The pruner of this name, or the one that a ``module:name`` is or makes.

    Args:
        name: As in ``search.pruner``.
        steps: The first step at which every trial has reported, and the last, if they are known. A
            rung before that first step would judge the same value as the next one.

    Raises:
        InputError: The user's code cannot be loaded, raises, or gives no pruner.
    """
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
