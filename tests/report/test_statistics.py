import numpy as np
import optuna
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats

import windtune
from tests.support.inline_worker import InlineWorker
from tests.support.stored_results import comparison_of, store_results
from windtune.forecaster.model_tests import diebold_mariano
from windtune.report import statistics
from windtune.report.comparison import against_reference
from windtune.service.database.connection import Database
from windtune.service.experiments import scores


def compared(values, **options):
    """``values`` maps a sampler to its (repeats, trials) values."""
    store_results("test", values, **options)
    return comparison_of("test")


def test_the_paired_test_is_wilcoxons():
    a, b = np.random.default_rng(0).normal(size=(2, 12))
    assert statistics.paired_p(a, b) == stats.wilcoxon(a, b).pvalue
    assert statistics.paired_p(np.arange(1, 7), np.zeros(6)) == 2 / 2**6
    assert statistics.paired_p(a, a) == 1


@pytest.mark.parametrize("ties", [0, 9, 60])
@pytest.mark.parametrize("wins", [[1, 2, 3, 4, 5], [1, 1, 1, 1, 1]])
def test_ties_add_nothing_to_five_wins(wins, ties):
    differences = np.append(wins, np.zeros(ties))
    assert statistics.paired_p(differences, 0 * differences) == approx(2 / 2**5)


def test_friedmans_test_of_a_few_tied_blocks_is_exact():
    """One of three wins four times, which one of them does with a chance of 3 in 81."""
    costs = np.array(4 * [[1.0, 2, 2]] + 9 * [[5.0, 5, 5]])
    assert statistics.friedman_p(costs) == approx(3 / 81)


def test_holms_correction():
    p = {"a": 0.04, "b": 0.001, "c": 0.03, "d": 0.8}
    assert statistics.holm(p) == approx({"a": 0.09, "b": 0.004, "c": 0.09, "d": 0.8})


def test_diebold_mariano_matches_a_newey_west_regression():
    d = np.convolve(np.random.default_rng(0).normal(0.05, 1, 500), np.ones(4), "valid")
    fit = sm.OLS(d, np.ones(len(d))).fit(
        cov_type="HAC", cov_kwds={"maxlags": 12, "use_correction": False}, use_t=True
    )
    assert diebold_mariano(d[:, None], np.arange(len(d)), 6) == approx((d.mean(), fit.pvalues[0]))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("repeats", "verdict"),
    [(6, "cannot tell whether any sampler differs"), (7, "sa is better than TPE and ga is worse")],
)
def test_the_verdict(sign, repeats, verdict):
    tpe = np.array([[9, 8, 7, 6.0]]) * np.arange(10, 10 + repeats)[:, None]
    values = {"sa": sign * tpe * 0.75, "ga": sign * tpe * 2, "tpe": sign * tpe}
    comparison = compared(values, direction="minimize" if sign > 0 else "maximize")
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
        values = rng.normal(0, 0.5**0.5, (3, repeats)) + rng.normal(0, 5, repeats)
        values[0] += effect
        tests = against_reference(dict(zip(names, values, strict=True)), 1, "tpe", set())
        yield tests["a"], tests["b"]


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
    found = compared({"sa": sa, "tpe": tpe}).verdict
    assert verdict in found
    assert "best mean rank" not in found


def test_an_infeasible_trial_does_not_count():
    values = {"sa": [1.0, 5.0], "tpe": [3.0, 4.0]}

    def objective(trial: optuna.Trial):
        value = values[trial.study.study_name.split("/")[1]][trial.number]
        trial.set_constraint("at least two", 2 - value)
        return value

    windtune.submit(objective="sphere", search={"samplers": list(values), "trials": 2})
    InlineWorker(None).finish(objective)
    rows = comparison_of("sphere").rows
    assert [(row["sampler"], row["median"]) for row in rows] == [("tpe", 3), ("sa", 5)]


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_a_repeat_without_a_result_counts_as_the_worst(direction, sign):
    values = {
        "sa": sign * np.array([[1], [np.nan], [np.nan], [np.nan], [2]]),
        "tpe": sign * np.array([[3], [4], [np.nan], [6], [5]]),
    }
    rows = {row["sampler"]: row for row in compared(values, direction=direction).rows}
    assert rows["sa"]["median"] is None
    quartiles = [rows["tpe"][key] for key in ("low", "median", "high")]
    assert quartiles == sorted([4 * sign, 5 * sign, 6 * sign])


@pytest.mark.parametrize(("waiting", "tested"), [("sa", ["ga"]), ("tpe", [])])
def test_a_sampler_that_had_not_begun_is_neither_better_nor_worse(waiting, tested):
    tpe = np.arange(10.0, 18)[:, None]
    comparison = compared({"sa": tpe / 2, "ga": tpe * 2, "tpe": tpe}, roles={waiting: "initial"})
    assert [row["sampler"] for row in comparison.rows if not row["begun"]] == [waiting]
    assert [row["sampler"] for row in comparison.rows if row["significant"]] == tested
    assert [row["p"] for row in comparison.rows if row["p"]] == [2 / 2**8] * len(tested)
    assert f"{waiting} had not begun after 1 trial:" in comparison.verdict.lower()
    assert "sa is better" not in comparison.verdict


@pytest.mark.parametrize(("trials", "begun"), [(10, False), (11, True)])
def test_tpe_begins_with_its_eleventh_trial(trials, begun):
    windtune.submit(objective="sphere", search={"samplers": "mpso,tpe", "trials": trials})
    InlineWorker(None).finish(lambda trial: trial.suggest_float("x", 0, 1))
    rows = comparison_of("sphere").rows
    assert {row["sampler"]: row["begun"] for row in rows} == {"mpso": True, "tpe": begun}


def test_a_budget_of_time_that_was_not_spent_is_not_called_equal_time():
    values = {"sa": 2 * [[3, 2]], "tpe": 2 * [[4, 3]]}
    comparison = compared(values, study_seconds=9)
    assert "After 9 seconds of training or 2 trials, whichever came first" in comparison.verdict
    assert comparison.warnings[0].startswith("4 of 4 studies ran out of trials")


def test_studies_that_have_barely_begun_do_not_change_the_verdict():
    tpe = np.array([[9, 8, 7, 6.0]]) * np.arange(10, 16)[:, None]
    values = {"sa": [*(tpe * 0.75), [99.0]], "ga": 7 * [[]], "tpe": [*tpe, [1.0]]}
    verdict = compared(values).verdict
    assert "sa is better than TPE." in verdict
    assert verdict.endswith("Too few trials to compare yet: ga.")


@pytest.mark.parametrize(("found_by_sa", "leader"), [(1.0, "tpe"), (1.5, "sa")])
def test_samplers_are_ranked_by_fresh_seeds_unless_a_study_has_moved_on(found_by_sa, leader):
    store_results("test", {"sa": [[1], [1]], "tpe": [[2], [2]]})
    winners = [
        {"sampler": sampler, "repeat": repeat, "found": found, "validation": fresh, "test": repeat}
        for sampler, found, fresh in (("sa", found_by_sa, 4.0), ("tpe", 2.0, 3.0))
        for repeat in (0, 1)
    ]
    with Database(None) as db:
        db.write(lambda tx: scores.replace_winners(tx, "test", winners))
    first, second = comparison_of("test").rows
    assert first["sampler"] == leader
    if leader == "tpe":
        assert (first["median"], first["fresh_test"]) == (2, 0.5)
        assert (second["wins"], second["difference"]) == (0, 1)
