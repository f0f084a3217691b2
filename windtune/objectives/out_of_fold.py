"""A trial's out-of-fold forecasts: for each validation block, those of a fit to all before it."""

import functools
from collections.abc import Sequence

import numpy as np

from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.splits import kept_sample
from windtune.models.plain import Floats
from windtune.runtime import archive


class OutOfFold:
    """The sample of a trial's validation blocks whose point forecasts are stored with it.

    Attributes:
        blocks: The sample of each of the dataset's ``trial_folds``.
        cases: All of those, in the order of time.
    """

    def __init__(self, dataset: Dataset) -> None:
        self._folds = dataset.trial_folds
        self.blocks = [kept_sample(fold.validation) for fold in self._folds]
        self.cases = functools.reduce(Cases.union, self.blocks)

    def to_bytes(self, points: Sequence[Floats]) -> bytes:
        """What is stored of a model's forecasts of each fold's whole validation block."""
        kept = [
            point[block.places_in(fold.validation)]
            for point, block, fold in zip(points, self.blocks, self._folds, strict=True)
        ]
        return archive.pack({}, {"point": np.concatenate(kept).astype(np.float32)})

    @staticmethod
    def from_bytes(content: bytes) -> Floats:
        """(`cases`, leads), the forecasts that `to_bytes` stored."""
        return archive.unpack(content)[1]["point"]
