"""Ablations, the samplers' winners and the first trial, on fresh seeds."""

import numpy as np
import pytest
from optuna.trial import FixedTrial

from tests.support.series import prepared, turbine
from windtune import ForecastObjective
from windtune.forecaster.fitting.candidates import Candidate
from windtune.forecaster.fitting.comparisons import Winner
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.forecaster.fitting.final_fit import FinalFit
from windtune.models.learners import LEARNERS
from windtune.objectives.scoring import Scorer
from windtune.objectives.task import ForecastTask
from windtune.runtime.deadline import TimeLeft

pytestmark = pytest.mark.xdist_group("fitting")
TABLES = {
    "model": {"name": "lstm"},
    "space": {"layers": 1, "units_1": 8, "batch_size": 128, "lookback": 3},
    "training": {"epochs": 2},
    "forecaster": {"tree_trials": 0, "members": 1},
}
TASK = ForecastTask.parse(TABLES | {"ablations": {"one step": {"lookback": 1}}})


@pytest.fixture(scope="module")
def data():
    return prepared(turbine(600), horizon=2, folds=2)


@pytest.fixture(scope="module")
def fit(data):
    """The final fit of two samplers' studies, of which the first found the best network."""
    best = TASK.first_trial(data)
    winners = [
        Winner(sampler="tpe", repeat=0, seed=0, params=best, value=1),
        Winner(sampler="pso", repeat=0, seed=0, params=best | {"learning_rate": 1e-4}, value=2),
    ]
    final, results = FinalFit(data, TASK, [Candidate(best, 0)], winners=winners), {}
    while jobs := final.pending(results):
        results |= {job: final.run(job, results) for job in jobs}
    return final, results, Evaluation.from_bytes(final.finish(results)[1].to_bytes())


def rmse(point, truth):
    return np.sqrt(np.nanmean((point - truth) ** 2))


def test_every_scored_model_keeps_the_forecasts_that_give_its_score(fit):
    evaluation, by_model = fit[2], {}
    for own in evaluation.forecasts:
        by_model.setdefault(own.model, {})[own.seed] = rmse(own.point, evaluation.truth)
    fresh = ["network", "one step", "network (tpe)", "network (pso)"]
    assert [list(by_model[name]) for name in fresh] == 4 * [[500, 501]]
    scores = evaluation.test | evaluation.controls | evaluation.ablations
    scores |= {f"network ({own.sampler})": {"rmse": own.test} for own in evaluation.winners}
    assert scores.keys() == by_model.keys()
    for name, errors in by_model.items():
        assert scores[name]["rmse"] == pytest.approx(np.mean(list(errors.values())), rel=1e-5)


def test_an_ablation_is_the_best_settings_with_its_change_validated_and_refitted(data, fit):
    settings = TASK.search_space(data).settings(TASK.first_trial(data)) | {"lookback": 1}
    settings = TASK.with_training(settings, 500)
    scorer = Scorer.of(data, data.split.validation, TASK)
    validation = scorer.validation(data.split.validation)
    validated = LEARNERS["lstm"].fit(data.panel, data.split.train, settings, validation=validation)
    refitted = LEARNERS["lstm"].fit(data.panel, data.split.known, validated.settings)
    expected = refitted.predict(data.panel, data.split.test).point
    np.testing.assert_allclose(fit[2].forecast_of("one step").point, expected, atol=0.01)


def test_a_winners_validation_is_the_mean_of_its_trials_on_the_fresh_seeds(data, fit):
    trial = TASK.first_trial(data)
    values = [ForecastObjective(data, task=TASK, seed=n)(FixedTrial(trial)) for n in (500, 501)]
    assert fit[2].winners[0].validation == pytest.approx(np.mean(values), rel=1e-5)


def test_equal_settings_are_trained_once_and_no_trees_at_all(fit):
    validated = {job.removeprefix("validate ") for job in fit[1] if job.startswith("validate")}
    fresh = {f"fresh_{number}" for number in range(1, 7)}
    assert validated == {"network_1", "ridge", "persistence", "mean"} | fresh


def test_comparisons_do_not_change_the_forecaster(data, fit):
    task = ForecastTask.parse(TABLES)
    _, plain = FinalFit(data, task, [Candidate(task.first_trial(data), 0)]).run_alone()
    assert plain.test["forecaster"] == pytest.approx(fit[2].test["forecaster"])


def test_without_time_for_all_fresh_seeds_none_is_reported(fit):
    final, results, _ = fit
    late = {"test 0 fresh_4": final.run("test 0 fresh_4", results, TimeLeft(seconds=-1))}
    evaluation = final.finish(results | late)[1]
    assert (evaluation.winners, evaluation.ablations) == ([], {})
    assert [own.model for own in evaluation.forecasts].count("network") == 1
    assert "The time limit left no time to compare networks on fresh seeds." in evaluation.notes
