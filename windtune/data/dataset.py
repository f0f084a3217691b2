"""An experiment's data: a panel, its periods, and a record of how it was prepared."""

import functools
from dataclasses import dataclass

import numpy as np

from windtune.arrays import Array
from windtune.data.panel import Panel
from windtune.data.splits import Fold, Split


@dataclass(frozen=True, kw_only=True, eq=False)
class Dataset:
    """What is stored with an experiment, so that a worker needs no file.

    Attributes:
        starts: The rows on which the validation and the test period begin.
        split: The cases of the three periods.
        earlier_folds: The folds that lie within the training period, in the order of time.
        trials_use_all_folds: If not, trials are scored on the validation period alone, and only the
            final fit's shortlist on the `earlier_folds`.
        latest_fold_first: The order in which a trial takes the `folds`, and numbers its steps.
        steps: What each step of preparing did, and to how many rows or values.
        warnings: What the checks of the data found.
        digest: A hash of the cleaned values, which does not depend on the file's name or format.
        replays_exactly: Whether the panel's plan makes just these values of the same files. If
            not, they were cleaned otherwise; see `windtune.data.loading.holds_same_data`.
    """

    panel: Panel
    starts: tuple[int, int]
    split: Split
    earlier_folds: list[Fold]
    trials_use_all_folds: bool = True
    latest_fold_first: bool = True
    steps: list[tuple[str, int]]
    warnings: list[str]
    digest: str
    replays_exactly: bool = True

    @functools.cached_property
    def folds(self) -> list[Fold]:
        """The `earlier_folds`, and last the training and the validation period."""
        return [*self.earlier_folds, Fold(self.split.train, self.split.validation)]

    @property
    def trial_folds(self) -> list[Fold]:
        """Those of the `folds` on which each trial is scored."""
        return self.folds if self.trials_use_all_folds else self.folds[-1:]

    @functools.cached_property
    def capacity(self) -> Array:
        """Each series' capacity: ``data.capacity``, or else its largest target in training."""
        largest = np.nan_to_num(np.abs(self.panel.target[:, : self.starts[0]])).max(axis=1)
        given = self.panel.plan.given_capacity
        return np.where(np.isnan(given), largest, given)

    @property
    def leaks(self) -> bool:
        """Whether its scores flatter. `PanelPlan.leaks` has the reasons."""
        return bool(self.panel.plan.leaks)
