"""Lets built-in networks of different sizes share a call, as one larger network.

Further units have weights of zero, so they give zero and get a gradient of zero. Earlier steps are
masked in the recurrent layers, and further rows of a batch have no weight in the loss.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from windtune.arrays import Array
from windtune.models.networks.blueprint import Blueprint
from windtune.models.plain import Floats

_LOOKBACK_STEP = 8
_FEWEST_UNITS = 16


class Sizes(NamedTuple):
    """Those of a call. They are rounded up, since each new one takes seconds to compile."""

    members: int
    rows: int
    units: int
    lookback: int

    @classmethod
    def holding(cls, blueprints: Sequence[Blueprint], rows: int) -> Self:
        """The least that have room for these networks, with batches of so many ``rows``."""
        widths = [each.settings[name] for each in blueprints for name in _widths(each)]
        longest = max(each.history for each in blueprints)
        return cls(
            members=_power_of_two(len(blueprints)),
            rows=_power_of_two(rows),
            units=_power_of_two(max([_FEWEST_UNITS, *widths])),
            lookback=_LOOKBACK_STEP * math.ceil(longest / _LOOKBACK_STEP),
        )


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _widths(blueprint: Blueprint) -> list[str]:
    return [name for name in blueprint.settings if name.startswith("units_")]


def padded(blueprint: Blueprint, sizes: Sizes) -> Blueprint:
    """The network of these sizes. It has dropout and noise, whose rates each member gives."""
    settings = {**blueprint.settings, "dropout": 0.5, "noise": 1.0}
    if "units" in blueprint.network.can_be_padded:
        settings |= dict.fromkeys(_widths(blueprint), sizes.units)
    if "lookback" in blueprint.network.can_be_padded:
        settings["lookback"] = sizes.lookback
    return dataclasses.replace(blueprint, settings=settings)


class Places(NamedTuple):
    """Where a network's flat weights lie among the ``size`` of its `padded` network."""

    places: Array
    size: int

    @classmethod
    def of(cls, own: Blueprint, own_model: Any, wide: Blueprint, wide_model: Any) -> Self:
        """An axis that has grown is blocks of one width, such as gates, unless the network says."""
        own_rows = own.network.joined_rows(own.settings, own.shape)
        wide_rows = wide.network.joined_rows(wide.settings, wide.shape)
        pairs = zip(own_model.trainable_variables, wide_model.trainable_variables, strict=True)
        places = []
        size = 0
        for number, (variable, wide_variable) in enumerate(pairs):
            lengths = zip(variable.shape, wide_variable.shape, strict=True)
            axes = [_equal_blocks(*pair, wide.settings["units_1"]) for pair in lengths]
            if number in own_rows:
                axes[0] = _blocks(own_rows[number], wide_rows[number])
            places.append(size + np.ravel_multi_index(np.ix_(*axes), wide_variable.shape).ravel())
            size += math.prod(wide_variable.shape)
        return cls(np.concatenate(places), size)

    def widened(self, vector: Floats) -> Floats:
        wide = np.zeros(self.size, np.float32)
        wide[self.places] = vector
        return wide

    def narrowed(self, vector: Floats) -> Floats:
        return vector[self.places]


def _equal_blocks(length: int, wide_length: int, units: int) -> Array:
    count = 1 if length == wide_length else max(wide_length // units, 1)
    return _blocks([length // count] * count, [wide_length // count] * count)


def _blocks(lengths: Sequence[int], wide_lengths: Sequence[int]) -> Array:
    """The places of an axis's blocks, where each begins its longer counterpart."""
    starts = np.cumsum([0, *wide_lengths[:-1]])
    blocks = zip(starts, lengths, strict=True)
    return np.concatenate([start + np.arange(length) for start, length in blocks])
