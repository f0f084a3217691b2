import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats
from statsmodels.stats.multitest import multipletests

from windtune.forecaster.fitting.evaluation import FreshScore
from windtune.report import statistics
from windtune.report.comparison import _rows, compare


def frame(values):
    """``values`` maps a sampler to its (repeats, trials) values."""
    rows = [(s, r, v) for s, table in values.items() for r, row in enumerate(table) for v in row]
    return pd.DataFrame(rows, columns=["sampler", "repeat", "value"]).assign(
        state="complete", seconds=1.0, feasible=1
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
    [(6, "cannot tell whether any sampler differs"), (7, "sa is better than TPE and ga is worse")],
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


def test_the_interval_is_the_range_of_shifts_that_wilcoxons_test_does_not_reject():
    d = np.random.default_rng(0).normal(1, 1, 12)
    found = statistics.paired_difference(d, 0 * d, comparisons=2)
    shifts = [found.low - 1e-9, found.low + 1e-9, found.high - 1e-9, found.high + 1e-9]
    rejected = [stats.wilcoxon(d - shift).pvalue < 0.05 / 2 for shift in shifts]
    assert rejected == [True, False, False, True]


def simulated_rows(effect, repeats, runs):
    """The row of ``a``, which is ``effect`` worse than TPE, and that of ``b``, which is not.

    The samplers of a repeat share its luck, and their differences have a deviation of 1.
    """
    rng, names = np.random.default_rng(1), ["a", "b", "tpe"]
    for _ in range(runs):
        values = rng.normal(0, 0.5**0.5, (3, repeats, 1)) + rng.normal(0, 5, (repeats, 1))
        values[0] += effect
        cost = dict(zip(names, values, strict=True))
        final = {name: own[:, -1] for name, own in cost.items()}
        rows = _rows(cost, final, dict.fromkeys(names, values[0]), 1, "tpe")
        yield sorted(rows, key=lambda row: row["sampler"])[:2]


def test_equal_samplers_are_told_apart_no_more_often_than_the_level():
    runs = list(simulated_rows(0.0, 14, 400))
    alarms = [any(row["p"] < 0.05 for row in rows) for rows in runs]
    misses = [any(r["difference_low"] * r["difference_high"] > 0 for r in rows) for rows in runs]
    assert 0.02 < np.mean(alarms) <= 0.05 + 0.02  # two standard errors
    assert misses == alarms


def test_the_recommended_repeats_reach_the_stated_power():
    runs = list(simulated_rows(1.0, statistics.repeats_needed(2), 400))
    assert 0.8 - 0.04 <= np.mean([a["p"] < 0.05 for a, _ in runs]) < 0.9  # two standard errors
    assert np.mean([a["difference"] for a, _ in runs]) == approx(1, abs=0.05)
    assert np.mean([a["detectable"] for a, _ in runs]) == approx(1, abs=0.1)


@pytest.mark.parametrize(("repeats", "comparisons"), [(9, 8), (20, 1), (60, 3)])
def test_the_detectable_effect_is_found_four_times_in_five(repeats, comparisons):
    effect = statistics.detectable_effect(repeats, comparisons)
    differences = np.random.default_rng(1).normal(effect, 1, (3000, repeats))
    found = stats.wilcoxon(differences, axis=1).pvalue < 0.05 / comparisons
    assert found.mean() == approx(0.8, abs=0.03)


@pytest.mark.parametrize(
    ("sa", "tpe", "verdict"),
    [
        ([[1.0]], [[2.0]], "One repeat cannot rank the samplers."),
        ([[1.0], [2.0]], [[2.0], [1.0]], "sa and tpe tie."),
    ],
)
def test_no_leader_is_named_on_one_repeat_or_a_tie(sa, tpe, verdict):
    found = compare(frame({"sa": sa, "tpe": tpe}), ["sa", "tpe"], 1).verdict
    assert verdict in found
    assert "best mean rank" not in found


def test_an_infeasible_trial_does_not_count():
    trials = frame({"sa": [[1.0, 5.0]], "tpe": [[3.0, 4.0]]}).assign(feasible=[0, 1, 1, 1])
    rows = compare(trials, ["sa", "tpe"], 1).rows
    assert [(row["sampler"], row["median"]) for row in rows] == [("tpe", 3), ("sa", 5)]


def test_studies_that_have_barely_begun_do_not_change_the_verdict():
    tpe = np.array([[9, 8, 7, 6.0]]) * np.arange(10, 16)[:, None]
    values = {"sa": [*(tpe * 0.75), [99.0]], "tpe": [*tpe, [1.0]]}
    verdict = compare(frame(values), ["sa", "ga", "tpe"], 1).verdict
    assert "sa is better than TPE." in verdict
    assert verdict.endswith("Too few trials to compare yet: ga.")


def test_samplers_are_ranked_by_fresh_seeds_unless_a_study_has_moved_on():
    found, fresh = {"sa": 1.0, "tpe": 2.0}, {"sa": 4.0, "tpe": 3.0}
    ended = {"state": "complete", "feasible": 1, "seconds": 1.0}
    studies = [{"sampler": name, "repeat": repeat} for name in found for repeat in (0, 1)]
    trials = pd.DataFrame(ended | study | {"value": found[study["sampler"]]} for study in studies)
    winners = [
        FreshScore(
            **s, found=found[s["sampler"]], validation=fresh[s["sampler"]], test=5 + s["repeat"]
        )
        for s in studies
    ]
    leader, other = compare(trials, list(found), 1, winners).rows
    assert (leader["sampler"], leader["median"], leader["fresh_test"]) == ("tpe", 2, 5.5)
    assert (other["wins"], other["difference"]) == (0, 1)
    trials.loc[0, "value"] = 0.5
    assert compare(trials, list(found), 1, winners).rows[0]["sampler"] == "sa"
