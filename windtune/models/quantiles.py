"""A forecast, and the quantiles that describe its uncertainty.

Every predictor gives its quantiles at the same few levels, `ANCHORS`. Any other level lies on a
line between its two neighbours, on the scale of a normal distribution. So 99 levels cost no more
to learn than 3, and quantiles that do not cross at the anchors cross nowhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.models.plain import Floats

ANCHORS = (0.005, 0.02, *(step / 20 for step in range(1, 20)), 0.98, 0.995)
MEDIAN = ANCHORS.index(0.5)


def normal_scores(levels: Sequence[float]) -> Floats:
    """The standard normal distribution's quantiles."""
    return np.array([NormalDist().inv_cdf(level) for level in levels])


def interpolation(known: Sequence[float], wanted: Sequence[float]) -> Floats:
    """The matrix from quantiles at the ``known`` levels to those at the ``wanted`` ones."""
    x, at = normal_scores(known), normal_scores(wanted)
    left = np.clip(np.searchsorted(x, at, side="right") - 1, 0, len(x) - 2)
    share = (at - x[left]) / (x[left + 1] - x[left])
    matrix = np.zeros((len(x), len(at)))
    matrix[left, np.arange(len(at))], matrix[left + 1, np.arange(len(at))] = 1 - share, share
    return matrix


MEAN_WEIGHTS = interpolation(ANCHORS, ((np.arange(1000) + 0.5) / 1000).tolist()).mean(axis=1)
"""Each anchor's weight in the mean of the distribution."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """What a predictor says of some cases, in the target's units.

    Attributes:
        point: (cases, leads), the mean, or the median if that was the goal.
        quantiles: (cases, leads, anchors), if the goal had quantiles.
    """

    point: Floats
    quantiles: Floats | None = None

    def __getitem__(self, which: Array | slice | tuple[slice, slice]) -> Self:
        """The forecasts of some of the cases, or of some of their leads."""
        quantiles = None if self.quantiles is None else self.quantiles[which]
        return type(self)(self.point[which], quantiles)

    @classmethod
    def joined(cls, parts: Sequence["Forecast"]) -> Self:
        """The forecasts of several runs of cases, one after the other."""
        quantiles = [part.quantiles for part in parts if part.quantiles is not None]
        point = np.concatenate([part.point for part in parts])
        return cls(point, np.concatenate(quantiles) if quantiles else None)

    def times(self, share: Floats) -> Self:
        """Every value times ``share``, which is (cases, leads)."""
        quantiles = None if self.quantiles is None else self.quantiles * share[..., None]
        return type(self)(self.point * share, quantiles)

    def at(self, levels: Sequence[float]) -> Floats:
        """(cases, leads, levels), the quantiles at any rising levels.

        Beyond the outermost anchors they are those anchors', which stay in the possible range.
        """
        if self.quantiles is None:
            raise ValueError("This forecast has no quantiles.")
        inside = np.clip(levels, ANCHORS[0], ANCHORS[-1]).tolist()
        flat = self.quantiles.reshape(-1, len(ANCHORS)) @ interpolation(ANCHORS, inside)
        between = flat.reshape(*self.point.shape, len(levels))
        # Rounding must neither make equal quantiles cross, nor lift one over the capacity.
        held = np.clip(between, self.quantiles[..., :1], self.quantiles[..., -1:], out=between)
        return np.maximum.accumulate(held, axis=-1)
