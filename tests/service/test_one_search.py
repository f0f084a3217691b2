"""Trees and ridge are tuned by stored trials, on the same folds as the networks."""

from types import SimpleNamespace

import numpy as np
import optuna
import pandas as pd
import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from tests.support.series import prepared, turbine
from windtune.data import dataset_file
from windtune.models.learner import recency_weights
from windtune.models.learners import LEARNERS
from windtune.objectives.out_of_fold import OutOfFold
from windtune.service.database import blobs, catalog

STORAGE = "sqlite:///windtune.db"


@pytest.mark.xdist_group("tensorflow")
def test_every_learner_has_stored_trials_with_forecasts_that_give_their_values():
    windtune.submit(
        turbine(500),
        name="site",
        storage=STORAGE,
        data={"target": "power", "horizon": 2, "folds": 2},
        search={"trials": 4, "pruner": "none"},
        training={"epochs": 1},
        forecaster={"members": 1, "baselines": ["persistence"]},
    )
    worker, order = InlineWorker(STORAGE, "site"), []
    while claimed := worker.claim():
        order += [claimed.study.learner] if hasattr(claimed, "study") else []
        worker.run(claimed, None)
    learners = ["gradient_boosting", "boosted_ridge", "ridge"]
    assert order == [None, *learners, None, None, *learners, None]
    studies = {n: optuna.load_study(study_name=f"site/{n}", storage=STORAGE) for n in learners}
    assert [len(study.trials) for study in studies.values()] == [2, 2, 2]
    assert (
        windtune.trial("site/ridge", 1, storage=STORAGE)["value"]
        == studies["ridge"].trials[1].value
    )

    result = windtune.status("site", storage=STORAGE)
    assert ([study["name"] for study in result["studies"]], result["done"]) == (["site/auto/0"], 4)
    trials = windtune.query("trials", storage=STORAGE)
    assert set(trials["study"]) == {"site/auto/0"} and list(trials["role"][1:3]) == 2 * [
        "warm start"
    ]

    def read(tx):
        keys = tx.column("SELECT content FROM wt_forecasts")
        return blobs.get(tx, catalog.get(tx, "site").data), [blobs.get(tx, key) for key in keys]

    content, stored = worker.db.read(read)
    data = dataset_file.from_bytes(content)
    out_of_fold = OutOfFold(data)
    truth, cut = data.panel.truth(out_of_fold.cases), [len(out_of_fold.blocks[0])]
    found = [
        np.mean([np.sqrt(np.nanmean(block**2)) for block in np.split(errors, cut)])
        for errors in (out_of_fold.from_bytes(each) - truth for each in stored)
    ]
    values = [*trials["value"], *(t.value for study in studies.values() for t in study.trials)]
    assert sorted(found) == pytest.approx(sorted(values), rel=1e-5)

    windtune.delete("site", storage=STORAGE)
    assert not optuna.get_all_study_names(STORAGE)
    assert not worker.db.read(lambda tx: tx.value("SELECT COUNT(*) FROM wt_blobs"))


@pytest.mark.parametrize(("days", "count"), [(400, 1), (600, 2), (1100, 3)])
def test_by_default_a_fold_needs_200_days_to_learn_from(days, count):
    time = pd.date_range("2020-01-01", periods=days * 8, freq="3h", name="time")
    power = np.random.default_rng(0).uniform(0, 100, len(time))
    data = prepared(pd.DataFrame({"power": power}, time), horizon=2)
    assert len(data.folds) == count
    for fold in data.folds:
        assert fold.train.last_row < fold.validation.rows.min()
        assert fold.validation.last_row < data.starts[1]


@pytest.mark.xdist_group("tensorflow")
@pytest.mark.parametrize("learner", ["gradient_boosting", "seq2seq"])
def test_with_recency_a_model_learns_the_latest_level(learner):
    time = pd.date_range("2020-01-01", periods=4000, freq="6h", name="time")
    wind = np.random.default_rng(0).uniform(5, 10, len(time))
    power = wind * np.where(np.arange(len(time)) < 1600, 200, 100)
    frame = pd.DataFrame({"power": power, "wind": wind}, time)
    data = prepared(frame, horizon=1, known_ahead="wind", allow="leaks", past_target=False)
    train, test = data.split.known, data.split.test
    weights = recency_weights(data.panel, train, 2.0)
    assert weights[[-1, -1462]] == pytest.approx([1, 0.25], rel=0.01)  # a year has 1,461 steps

    def bias(recency):
        settings = {"recency": recency, "path": "none", "epochs": 3, "loss": "mse"}
        point = LEARNERS[learner].fit(data.panel, train, settings).predict(data.panel, test).point
        return point.mean() / data.panel.truth(test).mean() - 1

    assert bias(0.0) == pytest.approx(0.5, abs=0.1) and abs(bias(6.0)) < 0.1


@pytest.mark.xdist_group("tensorflow")
@pytest.mark.parametrize("learner", [None, "boosted_ridge"])
def test_a_blocks_forecasts_do_not_change_with_later_data(learner):
    def forecasts(frame):
        data, stored = prepared(frame, horizon=2, folds=3), []
        objective = windtune.ForecastObjective(data, model="seq2seq", training={"epochs": 1})
        memo = SimpleNamespace(get=lambda key: None, put=lambda *given: stored.append(given[2]))
        objective.use(seed=0, memo=memo, learner=learner)
        optuna.create_study(sampler=optuna.samplers.RandomSampler(0)).optimize(objective, 1)
        return OutOfFold(data).blocks[0], OutOfFold.from_bytes(stored[0])

    frame = turbine(600)
    block, before = forecasts(frame)
    frame.iloc[block.last_row + 1 :] *= 0.5
    _, after = forecasts(frame)
    np.testing.assert_array_equal(before[: len(block)], after[: len(block)])
    assert not np.allclose(before[-10:], after[-10:])


def test_the_trees_keep_pace_with_a_budget_that_will_never_be_spent():
    windtune.submit(turbine(400), name="site", data={"target": "power"}, search={"trials": 10_000})
    claims = [InlineWorker(name="site").claim() for _ in range(16)]
    assert sum(claim.study.learner == "gradient_boosting" for claim in claims) == 4
