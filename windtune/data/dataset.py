"""An experiment's data: a panel, its periods, and a record of how it was prepared."""

import functools
from dataclasses import dataclass

import numpy as np

from windtune.arrays import Array
from windtune.data.panel import Panel
from windtune.data.splits import Fold, Split, ordered_folds, split_cases


@dataclass(frozen=True, kw_only=True, eq=False)
class Dataset:
    """What is stored with an experiment, so that a worker needs no file.

    Attributes:
        starts: The rows on which the validation and the test period begin.
        steps: What each step of preparing did, and to how many rows or values.
        digest: A hash of the cleaned values, which does not depend on the file's name or format.
    """

    panel: Panel
    starts: tuple[int, int]
    steps: list[tuple[str, int]]
    warnings: list[str]
    digest: str

    @functools.cached_property
    def split(self) -> Split:
        return split_cases(self.panel, self.starts)

    @functools.cached_property
    def folds(self) -> list[Fold]:
        return ordered_folds(self.panel, self.split)

    @functools.cached_property
    def capacity(self) -> Array:
        """Each series' capacity: ``data.capacity``, or else its largest target in training."""
        largest = np.nan_to_num(np.abs(self.panel.target[:, : self.starts[0]])).max(axis=1)
        given = self.panel.plan.given_capacity
        return np.where(np.isnan(given), largest, given)

    @property
    def leaks(self) -> bool:
        """Whether the split is shuffled, as in some papers."""
        return self.panel.plan.config.shuffle
