import numpy as np
import optuna
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats
from statsmodels.stats.multitest import multipletests

from windtune.objectives.functions import FUNCTIONS
from windtune.report import statistics
from windtune.report.comparison import compare


def frame(values):
    """``values`` maps a sampler to its (repeats, trials) values."""
    rows = [(s, r, v) for s, table in values.items() for r, row in enumerate(table) for v in row]
    return pd.DataFrame(rows, columns=["sampler", "repeat", "value"]).assign(
        state="complete", seconds=1.0
    )


def test_the_paired_test_is_wilcoxons():
    a, b = np.random.default_rng(0).normal(size=(2, 12))
    assert statistics.paired_p(a, b) == stats.wilcoxon(a, b).pvalue
    assert statistics.paired_p(np.arange(1, 7), np.zeros(6)) == 2 / 2**6
    assert statistics.paired_p(a, a) == 1


def test_holm_matches_statsmodels():
    p = {"a": 0.04, "b": 0.001, "c": 0.03, "d": 0.8}
    assert [statistics.holm(p)[name] for name in p] == approx(
        multipletests(list(p.values()), method="holm")[1]
    )


def test_diebold_mariano_matches_a_newey_west_regression():
    d = np.convolve(np.random.default_rng(0).normal(0.05, 1, 500), np.ones(4), "valid")
    fit = sm.OLS(d, np.ones(len(d))).fit(
        cov_type="HAC", cov_kwds={"maxlags": 12, "use_correction": False}, use_t=True
    )
    assert statistics.diebold_mariano(d, 0 * d, 6) == approx((fit.tvalues[0], fit.pvalues[0]))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("repeats", "verdict"),
    [(6, "at least 7 (--repeats 7)"), (7, "sa is better than TPE and ga is worse")],
)
def test_the_verdict(sign, repeats, verdict):
    tpe = np.array([[9, 8, 7, 6.0]]) * np.arange(10, 10 + repeats)[:, None]
    values = {"sa": sign * tpe * 0.75, "ga": sign * tpe * 2, "tpe": sign * tpe}
    comparison = compare(frame(values), list(values), sign)
    assert verdict in comparison.verdict
    assert [(row["sampler"], row["rank"], row["trials_to_tpe"]) for row in comparison.rows] == [
        ("sa", 1, 2),
        ("tpe", 2, 4),
        ("ga", 3, None),
    ]


def test_a_sampler_differs_from_itself_no_more_often_than_the_level():
    runs = []
    for seed in range(200):
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
        study.optimize(FUNCTIONS["sphere"], 3)
        runs.append([trial.value for trial in study.trials])
    rng, names = np.random.default_rng(0), ["a", "b", "tpe"]
    draws = (
        dict(zip(names, rng.permutation(runs)[:24].reshape(3, 8, 3), strict=True))
        for _ in range(300)
    )
    alarms = [" than TPE" in compare(frame(draw), names, 1).verdict for draw in draws]
    assert 0 < np.mean(alarms) <= statistics.LEVEL


def test_studies_that_have_barely_begun_do_not_change_the_verdict():
    tpe = np.array([[9, 8, 7, 6.0]]) * np.arange(10, 16)[:, None]
    values = {"sa": [*(tpe * 0.75), [99.0]], "tpe": [*tpe, [1.0]]}
    verdict = compare(frame(values), ["sa", "ga", "tpe"], 1).verdict
    assert verdict.endswith("sa is better than TPE. Too few trials to compare yet: ga.")
