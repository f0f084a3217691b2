"""Search spaces: a table is searched, a plain value is fixed, the rest keep their defaults."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from windtune.data.clock import DAY
from windtune.data.dataset import Dataset
from windtune.errors import InputError, unknown_name
from windtune.models.features.inputs import idle_settings
from windtune.models.learner import Hyperparameters, SpaceTable
from windtune.models.learners import LEARNERS
from windtune.models.networks import NETWORKS

if TYPE_CHECKING:
    from optuna.trial import BaseTrial

_NEARLY_A_YEAR = 350 * DAY
_RANGE_KEYS = ("low", "high", "log", "step", "choices")


@dataclass(frozen=True)
class _Domain:
    """The values that a setting can take."""

    kind: type
    words: str
    allows: Callable[[Any], bool] = lambda value: True

    def check(self, value: Any) -> Any:
        if self.kind is float and type(value) is int:
            value = float(value)
        if type(value) is not self.kind or not self.allows(value):
            raise InputError(f"{value!r} is not {self.words}.")
        return value


def _whole(least: int, most: int) -> _Domain:
    return _Domain(int, f"a whole number from {least} to {most:,}", lambda v: least <= v <= most)


def _one_of(*names: str) -> _Domain:
    return _Domain(str, f"one of {', '.join(names)}", lambda value: value in names)


_AT_LEAST_ZERO = _Domain(float, "a number of 0 or more", lambda v: 0 <= v < math.inf)
_DOMAINS = {
    "lookback": _whole(1, 10_000),
    "layers": _whole(1, 12),
    "units": _whole(1, 4096),
    "batch_size": _whole(1, 1_000_000),
    "compression": _whole(0, 4096),
    "carry": _whole(0, 100),
    "dropout": _Domain(float, "a rate from 0 to below 1", lambda v: 0 <= v < 1),
    "learning_rate": _Domain(float, "a number above 0", lambda v: 0 < v < math.inf),
    "decay": _Domain(float, "a factor above 0 and up to 1", lambda v: 0 < v <= 1),
    "epoch_size": _Domain(float, "a factor above 0 and up to 100", lambda v: 0 < v <= 100),
    "l2": _AT_LEAST_ZERO,
    "clip_norm": _AT_LEAST_ZERO,
    "optimizer": _one_of("adam", "rmsprop"),
    "loss": _one_of("mse", "mae", "pinball"),
    "schedule": _one_of("constant", "one-cycle"),
    "weight_decay": _AT_LEAST_ZERO,
    "noise": _AT_LEAST_ZERO,
    "path": _one_of("linear", "last", "none"),
    "neighbours": _whole(0, 100),
}


def _domain(name: str, default: Any) -> _Domain:
    """A setting that is not listed above takes any value of its default's type."""
    kind = type(_extremes(default)[0])
    fallback = _Domain(kind, "true or false" if kind is bool else f"of type {kind.__name__}")
    return _DOMAINS.get(re.sub(r"^units_\d+$", "units", name), fallback)


def _extremes(entry: Any) -> list[Any]:
    if not isinstance(entry, Mapping):
        return [entry]
    return list(entry["choices"]) if "choices" in entry else [entry["low"], entry["high"]]


def _checked(entry: Any, domain: _Domain) -> Any:
    """``entry`` in its one canonical form."""
    if isinstance(entry, list | tuple):
        raise InputError(
            "Write a range as { low = ..., high = ... }, a list as { choices = [...] }."
        )
    if not isinstance(entry, Mapping):
        return domain.check(entry)
    for key in entry:
        if key not in _RANGE_KEYS:
            raise unknown_name("key", key, _RANGE_KEYS)
    if "choices" in entry:
        if len(entry) > 1 or not isinstance(entry["choices"], list | tuple) or not entry["choices"]:
            raise InputError("choices takes a list of one or more values, and no other key.")
        return {"choices": list(dict.fromkeys(map(domain.check, entry["choices"])))}
    if domain.kind not in (int, float):
        raise InputError(f"Each value is {domain.words}, so search it with {{ choices = [...] }}.")
    if "low" not in entry or "high" not in entry:
        raise InputError("A range needs both low and high.")
    low, high = domain.check(entry["low"]), domain.check(entry["high"])
    if low > high:
        raise InputError(f"low ({low}) is above high ({high}). Swap them.")
    checked = {"low": low, "high": high}
    if _Domain(bool, "true or false").check(entry.get("log", False)):
        if low <= 0 or "step" in entry:
            raise InputError("log = true needs a low above 0, and no step.")
        checked["log"] = True
    if "step" in entry:
        noun = "a whole step above 0" if domain.kind is int else "a step above 0"
        checked["step"] = _Domain(domain.kind, noun, lambda v: v > 0).check(entry["step"])
        steps = (high - low) / checked["step"]
        if not math.isclose(steps, round(steps), abs_tol=1e-9):
            raise InputError(f"Steps of {entry['step']} from {low} do not land on {high}.")
    return checked


def _defaults(network: str, layers: int) -> dict[str, Any]:
    """The learner's default space, with a width for each of ``layers`` layers."""
    own = LEARNERS[network].space
    deeper = range(2, layers + 1) if "layers" in own else ()
    return {**own, **{f"units_{layer}": own["units_1"] for layer in deeper}}


def _listed(entry: Any) -> list[Any] | None:
    """All values of a searched entry, or None if it is continuous."""
    if "choices" in entry:
        return list(entry["choices"])
    if isinstance(entry["low"], float) and "step" not in entry:
        return None
    step = entry.get("step", 1)
    count = round((entry["high"] - entry["low"]) / step)
    return [min(round(entry["low"] + k * step, 12), entry["high"]) for k in range(count + 1)]


class SearchSpace:
    """The checked space of one learner, or of several networks among which the search chooses.

    Where several networks share a setting, the first one's default range serves them all.

    Args:
        networks: The learners' names.
        table: The entries that differ from the defaults.
        idle: Settings that can change nothing on the data, and their values. They are not searched.
    """

    def __init__(
        self, networks: list[str], table: SpaceTable, idle: Hyperparameters | None = None
    ) -> None:
        self.networks = networks
        defaults: dict[str, Any] = {}
        for network in networks:
            defaults = {**_defaults(network, 1), **defaults}
        layers = 1
        if "layers" in defaults:
            layers = max(_extremes(self._entry("layers", table, defaults)))
        for network in networks:
            defaults |= {k: v for k, v in _defaults(network, layers).items() if k not in defaults}
        for name in table:
            if name not in defaults and "layers" in defaults and re.fullmatch(r"units_\d+", name):
                raise InputError(f"{name} is set, but layers is at most {layers}. Raise layers.")
            if name not in defaults:
                raise unknown_name(f"setting of {' or '.join(networks)}", name, defaults)
        self.entries = {name: self._entry(name, table, defaults) for name in sorted(defaults)}
        self.entries |= {
            name: value for name, value in (idle or {}).items() if name in self.entries
        }

    @staticmethod
    def _entry(name: str, table: SpaceTable, defaults: SpaceTable) -> Any:
        try:
            return _checked(table.get(name, defaults[name]), _domain(name, defaults[name]))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def _searched(self) -> Iterator[tuple[str, Any]]:
        if len(self.networks) > 1:
            yield "network", {"choices": self.networks}
        yield from (item for item in self.entries.items() if isinstance(item[1], Mapping))

    def _walk(self, choose: Callable[[str, Any], Any]) -> dict[str, Any]:
        """All settings of one network; ``choose`` is asked for the searched ones that apply."""
        searched = dict(self._searched())

        def value(name: str) -> Any:
            return choose(name, searched[name]) if name in searched else self.entries[name]

        network = value("network") if "network" in searched else self.networks[0]
        settings: dict[str, Any] = {"network": network}
        if "layers" in LEARNERS[network].space:
            settings["layers"] = value("layers")
        for name in _defaults(network, settings.get("layers", 1)):
            if name not in settings:
                settings[name] = value(name)
        return settings

    def suggest(self, trial: BaseTrial) -> dict[str, Any]:
        def choose(name: str, entry: Any) -> Any:
            if "choices" in entry:
                return trial.suggest_categorical(name, entry["choices"])
            ask = trial.suggest_int if isinstance(entry["low"], int) else trial.suggest_float
            return ask(name, **entry)

        return self._walk(choose)

    def settings(self, params: Hyperparameters) -> dict[str, Any]:
        """A finished trial's parameters together with the fixed ones."""
        return self._walk(lambda name, entry: params[name])

    def first_trial(self, preferred: Hyperparameters | None = None) -> dict[str, Any]:
        """The point nearest to ``preferred`` and the first learner's usual settings."""
        usual = {**LEARNERS[self.networks[0]].start, **(preferred or {})}
        params: dict[str, Any] = {}

        def choose(name: str, entry: Any) -> Any:
            wanted = usual.get(name, usual.get(re.sub(r"\d+$", "1", name)))
            values = _listed(entry)
            if wanted is None or isinstance(wanted, str):
                params[name] = wanted if wanted in (values or ()) else _extremes(entry)[0]
            elif values is None:
                params[name] = min(max(wanted, entry["low"]), entry["high"])
            else:
                params[name] = min(values, key=lambda value: abs(value - wanted))
            return params[name]

        self._walk(choose)
        return params

    def longest_history(self) -> int:
        """The most past steps that any trial can read."""
        largest = {name: max(_extremes(entry)) for name, entry in self.entries.items()}
        return max(NETWORKS[network].history(largest) for network in self.networks)

    def grid(self) -> dict[str, list[Any]]:
        grid = {}
        for name, entry in self._searched():
            values = _listed(entry)
            if values is None:
                raise InputError(
                    f"The grid sampler cannot list the continuous range of {name}. In [space], "
                    "give it a step, choices or a fixed value."
                )
            grid[name] = values
        return grid


def space_for(dataset: Dataset, learners: list[str], table: SpaceTable) -> SearchSpace:
    """The space, less the settings that can change nothing on this data.

    Unless ``table`` asks for it, ``season`` is searched only if training covers a year. Before
    that, validation lies in months that were never seen, and it would win or lose by luck.
    """
    trained = np.ptp(dataset.panel.time[dataset.split.train.origins])
    unseen = {"season": False} if trained < _NEARLY_A_YEAR else {}
    return SearchSpace(learners, {**unseen, **table}, idle_settings(dataset.panel))
