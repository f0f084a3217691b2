"""``[ablations]``: the winning settings with one change each, to show what that part is worth."""

import re
from collections.abc import Mapping
from typing import Any

from windtune.errors import InputError, unknown_name
from windtune.models.features.inputs import WITHOUT_SOURCE
from windtune.models.learner import Hyperparameters
from windtune.models.learners import LEARNERS, learner_named
from windtune.models.networks import NETWORKS
from windtune.models.own_code import PARAMS, storable
from windtune.models.training.methods import RATE_SETTINGS
from windtune.objectives import ranges
from windtune.objectives.space import SearchSpace

Changes = Mapping[str, Any]

_TRANSFORM_KEYS = ("transform", "history")
_OTHER_MODELS = re.compile(r"forecaster|average|first_trial|no_search|without_networks|network\b.*")


def check(name: str, changes: Changes, space: SearchSpace) -> None:
    """Raise `InputError` unless this is an ablation that the space's networks can follow."""
    if not name.strip() or _OTHER_MODELS.fullmatch(name) or name in LEARNERS.keys() - NETWORKS:
        raise InputError("Another model is scored under this name. Choose another.")
    if not changes:
        raise InputError("It changes nothing. Give it a setting, as in { dropout = 0.0 }.")
    if "network" in changes:
        raise InputError(
            "Another network needs its own search. Run one, and then `windtune compare --models`."
        )
    for key, value in changes.items():
        if isinstance(value, Mapping):
            raise InputError(f"{key} takes one value here, and is not searched.")
        if key in _TRANSFORM_KEYS:
            _check_transform(key, value, space)
        elif (setting := _as_setting(key, space.networks)) is not None:
            ranges.checked_entry(key, value, setting)
        elif key not in space.setting_names and not any(map(space.has_own_code, space.networks)):
            raise unknown_name("setting", key, space.setting_names)


def _check_transform(key: str, value: Any, space: SearchSpace) -> None:
    if not space.has_transform:
        raise InputError(f"It sets {key}, but [model] has no transform.")
    if key == "transform" and value != "none":
        raise InputError('Here transform can only be "none".')
    if key == "history" and (type(value) is not int or value < space.longest_history()):
        raise InputError(f"history must be a whole number of {space.longest_history()} or more.")


def _as_setting(key: str, networks: list[str]) -> Any | None:
    """The default entry of this setting, or None if none of the networks has it."""
    name = re.sub(r"^units_\d+$", "units_1", key)
    spaces = (learner_named(network).space for network in networks)
    return next((space[name] for space in spaces if name in space), None)


def own_names(changes: Changes, space: SearchSpace) -> set[str]:
    """The keys that are taken for parameters of the user's code."""
    known = {*_TRANSFORM_KEYS, *space.setting_names}
    return {key for key in changes if key not in known and _as_setting(key, space.networks) is None}


def applied(settings: Hyperparameters, changes: Changes, space: SearchSpace) -> dict[str, Any]:
    """A network's ``settings`` with the ``changes``."""
    network = settings["network"]
    changed = dict(settings)
    own = space.usual_own(network) | settings.get(PARAMS, {})  # for a branch that it had not taken
    for key, value in changes.items():
        default = _as_setting(key, [network])
        if default is not None:
            changed[key] = ranges.checked_entry(key, value, default)
        elif key in (*_TRANSFORM_KEYS, WITHOUT_SOURCE):
            changed[key] = value
        if default is None or key in RATE_SETTINGS:
            own[key] = storable(value)
    if space.has_own_code(network):
        changed[PARAMS] = {key: own[key] for key in own if key not in _TRANSFORM_KEYS}
    if changed.get("transform") == "none":
        del changed["transform"], changed["history"]
    for layer in range(2, changed.get("layers", 1) + 1):
        changed.setdefault(f"units_{layer}", changed[f"units_{layer - 1}"])
    return changed
