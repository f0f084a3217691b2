"""An experiment's studies as far as their equal budget, which `equal_budgets` defines in SQL."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.report.wording import counted
from windtune.service.database.equal_budgets import Axis

_ENDED = ("complete", "pruned", "failed")


@dataclass(frozen=True, kw_only=True)
class EqualBudget:
    """The studies of an experiment, each as far as all have come.

    A cost is a value signed so that lower is better. It is NaN where a study has no result.
    """

    by: Axis
    amount: float
    """The trials or the seconds that each study is given."""
    repeats: list[int]
    trials: pd.DataFrame
    """The trials that ended within the budget."""
    cost: dict[str, Array]
    """By sampler, the least cost so far: (repeats, trials). A shorter study keeps its last."""
    seconds: dict[str, Array]
    """The training time spent by then, in the same shape."""
    final: dict[str, Array]
    """By sampler, the cost of each repeat that the tests use: on fresh seeds, if all have one."""
    test: dict[str, Array]
    """The same trainings' costs on the test period. Empty without scores on fresh seeds."""

    @property
    def has_results(self) -> bool:
        return any(np.isfinite(cost).any() for cost in self.cost.values())

    @property
    def out_of_trials(self) -> int:
        """How many studies had no trials left before their time was spent."""
        if self.by == "trials":
            return 0
        studies = self.trials.groupby("study")
        has_none_left = studies.size() >= studies["budget"].max()
        had_time_left = studies["seconds"].sum() < self.amount * (1 - 1e-9)  # sums round
        return int((has_none_left & had_time_left).sum())

    def __str__(self) -> str:
        if self.by == "trials":
            return counted(int(self.amount), "trial")
        amount = f"{self.amount:.3g}" if self.amount < 1000 else f"{self.amount:,.0f}"
        if self.out_of_trials:
            most = self.trials["budget"].max()
            return f"{amount} seconds of training or {most} trials, whichever came first"
        return f"{amount} seconds of training"


def equal_budget(
    studies: pd.DataFrame, trials: pd.DataFrame, samplers: list[str], sign: int, by: Axis
) -> EqualBudget | None:
    """The curves and results of the studies that are compared, or None if there are none yet.

    Args:
        studies: The rows of `equal_budgets.compared_studies`.
        trials: Rows of the view ``windtune_trials`` in the order of their numbers, with the
            ``budget`` of each one's study.
        samplers: Gives the samplers their order.
        sign: 1 if lower values are better, else -1.
    """
    if studies.empty:
        return None
    key = ["sampler", "repeat"]
    studies = studies.set_index(key).sort_index()
    ended = trials[trials["state"].isin(_ENDED)]
    allowed = ended.join(studies["trials"], on=key)["trials"]
    within = ended[ended.groupby(key).cumcount() < allowed]

    counts = (within["state"] == "complete") & (within["feasible"] == 1)
    steps = within.assign(
        step=within.groupby(key).cumcount(), cost=(sign * within["value"]).where(counts)
    )
    length = max(studies["trials"].max(), 1)

    def by_step(column: str) -> pd.DataFrame:
        """A row for each study, and a column for each of its trials."""
        wide = steps.pivot(index=key, columns="step", values=column)
        return wide.reindex(index=studies.index, columns=range(length)).astype(float)

    def by_sampler(table: pd.DataFrame | pd.Series) -> dict[str, Array]:
        compared = [name for name in samplers if name in studies.index]
        return {name: table.loc[name].to_numpy(float) for name in compared}

    return EqualBudget(
        by=by,
        amount=float(studies["amount"].iloc[0]),
        repeats=studies.index.unique("repeat").tolist(),
        trials=within,
        cost=by_sampler(by_step("cost").cummin(axis=1).ffill(axis=1)),
        seconds=by_sampler(by_step("seconds").fillna(0.0).cumsum(axis=1)),
        final=by_sampler(sign * studies["value"]),
        test=by_sampler(sign * studies["test"]) if studies["fresh"].all() else {},
    )


def costs_at(budget: EqualBudget, sampler: str, spent: Array, by: Axis) -> Array:
    """Each repeat's least cost once so many trials or seconds were ``spent``: (repeats, spent)."""
    costs = budget.cost[sampler]
    ends = budget.seconds[sampler]
    if by == "trials":
        ends = np.broadcast_to(np.arange(1, costs.shape[1] + 1), costs.shape)
    limits = spent * (1 + 1e-12)  # so that rounding drops no last trial
    rows = []
    for cost, own_ends in zip(costs, ends, strict=True):
        ended = np.searchsorted(own_ends, limits, side="right")
        rows.append(np.append(np.nan, cost)[ended])
    return np.array(rows)


def quartiles(costs: Array) -> Array:
    """The three quartiles over the repeats, which are the first axis.

    A repeat without a result counts as the worst. A quartile that falls on one is NaN.
    """
    levels = [0.25, 0.5, 0.75]
    is_missing = np.isnan(costs)
    worst = np.max(costs, where=~is_missing, initial=np.finfo(float).min)
    found = np.quantile(np.where(is_missing, worst, costs), levels, axis=0)
    return np.where(np.quantile(is_missing.astype(float), levels, axis=0) > 0, np.nan, found)
