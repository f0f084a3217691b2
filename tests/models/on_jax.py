"""What holds on JAX. A process has one back end, so test_backends.py runs this in another."""

import functools

import numpy as np
import pytest

from tests.support.series import fleet, prepared, turbine
from windtune.models._keras import backend, keras
from windtune.models.features.windows import windows_of
from windtune.models.learners import LEARNERS, learner_named
from windtune.models.learners.network import Diverged
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.networks import NETWORKS
from windtune.models.networks.blueprint import flattened
from windtune.models.networks.custom import compiled_within
from windtune.models.training import keras_engine
from windtune.models.training.cpu.engine import CpuEngine
from windtune.models.training.trainer import Trainer
from windtune.runtime import batching
from windtune.runtime.user_code import Plugins

SITE = prepared(turbine(150), known_ahead="nwp")
FLEET = prepared(*fleet(6, sizes=(1000, 30)), series="all")
COMMON = {"epochs": 2, "engine": "keras", "layers": 1, "path": "none", "neighbours": 1}
SMALL = {"seed": 1, "units_1": 3, "units_2": 5, "lookback": 2, "batch_size": 12, "dropout": 0.3}
SMALL |= {"learning_rate": 0.01, "decay": 0.5, "noise": 0.2, "weight_decay": 0.1, "l2": 0.01}
LARGE = {"seed": 2, "units_1": 17, "units_2": 4, "lookback": 9, "batch_size": 40, "dropout": 0.0}
LARGE |= {"learning_rate": 0.003, "recency": 3.0, "clip_norm": 0.5, "epochs": 1}


@pytest.fixture
def members(monkeypatch):
    """How many members each call to train has had."""
    counts = []
    epochs = keras_engine._epochs
    monkeypatch.setattr(keras_engine, "_epochs", lambda all: counts.append(len(all)) or epochs(all))
    return counts


def fit(name, settings, data=SITE):
    return learner_named(name).fit(data.panel, data.split.train, COMMON | settings)


def forecast(predictor):
    return predictor.predict(SITE.panel, SITE.split.test).point


@pytest.mark.parametrize("name", NETWORKS)
def test_a_member_equals_the_same_trial_alone_and_the_stock_model(name, members):
    data = FLEET if name == "seq2seq" else SITE
    cases = data.split.test
    same = {"layers": 2} if name in ("bilstm", "dnn") else {}
    same |= {} if "lookback" in NETWORKS[name].can_be_padded else {"lookback": 3}
    same |= {} if "units" in NETWORKS[name].can_be_padded else {"units_1": 4, "units_2": 4}

    def with_outputs(settings):
        fitted = fit(name, settings | same, data)
        return fitted, fitted.evaluator.outputs(fitted.weights, cases)

    jobs = [functools.partial(with_outputs, settings) for settings in (SMALL, LARGE)]
    (member, outputs), _ = batching.run_together(jobs)
    assert members == [2, 1]

    alone = fit(name, SMALL | same, data)
    # Adam magnifies rounding where a gradient is near zero: to 3e-5 on some processors. A learning
    # rate that is 1% off moves the weights by 1e-3.
    np.testing.assert_allclose(member.weights, alone.weights, atol=1e-4)
    np.testing.assert_allclose(member.losses["training"], alone.losses["training"], rtol=1e-4)
    windows = windows_of(member.features, data.panel).gather(cases, member.blueprint.history)
    np.testing.assert_allclose(outputs, member.keras_network.predict_on_batch(windows), atol=1e-5)


def test_a_padded_lstm_takes_the_steps_of_the_cpu_accelerator():
    settings = SMALL | {"dropout": 0.0, "noise": 0.0}
    accelerated = fit("lstm", settings | {"engine": "auto"})
    assert isinstance(accelerated.evaluator.engine, CpuEngine)
    np.testing.assert_allclose(fit("lstm", settings).weights, accelerated.weights, atol=5e-5)


def test_padded_dropout_drops_its_share_and_keeps_the_mean():
    ones = np.ones((50, 9, 32), "f4")
    first, second = (backend.padded_dropout(ones, 0.2, 7, n, layer=0, units=16) for n in (0, 1))
    assert set(np.unique(first)) == {0, 1.25}
    assert (first == 0).mean() == pytest.approx(0.2, abs=0.01)
    assert ((first == 0) & (second == 0)).mean() == pytest.approx(0.04, abs=0.01)


def test_a_member_that_diverges_does_not_touch_the_other(members):
    def diverging():
        with pytest.raises(Diverged):
            fit("lstm", LARGE | {"learning_rate": 1e30, "clip_norm": 0.0})

    member, _ = batching.run_together([lambda: fit("lstm", SMALL), diverging])
    assert members[0] == 2
    np.testing.assert_allclose(member.weights, fit("lstm", SMALL).weights, atol=2e-5)


def network(trial, shape):
    layers = keras.layers
    model = keras.Sequential([keras.Input((shape.steps, shape.features)), layers.Flatten()])
    model.add(
        layers.Rescaling(np.full(shape.steps * shape.features, trial.suggest_float("c", 1, 2)))
    )
    model.add(layers.Dense(4, use_bias=False))
    model.add(layers.BatchNormalization())
    model.add(layers.Dropout(trial.suggest_float("rate", 0.1, 0.5)))
    model.add(layers.Dense(shape.outputs))
    model.compile(keras.optimizers.SGD(trial.suggest_float("lr", 1e-3, 0.1), momentum=0.9), "huber")
    return model


def test_a_users_trials_share_a_call_if_they_compute_alike_and_take_the_steps_of_fit(
    members, monkeypatch
):
    cases = SITE.split.train
    monkeypatch.setattr(Trainer, "_next_order", lambda trainer: np.arange(len(cases)))
    params = [{"c": 1.0, "rate": 0.1, "lr": 0.05}, {"c": 1.0, "rate": 0.4, "lr": 0.01}]
    params.append({"c": 2.0, "rate": 0.1, "lr": 0.05})
    settings = {"lookback": 3, "batch_size": len(cases), "epochs": 3, "noise": 0.0}
    jobs = [
        functools.partial(fit, "mine:network", settings | {"params": own, "seed": seed})
        for seed, own in enumerate(params)
    ]
    with Plugins(objects={"mine:network": network}).active():
        fitted = batching.run_together(jobs)[1]
        expected = forecast(fitted)
        model = compiled_within(fitted.blueprint.build(seed=1))
        served = NetworkPredictor.load(fitted.for_serving(SITE.panel, cases).save())
    assert members == [2, 1] * 3
    x = windows_of(fitted.features, SITE.panel).gather(cases, 3)
    y = fitted.target.scaled(SITE.panel.truth(cases), cases)
    model.fit(x, y, batch_size=len(cases), epochs=3, shuffle=False, verbose=0)
    weights = flattened([*model.trainable_weights, *model.non_trainable_weights])
    np.testing.assert_allclose(fitted.weights, weights, atol=2e-5)
    assert served.onnx
    np.testing.assert_allclose(forecast(served), expected, atol=0.05)


def test_without_tensorflow_a_saved_network_forecasts_through_keras(monkeypatch):
    fitted = fit("lstm", SMALL)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    files = fitted.for_serving(SITE.panel, SITE.split.test).save()
    assert set(files) == {".keras"}
    loaded = LEARNERS["lstm"].predictor.load(files)
    np.testing.assert_allclose(forecast(loaded), forecast(fitted), atol=0.05)
