"""One contract for every learner: baselines, ridge, the trees and each network."""

import dataclasses
import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from tests.support.pretend_gpu import patches
from tests.support.series import fleet, prepared, turbine
from windtune.models.features.windows import windows_of
from windtune.models.learner import Goal
from windtune.models.learners import LEARNERS
from windtune.models.networks import NETWORKS
from windtune.models.quantiles import ANCHORS
from windtune.objectives.scoring import Scorer
from windtune.objectives.task import ForecastTask

pytestmark = pytest.mark.xdist_group("tensorflow")
every_learner = pytest.mark.parametrize("name", [name for name in LEARNERS if name != "rivals"])

POWER, RUNS = fleet(25, sizes=(1000, 30))
POWER.loc[np.random.default_rng(0).random(len(POWER)) < 0.1, "power"] = np.nan
DATA = prepared(POWER, RUNS, series="all", first_lead=2, horizon=4)
PANEL, TRAIN, TEST = DATA.panel, DATA.split.train, DATA.split.test
SMALL = {"lookback": 3, "batch_size": 64, "units_1": 8, "units_2": 8, "epochs": 8, "wind": True}
SMALL |= {"path": "none", "layers": 1, "dropout": 0.0}
OWN = {"mlstm": {"coupled": True, "peepholes": True, "compression": 4, "carry": 1}}


def fit(name, panel=PANEL, **more):
    settings = SMALL | OWN.get(name, {}) if name in NETWORKS else {}
    return LEARNERS[name].fit(panel, TRAIN, settings | more, goal=Goal(quantiles=True))


fitted = functools.cache(fit)


def rmse(name):
    """In units of each series' spread."""
    errors = fitted(name).predict(PANEL, TEST).point - PANEL.truth(TEST)
    return np.sqrt(np.nanmean((errors / np.nanstd(PANEL.target, axis=1)[TEST.series, None]) ** 2))


def changed_from(row):
    """The panel with other targets, measurements and weather runs from ``row`` on."""
    target, values, runs = PANEL.target.copy(), PANEL.values.copy(order="K"), PANEL.runs
    target[:, row:], values[:, row:] = target[:, row:] * 3 + 1, values[:, row:] * 3 + 1
    later = np.where(runs.known_from[..., None] >= row, runs.values + 5, runs.values)
    runs = dataclasses.replace(runs, values=later)
    return dataclasses.replace(PANEL, target=target, values=values, runs=runs)


@every_learner
def test_it_forecasts_each_lead_with_quantiles_in_order_and_in_range(name):
    forecast = fitted(name).predict(PANEL, TEST)
    assert forecast.quantiles.shape == (*forecast.point.shape, len(ANCHORS)) == (len(TEST), 3, 23)
    assert np.isfinite(forecast.point).all()
    assert (np.diff(forecast.quantiles) >= 0).all()
    assert forecast.quantiles.min() >= 0
    assert (forecast.quantiles.max(axis=(1, 2)) <= np.array([1000, 30])[TEST.series]).all()
    low, high = np.moveaxis(forecast.at([0.1, 0.9]), -1, 0)
    truth = PANEL.truth(TEST)
    assert 0.55 < ((low <= truth) & (truth <= high))[TEST.mask].mean() < 0.95


@every_learner
def test_it_learns_from_the_weather_unless_it_is_a_plain_baseline(name):
    blind = name in ("persistence", "mean", "climatology", "arima")
    most = rmse("mean") if name == "knn" else 0.6  # its distances weigh every channel alike
    assert 0.6 < rmse(name) < 1.2 if blind else rmse(name) < most


@every_learner
def test_nothing_after_its_cases_changes_the_fit(name):
    other = fit(name, changed_from(TRAIN.last_row + 1)).predict(PANEL, TEST)
    np.testing.assert_array_equal(other.point, fitted(name).predict(PANEL, TEST).point)
    np.testing.assert_array_equal(other.quantiles, fitted(name).predict(PANEL, TEST).quantiles)


@every_learner
def test_nothing_after_its_origin_changes_a_forecast(name):
    cases = TEST[TEST.origins == TEST.origins[50]]
    before, after = (
        fitted(name).predict(panel, cases) for panel in (PANEL, changed_from(cases.origins[0] + 1))
    )
    np.testing.assert_allclose(after.quantiles, before.quantiles, rtol=1e-9)
    np.testing.assert_allclose(after.point, before.point, rtol=1e-9)


@pytest.mark.parametrize("name", ["ridge", "gradient_boosting", "boosted_ridge", *NETWORKS])
def test_it_is_saved_as_plain_data_and_served_without_keras(name):
    predictor = fitted(name)
    with pytest.MonkeyPatch.context() as monkeypatch:  # a GPU must not get into the export
        for patch in patches("free"):
            monkeypatch.setattr(*patch)
        files = predictor.for_serving(PANEL, TEST).save()
    assert set(files) == ({".keras", ".onnx"} if name in NETWORKS else {".json"})
    loaded = LEARNERS[name].predictor.load(files).predict(PANEL, TEST)
    np.testing.assert_allclose(loaded.point, fitted(name).predict(PANEL, TEST).point, atol=0.01)


def test_stock_keras_opens_the_networks_in_a_new_process():
    data = prepared(turbine(300), known_ahead="nwp")
    settings = SMALL | {"epochs": 1, "path": "linear", "path_lookback": 2}
    alone = LEARNERS["lstm"].fit(data.panel, data.split.train, settings)
    expected = {"lstm": alone.predict(data.panel, data.split.test).point}
    models = {"lstm": (alone, data.panel, data.split.test)}
    for name in ("mlstm", "attention-lstm"):  # a fleet's forecasts are scaled
        expected[name] = fitted(name).target.scaled(fitted(name).forecast(PANEL, TEST).point, TEST)
        models[name] = fitted(name), PANEL, TEST
    for name, (network, panel, cases) in models.items():
        Path(f"{name}.keras").write_bytes(network.save()[".keras"])
        np.save(name, windows_of(network.features, panel).gather(cases, network.blueprint.history))
    script = (
        "import sys, keras, numpy as np, windtune.models.cells\n"
        "for n in sys.argv[1:]:\n"
        "    np.save(n, keras.saving.load_model(n + '.keras')(np.load(n + '.npy')))"
    )
    subprocess.run([sys.executable, "-c", script, *expected], check=True)
    for name, point in expected.items():
        stock = np.load(f"{name}.npy")
        if name == "mlstm":  # it forecasts nothing below zero
            stock = np.maximum(stock, fitted(name).target.scaled(np.zeros_like(stock), TEST))
        np.testing.assert_allclose(stock, point, atol=1e-3 * point.std())


@pytest.mark.parametrize("name", ["ridge", "gradient_boosting", "lstm"])
def test_what_validation_settles_is_enough_to_fit_again(name):
    cases = DATA.split.validation
    validation = Scorer.of(DATA, cases, ForecastTask()).validation(cases)
    settings = SMALL | {"path": "linear"} if name in NETWORKS else {}
    first = LEARNERS[name].fit(PANEL, TRAIN, settings, validation=validation)
    again = LEARNERS[name].fit(PANEL, TRAIN, first.settings)
    np.testing.assert_allclose(*(p.predict(PANEL, TEST).point for p in (first, again)), atol=0.1)


def test_the_seed_decides_a_networks_weights():
    assert not np.array_equal(fit("seq2seq", seed=1).weights, fitted("seq2seq").weights)


def test_ridge_matches_scikit_learn():
    data = prepared(turbine())
    panel, train, test = data.panel, data.split.train, data.split.test
    ours = LEARNERS["ridge"].fit(panel, train, {"lookback": 3, "penalty": 0.01})
    x, new = (windows_of(ours.features, panel).flat(c, 3).astype(float) for c in (train, test))
    theirs = Ridge(0.01 * x.var(axis=0).mean() * len(x)).fit(x, panel.truth(train))
    expected = ours.target.clipped(theirs.predict(new), test)
    np.testing.assert_allclose(ours.predict(panel, test).point, expected, atol=0.01)


@pytest.mark.parametrize("name", ["lstm", "seq2seq"])
def test_one_step_ahead_without_past_targets(name):
    data = prepared(turbine(600), horizon=1, past_target=False)
    network = LEARNERS[name].fit(data.panel, data.split.train, SMALL | {"epochs": 20})
    truth = data.panel.truth(data.split.test)
    assert np.std(network.predict(data.panel, data.split.test).point - truth) < 0.6 * truth.std()


def test_attention_weights_are_shares():
    inputs, steps = fitted("attention-lstm").attention(PANEL, TEST)
    assert (len(inputs), len(steps)) == (fitted("attention-lstm").features.own, 7)
    assert (inputs.sum(), steps.sum()) == pytest.approx((1, 1), abs=1e-4)


def test_a_refit_on_twice_the_cases_has_the_same_total_weight_decay():
    learner, half = LEARNERS["seq2seq"], len(TRAIN) // 2
    found = learner.fit(PANEL, TRAIN[:half], SMALL | {"weight_decay": 0.8}).settings
    refit = learner.fit(PANEL, TRAIN[: 2 * half], found)
    by_hand = learner.fit(PANEL, TRAIN[: 2 * half], SMALL | {"weight_decay": 0.4})
    assert (found["weight_decay"], refit.settings["weight_decay"]) == (0.8, 0.4)
    assert np.array_equal(refit.weights, by_hand.weights)


def test_an_epoch_can_pass_over_the_cases_several_times():
    short = SMALL | {"schedule": "constant", "average_weights": False, "noise": 0.0}
    cases = TRAIN[: 2 * SMALL["batch_size"]]
    thrice, once = (
        LEARNERS["seq2seq"].fit(PANEL, cases, short | {"epochs": 3 // size, "epoch_size": size})
        for size in (3, 1)
    )
    np.testing.assert_allclose(thrice.weights, once.weights, atol=1e-5)
