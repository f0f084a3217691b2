"""What the report says in words and tables about the search."""

from typing import Any

import numpy as np
import pandas as pd

from windtune.report.queries import Results
from windtune.report.wording import counted, number
from windtune.sampler.pareto import pareto_front

_MIN_FOR_IMPORTANCE = 12


def on_bounds(results: Results) -> list[str]:
    """A sentence for each best value that sits at an end of its range."""
    if results.best_study is None:
        return []
    found = []
    for name, value in results.best_study["best_params"].items():
        kind = results.distributions[name]
        if "low" not in kind or kind["high"] - kind["low"] <= 2 * (kind["step"] or 0):
            continue
        warp = np.log if kind["log"] else float
        place = (warp(value) - warp(kind["low"])) / (warp(kind["high"]) - warp(kind["low"]))
        # There is nothing below no dropout or one layer, nor above a share of 1.
        natural = kind["low"] in (0, 1) if place < 0.5 else kind["high"] == 1
        if not natural and not 0.01 < place < 0.99:
            end = "upper" if place > 0.5 else "lower"
            found.append(
                f"The best {name}, {number(value)}, is on its {end} bound. "
                "A wider range may do better."
            )
    return found


def importances(results: Results) -> dict[str, float]:
    """By a random forest that is fitted to each trial's rank within its repeat."""
    from sklearn.ensemble import RandomForestRegressor

    done = results.trials[results.trials["state"] == "complete"].dropna(subset="value")
    params = done.filter(regex="^param_")
    params = params.loc[:, params.nunique() > 1]  # nothing is known of one that never varied
    if len(done) < _MIN_FOR_IMPORTANCE or params.shape[1] < 2 or done["value"].nunique() < 2:
        return {}
    x = params.apply(
        lambda c: c if pd.api.types.is_numeric_dtype(c) else c.astype("category").cat.codes
    )
    forest = RandomForestRegressor(
        64, max_depth=8, max_samples=min(len(done), 2000), random_state=0
    )
    forest.fit(x.rank().to_numpy(), done.groupby("repeat")["value"].rank(pct=True))
    shares = zip(
        params.columns.str.removeprefix("param_"), forest.feature_importances_.tolist(), strict=True
    )
    return dict(sorted(shares, key=lambda item: -item[1]))


def failures(results: Results) -> list[tuple[Any, int]]:
    """The commonest reasons why trials failed, each with its count."""
    failed = results.trials[results.trials["state"] == "failed"]
    return list(failed["error"].fillna("No reason was recorded.").value_counts().head(10).items())


def why_trials_failed(results: Results) -> list[str]:
    """A sentence with the commonest reason, if any trial failed."""
    reasons = failures(results)
    if not reasons:
        return []
    reason, count = reasons[0]
    states = results.trials["state"]
    failed = int((states == "failed").sum())
    ended = int(states.isin(["complete", "pruned", "failed"]).sum())
    how_many = "" if count == failed else f", {count} of them"
    return [f"{failed} of {counted(ended, 'trial')} failed{how_many} with: {reason}"]


def front(results: Results) -> pd.DataFrame:
    """The rows of ``results.objectives`` that no other beats in every objective, the best first."""
    table = results.objectives
    assert table is not None
    costs = table.assign(value=results.sign * table["value"])
    return table.iloc[pareto_front(costs.to_numpy(float))]


def front_rows(results: Results) -> list[dict[str, Any]]:
    """The `front` as plain data: each trial's study, number, objectives and parameters."""
    best = front(results)
    trials = results.trials.loc[best.index].to_dict("records")
    rows = []
    for trial, values in zip(trials, best.to_dict("records"), strict=True):
        params = {
            str(name).removeprefix("param_"): value
            for name, value in trial.items()
            if str(name).startswith("param_") and not pd.isna(value)
        }
        rows.append(
            {"study": trial["study"], "number": trial["number"], "values": values, "params": params}
        )
    return rows
