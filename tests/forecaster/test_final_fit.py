import pytest

from tests.support.series import prepared, turbine
from windtune.forecaster.fitting.final_fit import Candidate, FinalFit
from windtune.models.learner import Goal
from windtune.models.learners import LEARNERS
from windtune.objectives.scoring import HeldOut, tune
from windtune.objectives.task import ForecastTask

pytestmark = pytest.mark.xdist_group("tensorflow")
TASK = ForecastTask.parse(
    {"space": {"units_1": 8, "batch_size": 128, "lookback": 3}, "training": {"epochs": 2}}
)


@pytest.fixture(scope="module")
def data():
    return prepared(turbine(), horizon=2)


@pytest.mark.parametrize(("seed_of_first", "is_best"), [(0, True), (1, False)])
def test_the_first_trial_is_fitted_apart_unless_it_is_the_best(data, seed_of_first, is_best):
    best, first = (Candidate(TASK.first_trial(data), seed) for seed in (0, seed_of_first))
    final, results = FinalFit(data, TASK, [best], first_trial=first, tree_trials=1), {}
    while jobs := final.pending(results):
        results |= {job: final.run(job, results) for job in jobs}
    _, evaluation = final.finish(results)
    assert ("test 0 first_trial" not in results) == is_best
    assert (evaluation.controls["first_trial"] == evaluation.test["network"]) == is_best


def test_tuned_trees_learn_at_the_full_fits_rate_and_are_no_worse_than_the_usual(data):
    held_out = HeldOut(data, data.split.validation, TASK)
    usual, tuned = (tune("gradient_boosting", data, TASK, trials=n, seed=0) for n in (1, 8))

    def cost(settings):
        trees = LEARNERS["gradient_boosting"].fit(
            data.panel, data.split.train, settings, goal=Goal()
        )
        return held_out.cost(trees.predict(data.panel, held_out.cases))

    assert tuned["learning_rate"] == usual["learning_rate"] == 0.06
    assert cost(tuned) < cost(usual)


def test_without_a_refit_the_network_that_is_tested_is_the_trials_own(data):
    params, space = TASK.first_trial(data), TASK.search_space(data)
    settings = TASK.with_training(space.settings(params), 0)
    network = LEARNERS[settings["network"]].fit(data.panel, data.split.train, settings, goal=Goal())
    # No training would give these weights.
    network = network.model_copy(update={"weights": network.weights / 2})
    task = TASK.model_copy(
        update={"forecaster": TASK.forecaster.model_copy(update={"refit": False})}
    )
    trial = Candidate(params, 0, network.save()[".keras"])
    _, evaluation = FinalFit(data, task, [trial], tree_trials=1).run_alone()
    expected = HeldOut(data, data.split.test, task).cost(
        network.predict(data.panel, data.split.test)
    )
    assert evaluation.test["network"]["rmse"] == pytest.approx(expected, rel=1e-4)
