"""The Gaussian process, what it is fitted to, and the search that it leads."""

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState, create_trial
from pytest import approx
from scipy import optimize, stats

from windtune.sampler import BayesianSampler, create_sampler
from windtune.sampler._acquisition import FailureModel
from windtune.sampler._gp import GaussianProcess, log_expected_improvement
from windtune.sampler._history import Reader
from windtune.sampler._targets import final_values


def test_the_gradient_matches_finite_differences():
    x = np.random.default_rng(0).random((20, 2))
    model = GaussianProcess(x, np.sin(5 * x[:, 0]), np.array([False, False]), trends=np.square)
    squares, z = ((x[:, None] - x) ** 2).reshape(-1, 2), np.array([-1.0, 0.2, 0.1, 0.5])
    numeric = optimize.approx_fprime(z, lambda at: model._loss(at, squares)[0], 1e-6)
    assert model._loss(z, squares)[1] == approx(numeric, rel=1e-3, abs=1e-4)


def test_categories_have_no_order():
    x = np.array([[0.1], [0.3], [0.9]])
    model = GaussianProcess(x, np.array([-1.0, 0.0, 1.0]), np.array([True]))
    mean, _ = model.predict(np.array([[0.11], [0.89]]))
    assert mean[0] == mean[1]


@pytest.mark.parametrize("mean", [0.3, 4.0])
def test_expected_improvement_matches_its_integral(mean):
    expected = stats.norm(mean, 0.5).expect(lambda y: -y, lb=-3, ub=0, epsabs=0)
    found = log_expected_improvement(np.array([mean]), np.array([0.5]), 0.0)
    assert found == approx([np.log(expected)], abs=0.05 if mean > 1 else 1e-6)


def test_a_pruned_trial_falls_as_far_as_its_peers_did_but_not_below_their_median():
    study = optuna.create_study()
    for early, final in [(5, 1), (7, 2), (12, 4)]:  # they fell by 4, 5 and 8
        study.add_trial(create_trial(value=final, intermediate_values={1: early}))
    for curve in [{1: 11}, {1: 6}, {}]:
        study.add_trial(create_trial(state=TrialState.PRUNED, intermediate_values=curve))
    study.ask()
    past = Reader([1], ()).read(study.trials, {}, own=6)
    assert final_values(past, np.arange(6))[:, 0].tolist() == [1, 2, 4, 11 - 5, 2, 5.5]


def test_stray_failures_are_told_from_a_region_that_fails():
    x = np.linspace(0, 1, 21)[:, None]
    failed = np.isin(np.arange(21), [3, 9]) | (x[:, 0] > 0.78)
    model = FailureModel(x, failed, np.array([False]))
    assert model.stray[[3, 9]].all()
    assert not model.stray[18:].any()  # at the region's edge, the evidence is weaker
    assert np.exp(model.log_chance_of_success(np.array([[0.15], [0.9]]))) == approx([1, 0], abs=0.1)


def test_a_failure_beside_the_optimum_does_not_keep_the_search_away():
    def objective(trial):
        x = trial.suggest_float("x", -10, 10)
        if abs(x - 1) < 0.5 and not study.get_trials(states=[TrialState.FAIL]):
            raise ConnectionError
        return (x - 1) ** 2

    for seed in range(3):
        study = optuna.create_study(sampler=BayesianSampler(n_trials=20, seed=seed))
        study.optimize(objective, 20, catch=ConnectionError)
        assert study.best_value < 1e-3


def test_it_soon_reaches_an_optimum_in_a_corner():
    def slope(trial):
        return sum(trial.suggest_float(f"x{axis}", 0, 1) for axis in range(7))

    study = optuna.create_study(sampler=BayesianSampler(n_trials=50, seed=0))
    study.optimize(slope, 16)
    assert study.best_value < 0.1


def test_it_finds_a_small_feasible_region():
    def objective(trial):
        x, y = (trial.suggest_float(name, 0, 1) for name in "xy")
        trial.set_constraint("disc", np.hypot(x - 0.9, y - 0.1) - 0.05)  # under 1% of the square
        return x + y

    study = optuna.create_study(sampler=BayesianSampler(n_trials=35, seed=0))
    study.optimize(objective, 35)
    assert study.best_value == approx(1 - 0.05 * 2**0.5, abs=0.02)


@pytest.mark.parametrize("values", [[0.0], [1e308, -1e308, 0.0], [1e-300, 2e-300]])
def test_flat_vast_and_tiny_values_are_searched(values):
    def objective(trial):
        trial.suggest_float("x", 0, 1)
        return values[trial.number % len(values)]

    study = optuna.create_study(sampler=BayesianSampler(n_trials=12, seed=0))
    study.optimize(objective, 12)
    assert len({trial.params["x"] for trial in study.trials}) == 12


def test_auto_resumes_a_study_that_the_guided_genetic_search_began():
    study = optuna.create_study(sampler=create_sampler("guided-ga", n_trials=20, seed=0))
    study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, 8)
    study.sampler = create_sampler("auto", n_trials=20, seed=0)
    study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, 12)
    assert {trial.user_attrs["role"] for trial in study.trials[8:]} == {"surrogate"}
    assert study.best_params["x"] == approx(2, abs=0.1)
