"""Search spaces: a table is searched, a plain value is fixed, the rest keep their defaults."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from windtune.data.checks.curtailment import suspect_rows
from windtune.data.clock import DAY
from windtune.data.dataset import Dataset
from windtune.errors import InputError, unknown_name
from windtune.models.features.inputs import WITHOUT_SOURCE, idle_settings, with_source_choices
from windtune.models.learner import Hyperparameters, SpaceTable
from windtune.models.learners import learner_named
from windtune.models.networks import network_named
from windtune.models.networks.base import COMMON_SPACE
from windtune.models.networks.custom import AS_COMPILED
from windtune.models.own_code import PARAMS, usual_value
from windtune.models.training.methods import RATE_SETTINGS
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
        transform: The settings ``transform`` and ``history``, if there is a transform. With it, or
            with a user's network, a key that is no setting is taken for one of their parameters.
    """

    def __init__(
        self,
        networks: list[str],
        table: SpaceTable,
        idle: Hyperparameters | None = None,
        transform: Hyperparameters | None = None,
    ) -> None:
        self.networks = networks
        self._transform = dict(transform or {})
        self._entries: dict[str, dict[str, Any]] = {}
        self._own: dict[str, dict[str, Any]] = {}
        shared = {name: entry for name, entry in table.items() if name not in networks}
        for network in networks:
            if not isinstance(apart := table.get(network, {}), Mapping):
                raise InputError(f"{network} must be a table of that network's settings.")
            entries = _entries_of(network, {**shared, **apart})
            self._entries[network] = {
                name: (idle or {}).get(name, entry) for name, entry in entries.items()
            }
            self._own[network] = self._own_entries(apart, [network])
        shared_own = self._own_entries(shared, networks)
        for network in filter(self.has_own_code, networks):
            self._own[network] = shared_own | self._own[network]

    def _own_entries(self, table: SpaceTable, networks: list[str]) -> dict[str, Any]:
        """The entries that are no setting of these networks. Only the user's code may have such."""
        entries = {network: self._entries[network] for network in networks}
        unknown = [name for name in table if not any(name in own for own in entries.values())]
        if unknown and not any(map(self.has_own_code, networks)):
            raise _unknown_setting(unknown[0], entries)
        return {name: ranges.checked_own_entry(name, table[name]) for name in unknown}

    @property
    def has_transform(self) -> bool:
        return bool(self._transform)

    def has_own_code(self, network: str) -> bool:
        """Whether a trial of this network runs the user's network or transform."""
        return is_reference(network) or self.has_transform

    @property
    def setting_names(self) -> list[str]:
        return list(dict.fromkeys(name for own in self._entries.values() for name in own))

    @property
    def own_names(self) -> set[str]:
        """The keys that were taken for parameters of the user's code."""
        return {name for own in self._own.values() for name in own}

    def is_searched(self, network: str, name: str) -> bool:
        return ranges.is_searched(self._entries[network][name])

    def entries_of(self, name: str) -> list[Any]:
        """The entry of this setting, or of this parameter of the user's, wherever there is one."""
        tables = [*self._entries.values(), *self._own.values()]
        return [entries[name] for entries in tables if name in entries]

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
        for network, own in self._own.items():
            if len(self.networks) == 1:
                shared |= own
            elif own:
                apart.setdefault(network, {}).update(own)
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

    def _walk(self, choose: Callable[[str, Any], Any]) -> dict[str, Any]:
        """One network's settings. ``choose`` gives those that are searched, but for `_rates`."""
        network = self.networks[0]
        if len(self.networks) > 1:
            network = choose("network", {"choices": self.networks})
        entries = self._entries[network]
        settings: dict[str, Any] = {"network": network}

        def value(name: str) -> Any:
            if not self.is_searched(network, name):
                return entries[name]
            return choose(self._parameter(network, name), entries[name])

        if "layers" in entries:
            settings["layers"] = value("layers")
        names = [*_defaults(network, settings.get("layers", 1)), *entries.keys() & {WITHOUT_SOURCE}]
        later = self._rates(network)
        for name in names:
            if name not in settings and name not in later:
                settings[name] = value(name)
        return settings | self._transform

    def _rates(self, network: str) -> dict[str, str]:
        """The searched settings that a user's compiled model has no use for, and their parameters.

        They are suggested last, once it is known whether the model is compiled.
        """
        names = RATE_SETTINGS if is_reference(network) else ()
        searched = [name for name in names if self.is_searched(network, name)]
        return {name: self._parameter(network, name) for name in searched}

    def changed_rates(self, network: str) -> dict[str, Any]:
        """The optimiser's settings whose entries are not the default, if it may be a compiled one.

        They also apply to a parameter of the same name that the user's code suggests.
        """
        entries = self._entries[network]
        if AS_COMPILED not in ranges.extremes(entries["optimizer"]):
            return {}
        defaults = learner_named(network).space
        return {name: entries[name] for name in RATE_SETTINGS if entries[name] != defaults[name]}

    def suggest(self, trial: BaseTrial) -> dict[str, Any]:
        """A trial's settings, without those of `suggest_rates` and `suggest_own`."""
        return self._walk(lambda name, entry: ranges.suggest(trial, name, entry))

    def suggest_rates(self, trial: BaseTrial, network: str) -> dict[str, Any]:
        """The optimiser's settings, for a user's network that has not compiled its own."""
        return {
            name: ranges.suggest(trial, parameter, self._entries[network][name])
            for name, parameter in self._rates(network).items()
        }

    def suggest_own(self, trial: BaseTrial, network: str, name: str, entry: Any) -> Any:
        """The value of a parameter that the user's code suggests, as this space may narrow it.

        In the trial it keeps its name, unless a setting or another network's parameter may have it.
        """
        given = self._own_given(network)
        if name in given:
            entry = ranges.in_place_of(name, given[name], entry)
        if not ranges.is_searched(entry):
            return entry
        if sum(map(is_reference, self.networks)) > 1:
            name = f"{network}.own.{name}"
        elif name in self._searched():
            name = f"own.{name}"
        return ranges.suggest(trial, name, entry)

    def _own_given(self, network: str) -> dict[str, Any]:
        return self.changed_rates(network) | self._own[network]

    def fixed_own(self, network: str) -> dict[str, Any]:
        """The parameters of the user's code that have one value here."""
        given = self._own_given(network)
        return {name: entry for name, entry in given.items() if not ranges.is_searched(entry)}

    def usual_own(self, network: str) -> dict[str, Any]:
        """A value for each parameter of the user's code that is searched within an entry here."""
        own = self._own[network]
        return {name: usual_value(own[name]) for name in own if ranges.is_searched(own[name])}

    def settings(self, params: Hyperparameters) -> dict[str, Any]:
        """A finished trial's parameters together with the fixed ones.

        A setting that the space has gained since that trial has its first choice.
        """
        settings = self._walk(lambda name, entry: params.get(name, usual_value(entry)))
        network = settings["network"]
        for name, parameter in self._rates(network).items():
            if parameter in params:
                settings[name] = params[parameter]
        if self.has_own_code(network):
            searched = self._searched()
            prefix = rf"^({re.escape(network)}\.)?own\."
            own = {
                re.sub(prefix, "", name): params[name] for name in params if name not in searched
            }
            settings[PARAMS] = self.fixed_own(network) | own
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

        network = self._walk(choose)["network"]
        for name, parameter in self._rates(network).items():
            choose(parameter, self._entries[network][name])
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


def _unknown_setting(name: str, entries: Mapping[str, SpaceTable]) -> InputError:
    networks = " or ".join(entries)
    layers = [max(ranges.extremes(own["layers"])) for own in entries.values() if "layers" in own]
    if not re.fullmatch(r"layers|units_\d+", name):
        known = dict.fromkeys(setting for own in entries.values() for setting in own)
        return unknown_name(f"setting of {networks}", name, known)
    if layers:
        return InputError(f"{name} is set, but layers is at most {max(layers)}. Raise layers.")
    return InputError(
        f'{name} is no setting of {networks}. For a stack of layers, put name = "lstm" in [model].'
    )


def space_for(
    dataset: Dataset,
    learners: list[str],
    table: SpaceTable,
    transform: Hyperparameters | None = None,
) -> SearchSpace:
    """The space, less the settings that can change nothing on this data.

    Unless ``table`` asks for it, ``season`` is searched only if training covers a year. Otherwise
    validation has only months that the model has never seen, and cannot judge it. Searched anyway,
    it raised the RMSE by 1.6% on nine data sets. Likewise, ``clean`` is searched only if some row
    that all trials learn from is suspect.
    """
    trained = np.ptp(dataset.panel.time[dataset.split.train.origins])
    fixed: dict[str, Any] = {"season": False} if trained < _NEARLY_A_YEAR else {}
    learned_rows = dataset.trial_folds[0].train.last_row + 1
    if "clean" not in table and not suspect_rows(dataset.panel, learned_rows).any.any():
        fixed["clean"] = "none"
    table = with_source_choices(table, dataset.panel.plan)
    return SearchSpace(learners, {**fixed, **table}, idle_settings(dataset.panel), transform)
