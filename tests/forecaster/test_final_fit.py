from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import windtune
from tests.support.series import prepared, turbine
from windtune.data.checks.curtailment import suspect_rows
from windtune.forecaster.fitting.candidates import Candidate
from windtune.forecaster.fitting.final_fit import FinalFit
from windtune.forecaster.fitting.records import Failure, Fitted
from windtune.forecaster.serving.folder import unpack
from windtune.models.learner import Goal
from windtune.models.learners import LEARNERS, learner_named
from windtune.models.learners import network as network_learner
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.objectives.scoring import Scorer
from windtune.objectives.task import ForecastTask
from windtune.runtime import archive
from windtune.runtime.deadline import TimeLeft
from windtune.runtime.user_code import Plugins

pytestmark = pytest.mark.xdist_group("fitting")
TASK = ForecastTask.parse(
    {"space": {"units_1": 8, "batch_size": 128, "lookback": 3}, "training": {"epochs": 2}}
)


@pytest.fixture(scope="module")
def data():
    return prepared(turbine(), horizon=2)


@pytest.mark.parametrize(("seed_of_first", "is_best"), [(0, True), (1, False)])
def test_the_first_trial_is_fitted_apart_unless_it_is_a_candidate(data, seed_of_first, is_best):
    best, first = (Candidate(TASK.first_trial(data), seed) for seed in (0, seed_of_first))
    jobs = FinalFit(data, TASK, [best], first_trial=first).pending({})
    assert ("validate network_2" not in jobs) == is_best


def finished(data, candidates, *, time_left=None, task=TASK, **options):
    """The forecaster's zip, its evaluation, and each job's result."""
    final = FinalFit(data, task, candidates, **options)
    results = {}
    while jobs := final.pending(results):
        results |= {job: final.run(job, results, time_left) for job in jobs}
    return *final.finish(results), results


def with_forecaster(**options):
    return TASK.model_copy(update={"forecaster": TASK.forecaster.model_copy(update=options)})


def test_no_search_is_the_forecaster_that_the_default_settings_give(data):
    default = Candidate(TASK.first_trial(data), 0)
    network = Candidate(default.params | {"learning_rate": 0.003}, 0)
    params = TASK.learner_spaces(data)["gradient_boosting"].first_trial({"leaves": 7})
    trees = Candidate(params, 0, kind="gradient_boosting")
    _, searched, results = finished(data, [network, trees], first_trial=default, networks_tried=2)
    _, plain, _ = finished(data, [default], first_trial=default, networks_tried=2)
    tuned = Fitted.from_bytes(results["validate gradient_boosting"]).model.settings
    assert (tuned["leaves"], tuned["learning_rate"]) == (7, 0.06)  # and not the trials' high rate
    assert searched.controls["no_search"] == pytest.approx(plain.test["forecaster"], rel=1e-4)


def test_which_baselines_are_reported_does_not_change_the_blend(data):
    default = [Candidate(TASK.first_trial(data), 0)]
    (_, few, results), (_, all_, _) = (
        finished(data, default, task=task)
        for task in (with_forecaster(baselines=["persistence", "ridge"]), TASK)
    )
    assert few.members == all_.members and "gradient_boosting" not in few.test
    assert "validate gradient_boosting" in results


def test_a_refit_that_diverges_is_reported(data, monkeypatch):
    def diverge(trainer, model):
        raise network_learner.diverged(1)

    monkeypatch.setattr(network_learner, "_trained", diverge)  # the training without validation
    task = with_forecaster(blend=False, refit_every="30d")
    _, evaluation, _ = finished(data, [Candidate(TASK.first_trial(data), 0)], task=task)
    notes = " ".join(evaluation.notes)
    assert "refit of network_1 is missing, since its training diverged" in notes
    assert "The forecaster and the baselines were" not in notes


@pytest.mark.parametrize("refit_every", [None, "3d"])
def test_with_no_time_left_there_is_still_a_forecaster_and_the_report_says_so(data, refit_every):
    candidates = [Candidate(TASK.first_trial(data), seed) for seed in range(3)]
    task = with_forecaster(refit_every=refit_every)
    content, evaluation, results = finished(
        data, candidates, task=task, time_left=TimeLeft(seconds=-1)
    )
    unpack(content, Path("forecaster"))
    assert windtune.predict("forecaster", turbine())["forecast"].notna().all()
    for name in ("network_2", "gradient_boosting"):
        assert results[f"validate {name}"] == Failure.NO_TIME.value
    assert Fitted.from_bytes(results["validate network_1"]).model.settings["epochs"] == 1
    notes = " ".join(evaluation.notes)
    assert "no time to fit gradient_boosting, boosted_ridge" in notes
    assert ("time ran out" if refit_every else "no time to refit") in notes


def test_without_a_refit_the_network_that_is_tested_is_the_trials_own(data):
    params, space = TASK.first_trial(data), TASK.search_space(data)
    settings = TASK.with_training(space.settings(params), 0)
    network = LEARNERS[settings["network"]].fit(data.panel, data.split.train, settings, goal=Goal())
    # No training would give these weights.
    network = network.model_copy(update={"weights": network.weights / 2})
    task = with_forecaster(refit=False)
    trial = Candidate(params, 0, network.save()[".keras"])
    _, evaluation = FinalFit(data, task, [trial]).run_alone()
    expected = Scorer.of(data, data.split.test, task).cost(
        network.predict(data.panel, data.split.test)
    )
    assert evaluation.test["network"]["rmse"] == pytest.approx(expected, rel=1e-4)


def test_a_known_ahead_rival_that_is_better_than_the_models_takes_over_the_blend():
    frame = turbine(600)[["power"]]
    frame["vendor"] = frame["power"] + np.random.default_rng(0).normal(0, 20, len(frame))
    data = prepared(frame, horizon=2, rivals="vendor", known_ahead="vendor", allow="leaks")
    task = with_forecaster(blend=False)
    task = task.model_copy(update={"space": task.space | {"path": "none"}})
    content, evaluation, _ = finished(data, [Candidate(task.first_trial(data), 0)], task=task)
    assert evaluation.members[0].name == "rivals"
    assert evaluation.test["forecaster"]["rmse"] < 1.05 * evaluation.test["vendor"]["rmse"]
    unpack(content, Path("forecaster"))
    forecast = windtune.predict("forecaster", frame, issued=frame.index[-3])["forecast"]
    np.testing.assert_allclose(forecast, frame["vendor"][-2:], atol=50)


def test_a_control_that_had_no_time_for_its_refit_is_not_reported(data):
    default = Candidate(TASK.first_trial(data), 0)
    other = Candidate(default.params | {"learning_rate": 0.02, "epoch_size": 3.0}, 0)
    task = with_forecaster(blend=False, members=1, baselines=["persistence", "ridge"])
    final, results = FinalFit(data, task, [other], first_trial=default), {}
    while jobs := final.pending(results):
        results |= {job: final.run(job, results) for job in jobs}
    assert "no_search" in final.finish(results)[1].controls
    results["test 0 network_2"] = final.run("test 0 network_2", results, TimeLeft(seconds=-1))
    evaluation = final.finish(results)[1]
    assert "no_search" not in evaluation.controls
    assert "no_search is not scored, since time ran out." in evaluation.notes


def test_a_seed_without_a_result_leaves_its_weight_to_the_others(data):
    task = with_forecaster(blend=False, members=3, baselines=["persistence", "ridge"])
    final, results = (
        FinalFit(data, task, [Candidate(TASK.first_trial(data), 0)], networks_tried=3),
        {},
    )
    while jobs := final.pending(results):
        for job in jobs:
            is_late = job == "test 0 network_1_seed_2"
            results[job] = final.run(job, results, TimeLeft(seconds=-1) if is_late else None)
    evaluation = final.finish(results)[1]
    weights = {member.name: member.weight for member in evaluation.members}
    assert weights == pytest.approx({"network_1": 0.5, "network_1_seed_3": 0.5})
    assert "The forecaster is without network_1_seed_2, since time ran out." in evaluation.notes


def test_a_network_that_has_gained_a_hyperparameter_since_its_trial_is_trained_again(data):
    has_gained = False

    def network(trial, shape):
        from keras import Input, Sequential, layers

        hidden = [layers.Dense(trial.suggest_int("width", 2, 6))] if has_gained else []
        window = Input((shape.steps, shape.features))
        return Sequential([window, layers.Flatten(), *hidden, layers.Dense(shape.outputs)])

    options = {"blend": False, "tree_trials": 0}
    tables = {"model": {"name": network}, "training": {"epochs": 1}, "forecaster": options}
    plugins, tables = Plugins.given(None, tables)
    task = ForecastTask.parse(tables)
    with plugins.active():
        settings = task.with_training(task.search_space(data).settings(task.first_trial(data)), 0)
        old = learner_named(task.model.name).fit(data.panel, data.split.train, settings)
        trial = Candidate(task.first_trial(data), 0, old.save()[".keras"])
        has_gained = True
        content, _, results = finished(data, [trial], task=task)
    new = NetworkPredictor.load(Fitted.from_bytes(results["validate network_1"]).files)
    assert len(new.weights) > len(old.weights)
    unpack(content, Path("forecaster"))
    assert windtune.predict("forecaster", turbine())["forecast"].notna().all()


def test_with_automatic_folds_only_the_shortlist_is_fitted_on_the_earlier_block():
    data = prepared(turbine(4800, step="3h"), horizon=2)
    assert (len(data.folds), len(data.trial_folds)) == (2, 1)
    task = with_forecaster(tree_trials=0, baselines=["persistence", "ridge"], members=1)
    _, evaluation, results = finished(data, [Candidate(TASK.first_trial(data), 0)], task=task)
    jobs = {job.removeprefix("cross-validate ") for job in results if job.startswith("cross")}
    assert jobs == {"network_1", "ridge", "persistence"}
    assert "The weights come from 2 validation blocks." in evaluation.notes
    block = data.folds[0].validation
    persistence = archive.unpack(results["cross-validate persistence"])[1]["point"]
    np.testing.assert_allclose(persistence[:, 0], data.panel.target[0, block.origins])


def test_curtailed_hours_are_scored_and_the_normal_rows_are_also_scored_alone():
    wind = np.abs(8 + lfilter([1], [1, -0.9], np.random.default_rng(0).normal(0, 1.3, 1500)))
    power = 2000 * np.minimum(wind / 12, 1) ** 3 * np.random.default_rng(1).uniform(0.95, 1, 1500)
    power[1300:1400] *= 0.2
    data = prepared(turbine(1500)[[]].assign(power=power, wind_speed=wind), horizon=1)
    task = with_forecaster(tree_trials=0, members=1)
    _, evaluation, _ = finished(data, [Candidate(TASK.first_trial(data), 0)], task=task)
    rows = evaluation.origins + 1
    normal = ~suspect_rows(data.panel).any[0, rows]
    assert 0.66 < evaluation.normal_share == normal.mean() < 0.85
    errors = (power[rows] - power[rows - 1]) ** 2
    assert evaluation.test["persistence"]["mse"] == pytest.approx(errors.mean())
    assert evaluation.test_on_normal_rows["persistence"]["mse"] == pytest.approx(
        errors[normal].mean()
    )
