"""What the report says in words and tables about the search and the forecast."""

from typing import Any

import numpy as np
import pandas as pd

from windtune.report import statistics
from windtune.report.queries import Results
from windtune.report.wording import model_name, number

_OURS = ("forecaster", "network")
_LEAST_FOR_IMPORTANCE = 12


def best_baseline(results: Results) -> str:
    """The baseline with the lowest test RMSE, which is the hardest one to claim a gain over."""
    assert results.evaluation and results.dataset
    scores = {
        name: row["rmse"] or 0.0
        for name, row in results.evaluation.test.items()
        if name not in _OURS
    }
    if results.dataset.target_channel is None:  # it uses past values that no other model may see
        del scores["persistence"]
    return min(scores, key=scores.__getitem__)


def forecast_tests(results: Results) -> dict[str, float]:
    """Diebold-Mariano p-values of the forecaster against each baseline, on squared errors."""
    assert results.evaluation
    arrays = results.evaluation.arrays

    def loss(name: str) -> Any:
        return np.mean((arrays[name] - arrays["truth"]) ** 2, axis=1)

    horizon = arrays["truth"].shape[1]
    others = [name for name in results.evaluation.test if name not in _OURS]
    return statistics.holm(
        {n: statistics.diebold_mariano(loss("forecaster"), loss(n), horizon)[1] for n in others}
    )


def forecast_answer(results: Results) -> str:
    assert results.evaluation and results.dataset
    test, p_values = results.evaluation.test, forecast_tests(results)
    ours = test["forecaster"]["rmse"] or 0.0

    def against(name: str, title: str = "") -> str:
        change = ours / (test[name]["rmse"] or np.inf) - 1 if test[name]["rmse"] else 0.0
        doubt = "" if p_values[name] < statistics.LEVEL else "; a gap that could be chance"
        side = "below" if change < 0 else "above"
        return (
            f"{abs(change):.1%} {side} that of {title}{model_name(name)} "
            f"({number(test[name]['rmse'])}{doubt})"
        )

    best = best_baseline(results)
    rival = (
        ", the best baseline"
        if best == "persistence"
        else f", and {against(best, 'the best baseline, ')}"
    )
    blind = " Persistence sees past values, which this forecaster may not." * (
        results.dataset.target_channel is None
    )
    value = f"{number(ours)} {results.unit}".strip()
    return (
        f"On the test period the forecaster's RMSE is {value}. "
        f"That is {against('persistence')}{rival}.{blind}"
    )


def on_bounds(results: Results) -> list[str]:
    """A sentence for each best value that sits at an end of its range."""
    best, found = results.best_study, []
    for name, value in (best["best_params"] if best else {}).items():
        kind = results.distributions[name]
        if "low" not in kind or kind["high"] - kind["low"] <= 2 * (kind["step"] or 0):
            continue
        warp = np.log if kind["log"] else float
        place = (warp(value) - warp(kind["low"])) / (warp(kind["high"]) - warp(kind["low"]))
        natural = kind["low"] in (0, 1) and place < 0.5  # there is nothing below no dropout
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
    if len(done) < _LEAST_FOR_IMPORTANCE or params.shape[1] < 2 or done["value"].nunique() < 2:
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


def failures(results: Results) -> list[tuple[str, int]]:
    failed = results.trials[results.trials["state"] == "failed"]
    return list(failed["error"].fillna("No reason was recorded.").value_counts().head(10).items())


def periods(results: Results) -> list[tuple[str, str, str, int]]:
    data = results.dataset
    assert data

    def when(row: int) -> str:
        return data.stamps([row])[0].strftime("%Y-%m-%d %H:%M")

    named = {"Training": data.train, "Validation": data.validation, "Test": data.test}
    return [(name, when(o[0] + 1), when(o[-1] + data.horizon), len(o)) for name, o in named.items()]


def measured(results: Results) -> pd.DataFrame:
    data = results.dataset
    assert data
    return pd.DataFrame(
        data.measured.astype(float), columns=[c.name for c in data.preparation.columns]
    )
