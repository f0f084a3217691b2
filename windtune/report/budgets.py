"""Cuts an experiment's studies to an equal budget, of trials or of training time.

The view ``windtune_repeats`` applies the same rules in SQL, and a test checks that they agree.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[np.float64]
Axis = Literal["trials", "seconds"]


@dataclass(frozen=True, kw_only=True)
class EqualBudget:
    """The studies of an experiment, each as far as all have come."""

    by: Axis
    amount: float
    """The trials or the seconds that each study is given."""
    repeats: list[int]
    cost: dict[str, Array]
    """By sampler, the least cost so far: (repeats, trials). It is NaN before the first feasible
    trial. A study with fewer trials keeps its last value."""
    seconds: dict[str, Array]
    """The training time spent by then, in the same shape."""

    @property
    def has_results(self) -> bool:
        return any(np.isfinite(cost).any() for cost in self.cost.values())

    def __str__(self) -> str:
        if self.by == "trials":
            return f"{self.amount:.0f} trials"
        amount = f"{self.amount:.3g}" if self.amount < 1000 else f"{self.amount:,.0f}"
        return f"{amount} seconds of training"


def equal_budget(
    trials: pd.DataFrame,
    samplers: list[str],
    sign: int,
    *,
    study_seconds: float | None = None,
    by: Axis | None = None,
) -> EqualBudget | None:
    """Cut each study where the one that has come least far ends.

    Samplers and repeats that are less than half as far as the first are left out, so that a study
    which has just been added does not cut the others short.

    Args:
        trials: Rows of the view ``windtune_trials``, in the order of their numbers. A column
            ``budget`` may give the number of trials that each one's study is allowed.
        sign: 1 if lower values are better, else -1.
        study_seconds: The experiment's budget of training time for each study, if it has one.
        by: By default seconds if there is such a budget, and else trials.

    Returns:
        None if no repeat has enough trials yet.
    """
    ended = trials[trials["state"].isin(["complete", "pruned", "failed"])]
    if ended.empty:
        return None
    counts = (ended["state"] == "complete") & (ended["feasible"] == 1)
    ended = ended.assign(
        cost=(sign * ended["value"]).where(counts),
        seconds=ended["seconds"].fillna(0.0),
        budget=ended.get("budget", np.inf),
    )
    own_axis: Axis = "trials" if study_seconds is None else "seconds"
    by = by or own_axis
    kept = _without_laggards(_progress(ended, own_axis, study_seconds), samplers)
    if kept.empty:
        return None
    amount = float(_progress(ended, by, study_seconds).loc[kept.index, kept.columns].min(axis=None))
    studies = dict(list(ended.groupby(["sampler", "repeat"])))
    runs = {
        sampler: [_cut(studies[sampler, repeat], by, amount) for repeat in kept.index]
        for sampler in kept.columns
    }
    length = max(run.shape[1] for own in runs.values() for run in own)
    padded = {
        sampler: np.array(
            [np.pad(run, [(0, 0), (0, length - run.shape[1])], "edge") for run in own]
        )
        for sampler, own in runs.items()
    }
    return EqualBudget(
        by=by,
        amount=amount,
        repeats=kept.index.tolist(),
        cost={sampler: both[:, 0] for sampler, both in padded.items()},
        seconds={sampler: both[:, 1] for sampler, both in padded.items()},
    )


def _progress(ended: pd.DataFrame, by: Axis, study_seconds: float | None) -> pd.DataFrame:
    """How far each study has come, by repeat and sampler. NaN if it has not begun."""
    studies = ended.groupby(["repeat", "sampler"]).agg(
        trials=("cost", "size"),
        seconds=("seconds", lambda own: np.cumsum(own.to_numpy())[-1]),  # rounded as in `_cut`
        budget=("budget", "max"),
    )
    progress, used_its_trials = studies[by].astype(float), studies["trials"] >= studies["budget"]
    if by == "seconds" and study_seconds is not None:
        progress = progress.mask(used_its_trials, study_seconds).clip(upper=study_seconds)
    elif by == "trials":  # a grid with fewer points than the others have trials cuts no one short
        is_exhausted = used_its_trials & (studies["budget"] < studies["budget"].max())
        progress = progress.mask(is_exhausted, progress.groupby("repeat").transform("max"))
    return progress.unstack()


def _without_laggards(progress: pd.DataFrame, samplers: list[str]) -> pd.DataFrame:
    half = progress.max(axis=None) / 2
    progress = progress[[s for s in samplers if s in progress and progress[s].max() >= half]]
    least = progress.min(axis=1, skipna=False)
    return progress[least >= least.max() / 2]


def _cut(study: pd.DataFrame, by: Axis, amount: float) -> Array:
    """Two rows, the least cost and the time so far, for the trials that ended within ``amount``."""
    run = np.array(
        [np.fmin.accumulate(study["cost"].to_numpy()), study["seconds"].to_numpy().cumsum()]
    )
    run = run[:, : int(amount)] if by == "trials" else run[:, run[1] <= amount]
    return run if run.size else np.array([[np.nan], [0.0]])
