"""Optuna's distributions as the unit cube in which every algorithm moves.

Each axis runs from 0 to 1. An integer, a step or a category owns a stretch of its axis, so that a
decoded point is always on the grid and in range.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from optuna.distributions import BaseDistribution, CategoricalDistribution

Array = NDArray[Any]


def _bounds(distribution: Any) -> tuple[float, float, float, bool]:
    """Low, high, step (0 if continuous) and log, in Optuna's internal numbers."""
    if isinstance(distribution, CategoricalDistribution):
        return 0, len(distribution.choices) - 1, 1, False
    return distribution.low, distribution.high, distribution.step or 0, distribution.log


class Space:
    """The parameters in the order of their names, with one axis for each."""

    def __init__(self, distributions: Mapping[str, BaseDistribution]) -> None:
        self.distributions = dict(sorted(distributions.items()))
        self.names = list(self.distributions)
        kinds = self.distributions.values()
        table = np.array([_bounds(kind) for kind in kinds], float).reshape(-1, 4)
        self._low, self._high, self._step, is_log = table.T
        self._log = is_log > 0
        self.categorical = np.array([isinstance(k, CategoricalDistribution) for k in kinds], bool)
        self.discrete = self._step > 0
        self._start = self._warp(self._low - self._step / 2)
        self._length = np.maximum(self._warp(self._high + self._step / 2) - self._start, 1e-300)

    def __len__(self) -> int:
        return len(self.names)

    def _warp(self, values: Array) -> Array:
        return np.where(self._log, np.log(np.where(self._log & (values > 0), values, 1)), values)

    @property
    def origin(self) -> Array:
        """Where the parameters are zero, or the lower bound of an axis that has no zero."""
        return np.where(self._log | self.categorical, 0.0, -self._start / self._length)

    def encode(self, values: Array) -> Array:
        """Internal values to coordinates. NaN stays NaN."""
        x = (self._warp(np.clip(values, self._low, self._high)) - self._start) / self._length
        return np.where(np.isnan(values), np.nan, x)

    def decode(self, x: Array) -> Array:
        """Coordinates to internal values."""
        values = self._start + np.clip(x, 0, 1) * self._length
        values = np.where(self._log, np.exp(np.where(self._log, values, 0)), values)
        step = np.where(self.discrete, self._step, 1)
        on_grid = self._low + np.round((values - self._low) / step) * step
        return np.clip(np.where(self.discrete, on_grid, values), self._low, self._high)

    def snap(self, x: Array) -> Array:
        """The coordinates of the values that a trial at ``x`` would get."""
        return self.encode(self.decode(x))

    def row(self, params: Mapping[str, Any]) -> Array:
        """The internal values of ``params``: NaN for one that is absent or no longer a choice."""
        values = np.full(len(self), np.nan)
        for axis, (name, distribution) in enumerate(self.distributions.items()):
            try:
                values[axis] = distribution.to_internal_repr(params[name])
            except (KeyError, ValueError):
                continue
        return values

    def params(self, x: Array) -> dict[str, Any]:
        pairs = zip(self.distributions.items(), self.decode(x).tolist(), strict=True)
        return {name: distribution.to_external_repr(v) for (name, distribution), v in pairs}

    def shift(self, x: Array, delta: Array, rng: np.random.Generator) -> Array:
        """``x + delta``. Categories have no order, so there a step is the chance of a new draw."""
        redrawn = np.where(rng.random(delta.shape) < 2 * np.abs(delta), rng.random(delta.shape), x)
        return np.where(self.categorical, redrawn, x + delta)

    def grid(self) -> Iterator[Array]:
        """The coordinates of every point, if all axes are discrete."""
        if self.discrete.all():
            counts = np.round((self._high - self._low) / self._step).astype(int) + 1
            for index in itertools.product(*(range(min(count, 100_000)) for count in counts)):
                yield self.encode(self._low + self._step * index)


def reflect(x: Array) -> Array:
    """Fold coordinates back into the cube, as a mirror at each wall would."""
    return 1 - np.abs(1 - np.abs(x) % 2)
