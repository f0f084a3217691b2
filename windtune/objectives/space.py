"""Search spaces: a table is searched, a plain value is fixed, the rest keep their defaults."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from windtune.data.clock import DAY
from windtune.data.dataset import Dataset
from windtune.errors import InputError, unknown_name
from windtune.models.features.inputs import WITHOUT_SOURCE, idle_settings, with_source_choices
from windtune.models.learner import Hyperparameters, SpaceTable
from windtune.models.learners import learner_named
from windtune.models.networks import network_named
from windtune.models.networks.base import COMMON_SPACE
from windtune.models.networks.custom import PARAMS
from windtune.objectives import ranges
from windtune.runtime.user_code import is_reference

if TYPE_CHECKING:
    from optuna.trial import BaseTrial

_NEARLY_A_YEAR = 350 * DAY
_MAX_GRID_POINTS = 5_000_000  # Optuna's grid sampler lists them all, and these take a gigabyte


class SearchSpace:
    """The checked space of one learner, or of several networks among which the search chooses.

    Each network has its own defaults. A setting whose entry differs between the networks is
    searched for each on its own, as a parameter such as ``lstm.lookback``.

    Args:
        networks: The learners' names.
        table: The entries that differ from the defaults. A table under a network's name holds
            entries for that network alone.
        idle: Settings that can change nothing on the data, and their values. They are not searched.
    """

    def __init__(
        self, networks: list[str], table: SpaceTable, idle: Hyperparameters | None = None
    ) -> None:
        self.networks = networks
        shared = {name: entry for name, entry in table.items() if name not in networks}
        self._entries: dict[str, dict[str, Any]] = {}
        for network in networks:
            if not isinstance(own := table.get(network, {}), Mapping):
                raise InputError(f"{network} must be a table of that network's settings.")
            entries = _entries_of(network, {**shared, **own})
            _refuse_unknown(own, {network: entries})
            self._entries[network] = {
                name: (idle or {}).get(name, entry) for name, entry in entries.items()
            }
        _refuse_unknown(shared, self._entries)

    def entries_of(self, name: str) -> list[Any]:
        """The entry of this setting for each network that has it."""
        return [entries[name] for entries in self._entries.values() if name in entries]

    def _is_shared(self, name: str) -> bool:
        first, *others = self.entries_of(name)
        return all(entry == first for entry in others)

    @property
    def entries(self) -> dict[str, Any]:
        """The whole space as a ``table``, with every default written out."""
        shared, apart = {}, dict[str, dict[str, Any]]()
        for network, entries in self._entries.items():
            for name, entry in sorted(entries.items()):
                if self._is_shared(name):
                    shared[name] = entry
                else:
                    apart.setdefault(network, {})[name] = entry
        return dict(sorted(shared.items())) | apart

    def _parameter(self, network: str, name: str) -> str:
        return name if self._is_shared(name) else f"{network}.{name}"

    def _searched(self) -> dict[str, Any]:
        """Each parameter's entry, by its name in a trial."""
        searched = {"network": {"choices": self.networks}} if len(self.networks) > 1 else {}
        return searched | {
            self._parameter(network, name): entry
            for network, entries in self._entries.items()
            for name, entry in sorted(entries.items())
            if ranges.is_searched(entry)
        }

    def own_parameter(self, network: str, name: str) -> str:
        """The name in a trial of a parameter that a user's network suggests as ``name``.

        That is ``name`` itself, unless a setting or another network's parameter may have it.
        """
        if sum(map(is_reference, self.networks)) > 1:
            return f"{network}.own.{name}"
        return f"own.{name}" if name in self._searched() else name

    def _walk(self, choose: Callable[[str, Any], Any]) -> dict[str, Any]:
        """All settings of one network; ``choose`` is asked for the searched ones that apply."""
        network = self.networks[0]
        if len(self.networks) > 1:
            network = choose("network", {"choices": self.networks})
        entries, settings = self._entries[network], dict[str, Any](network=network)

        def value(name: str) -> Any:
            entry = entries[name]
            return (
                choose(self._parameter(network, name), entry)
                if ranges.is_searched(entry)
                else entry
            )

        if "layers" in entries:
            settings["layers"] = value("layers")
        for name in (
            *_defaults(network, settings.get("layers", 1)),
            *entries.keys() & {WITHOUT_SOURCE},
        ):
            if name not in settings:
                settings[name] = value(name)
        return settings

    def suggest(self, trial: BaseTrial) -> dict[str, Any]:
        """A trial's settings, without the parameters of a user's network."""
        return self._walk(lambda name, entry: ranges.suggest(trial, name, entry))

    def settings(self, params: Hyperparameters) -> dict[str, Any]:
        """A finished trial's parameters together with the fixed ones."""
        settings, searched = self._walk(lambda name, entry: params[name]), self._searched()
        if is_reference(network := settings["network"]):
            prefix = rf"^({re.escape(network)}\.)?own\."
            own = {name: value for name, value in params.items() if name not in searched}
            settings[PARAMS] = {re.sub(prefix, "", name): value for name, value in own.items()}
        return settings

    def first_trial(self, preferred: Hyperparameters | None = None) -> dict[str, Any]:
        """The point nearest to ``preferred`` and the first learner's usual settings."""
        usual = {**learner_named(self.networks[0]).start, **(preferred or {})}
        params: dict[str, Any] = {}

        def choose(parameter: str, entry: Any) -> Any:
            name = parameter.rpartition(".")[2]
            wanted = usual.get(name, usual.get(re.sub(r"\d+$", "1", name)))
            params[parameter] = ranges.nearest(entry, wanted)
            return params[parameter]

        self._walk(choose)
        return params

    def portfolio(self, preferred: Hyperparameters | None = None) -> list[dict[str, Any]]:
        """The first learner's other starting points, as far as they differ within this space."""
        found = [self.first_trial(preferred)]
        for changes in learner_named(self.networks[0]).portfolio:
            if (point := self.first_trial({**(preferred or {}), **changes})) not in found:
                found.append(point)
        return found[1:]

    def longest_history(self) -> int:
        """The most past steps that any trial can read."""
        return max(
            network_named(network).history({k: max(ranges.extremes(v)) for k, v in entries.items()})
            for network, entries in self._entries.items()
        )

    @property
    def size(self) -> float:
        """How many points it has at most; infinitely many if a range is continuous."""
        return math.prod(map(ranges.count, self._searched().values()))

    def held_in_a_grid(self) -> dict[str, Any]:
        """The parameters that a grid leaves at their usual value, and those values.

        They have a continuous range that is one network's default, and was not asked for.
        """
        return {
            self._parameter(network, name): learner_named(network).start[name]
            for network, entries in self._entries.items()
            for name, entry in entries.items()
            if ranges.is_searched(entry)
            and ranges.count(entry) == math.inf
            and entry == learner_named(network).space.get(name)
            and not ranges.is_searched(COMMON_SPACE.get(name))
        }

    def grid(self) -> dict[str, list[Any]]:
        """Each parameter's values, for the grid sampler."""
        held = {name: {"choices": [value]} for name, value in self.held_in_a_grid().items()}
        searched = self._searched() | held
        for name, entry in searched.items():
            if ranges.count(entry) == math.inf:
                raise InputError(
                    f"The grid sampler cannot list the continuous range of {name}. In [space], "
                    "give it a step, choices or a fixed value."
                )
        refuse_huge_grid(map(ranges.count, searched.values()))
        return {name: ranges.listed(entry) for name, entry in searched.items()}


def refuse_huge_grid(counts: Iterable[float]) -> None:
    """Raise `InputError` if parameters with so many values make a grid too large to hold."""
    if (points := math.prod(counts)) > _MAX_GRID_POINTS:
        raise InputError(
            f"The grid has {points:,} points, and may have {_MAX_GRID_POINTS:,}. Give it fewer "
            "values, or use the sampler random, which draws from them without listing them."
        )


def _defaults(network: str, layers: int) -> dict[str, Any]:
    """The learner's default space, with a width for each of ``layers`` layers."""
    own = learner_named(network).space
    deeper = range(2, layers + 1) if "layers" in own else ()
    return {**own, **{f"units_{layer}": own["units_1"] for layer in deeper}}


def _entries_of(network: str, table: SpaceTable) -> dict[str, Any]:
    """A checked entry for each of the network's settings: that of ``table``, or the default."""

    def entries(layers: int) -> dict[str, Any]:
        of_data = {WITHOUT_SOURCE: table[WITHOUT_SOURCE]} if WITHOUT_SOURCE in table else {}
        return of_data | {
            name: ranges.checked_entry(name, table.get(name, default), default)
            for name, default in _defaults(network, layers).items()
        }

    return entries(max(ranges.extremes(entries(1).get("layers", 1))))


def _refuse_unknown(table: SpaceTable, entries: Mapping[str, SpaceTable]) -> None:
    known = dict.fromkeys(name for own in entries.values() for name in own)
    layers = [max(ranges.extremes(own["layers"])) for own in entries.values() if "layers" in own]
    for name in (name for name in table if name not in known):
        if layers and re.fullmatch(r"units_\d+", name):
            raise InputError(f"{name} is set, but layers is at most {max(layers)}. Raise layers.")
        if name == "layers" or re.fullmatch(r"units_\d+", name):
            raise InputError(
                f"{name} is no setting of {' or '.join(entries)}. For a stack of layers, put "
                'name = "lstm" in [model].'
            )
        error = unknown_name(f"setting of {' or '.join(entries)}", name, known)
        if any(map(is_reference, entries)):
            raise InputError(f"{error} Your network's own parameters are set in its code.")
        raise error


def space_for(dataset: Dataset, learners: list[str], table: SpaceTable) -> SearchSpace:
    """The space, less the settings that can change nothing on this data.

    Unless ``table`` asks for it, ``season`` is searched only if training covers a year. Otherwise
    validation has only months that the model has never seen, and cannot judge it.
    """
    trained = np.ptp(dataset.panel.time[dataset.split.train.origins])
    unseen = {"season": False} if trained < _NEARLY_A_YEAR else {}
    table = with_source_choices(table, dataset.panel.plan)
    return SearchSpace(learners, {**unseen, **table}, idle_settings(dataset.panel))
