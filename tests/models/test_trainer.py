"""The fast paths give the numbers of stock Keras."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.series import fleet, prepared, turbine
from windtune.models import networks
from windtune.models._tensorflow import keras, tf
from windtune.models.features.windows import windows_of
from windtune.models.learners import LEARNERS
from windtune.models.networks.blueprint import QUANTILE_STEPS, flattened
from windtune.models.quantiles import ANCHORS
from windtune.models.training import keras_engine
from windtune.models.training.cpu.engine import CpuEngine
from windtune.models.training.cpu.layers import dropped
from windtune.models.training.keras_engine import KerasEngine
from windtune.models.training.trainer import Evaluator, Trainer, TrainingSet

pytestmark = pytest.mark.xdist_group("tensorflow")
FIXED = {"lookback": 5, "layers": 2, "units_1": 6, "units_2": 4, "dropout": 0.0, "path": "none"}
FIXED |= {"learning_rate": 0.01, "batch_size": 50, "epochs": 1, "average_weights": False}
FIXED |= {"schedule": "constant", "noise": 0.0, "weight_decay": 0.0, "clip_norm": 0.0, "seed": 3}


def blueprint_and_windows(data, network, **settings):
    fitted = LEARNERS[network].fit(data.panel, data.split.train, FIXED | settings)
    return fitted.blueprint, windows_of(fitted.features, data.panel)


def pinball(truth, outputs):
    outputs = tf.reshape(outputs, [-1, truth.shape[1], len(ANCHORS)])
    quantiles = outputs[..., :1] + tf.nn.softplus(outputs[..., 1:]) @ QUANTILE_STEPS.astype("f4")
    errors, levels = truth[..., None] - quantiles, np.float32(ANCHORS)
    return tf.reduce_mean(tf.maximum(levels * errors, (levels - 1) * errors), axis=[1, 2])


@pytest.mark.parametrize(
    ("network", "engine", "settings"),
    [
        ("lstm", CpuEngine, {}),
        ("lstm", KerasEngine, {"engine": "keras"}),
        (
            "lstm",
            CpuEngine,
            {"optimizer": "rmsprop", "loss": "mae", "clip_norm": 0.1, "decay": 0.5, "l2": 0.01},
        ),
        ("seq2seq", CpuEngine, {"loss": "pinball", "weight_decay": 0.5}),
    ],
)
def test_the_compiled_trainer_and_fit_reach_the_same_weights(network, engine, settings):
    frame = turbine(400)
    frame.iloc[::7, 1] = np.nan
    data = prepared(frame, fill="neighbours", known_ahead="nwp")
    blueprint, windows = blueprint_and_windows(data, network, **settings)
    cases = data.split.train
    order = np.random.default_rng(0).permutation(len(cases))
    y = ((data.panel.truth(cases) - 500) / 300).astype("f4")
    training_set = TrainingSet(
        cases=cases,
        truth=y,
        low=np.full_like(y, -np.inf),
        high=np.full_like(y, np.inf),
        per_epoch=len(cases),
        noisy=np.zeros(windows.width, bool),
    )
    trainer = Trainer(blueprint, windows, training_set, zero_head=False)
    assert isinstance(trainer.evaluator.engine, engine)
    for _ in range(2):
        trainer.run_epoch(order)

    model, chosen = blueprint.build(seed=3), blueprint.settings
    start = model.get_weights()
    for weight in model.trainable_variables:
        weight.regularizer = keras.regularizers.L2(chosen["l2"]) if len(weight.shape) > 1 else None
    rate = keras.optimizers.schedules.ExponentialDecay(
        0.01, -(-len(order) // 50), chosen["decay"], staircase=True
    )
    kind = {"adam": keras.optimizers.Adam, "rmsprop": keras.optimizers.RMSprop}[chosen["optimizer"]]
    optimizer = kind(
        rate, global_clipnorm=chosen["clip_norm"] or None, weight_decay=chosen["weight_decay"]
    )
    optimizer.exclude_from_weight_decay(var_names=["bias"])
    loss = pinball if chosen["loss"] == "pinball" else chosen["loss"]
    model.compile(optimizer, loss, jit_compile=False)
    x = windows.gather(cases, 5)
    model.fit(x[order], y[order], batch_size=50, epochs=2, shuffle=False, verbose=0)

    for ours, theirs, first in zip(
        blueprint.with_weights(trainer.weights).get_weights(),
        model.get_weights(),
        start,
        strict=True,
    ):
        np.testing.assert_allclose(ours, theirs, atol=5e-5)
        assert np.abs(theirs - first).max() > 1e-3


@pytest.mark.parametrize(
    ("network", "data"),
    [
        ("lstm", lambda: prepared(turbine(200))),
        ("lstm", lambda: prepared(turbine(200), known_ahead="nwp")),
        ("bilstm", lambda: prepared(turbine(200))),
        ("bilstm", lambda: prepared(turbine(200), known_ahead="nwp")),
        ("seq2seq", lambda: prepared(turbine(200))),
        ("seq2seq", lambda: prepared(*fleet(10), series="all", first_lead=3, horizon=5)),
    ],
)
def test_the_processors_networks_have_the_stock_layers_outputs_and_gradients(network, data):
    data = data()
    blueprint, windows = blueprint_and_windows(data, network)
    model, x = blueprint.build(seed=1), windows.gather(data.split.train[:19], 5)
    variables = model.trainable_variables
    for variable in variables:  # so that biases count too, and some gates saturate
        variable.assign(np.random.default_rng(0).normal(0, 0.6, variable.shape))
    with tf.GradientTape() as tape:
        stock = model(x)
        loss = tf.reduce_sum(tf.sin(stock))
    gradients = tape.gradient(loss, [variable.value for variable in variables])

    engine = Evaluator(blueprint, model, windows).engine
    weights = flattened(variables)
    ours = np.full_like(weights, np.nan)
    weights_of = engine._weights_of(weights, ours)
    outputs, write_gradients = engine._program(weights_of, x.transpose(1, 2, 0), None)
    write_gradients(np.cos(outputs))

    np.testing.assert_allclose(outputs.reshape(-1, len(x)).T, stock, atol=1e-4)
    for own, theirs in zip(engine._pieces(ours), map(tf.convert_to_tensor, gradients), strict=True):
        np.testing.assert_allclose(own, theirs, atol=2e-4 * np.abs(theirs).max())


def test_dropout_drops_its_share_keeps_the_mean_and_goes_back_the_same_way():
    ones = np.ones((7, 111, 129), "f4")
    kept, back = dropped(np.random.default_rng(0), ones, 0.2)
    assert set(np.unique(kept)) == {0, 1.25}
    assert (kept == 0).mean() == pytest.approx(0.2, abs=0.005)
    np.testing.assert_array_equal(back(ones), kept)


@pytest.mark.parametrize("loss", ["mse", "mae", "pinball"])
def test_both_engines_learn_alike_from_missing_targets_and_from_those_on_a_limit(loss):
    frame = turbine(300)
    frame.iloc[::9, 0] = np.nan
    data = prepared(frame, fill_limit=0)
    blueprint, windows = blueprint_and_windows(data, "lstm", loss=loss, layers=1)
    cases = data.split.train
    y = np.nan_to_num((data.panel.truth(cases) - 500) / 300).clip(-0.1, 0.1).astype("f4")
    training_set = TrainingSet(
        cases=cases,
        truth=y,
        low=np.where(y == y.min(), y, -np.inf),
        high=np.where(y == y.max(), y, np.inf),
        per_epoch=len(cases),
        noisy=np.zeros(windows.width, bool),
    )
    cpu, xla = (
        Trainer(replace(blueprint, settings=settings), windows, training_set, zero_head=False)
        for settings in (blueprint.settings, blueprint.settings | {"engine": "keras"})
    )
    assert (type(cpu.evaluator.engine), type(xla.evaluator.engine)) == (CpuEngine, KerasEngine)
    assert not cases.mask.all()
    assert cpu.run_epoch() == pytest.approx(xla.run_epoch(), rel=1e-4)
    np.testing.assert_allclose(cpu.weights, xla.weights, atol=5e-5)


def _residual(x, window, factory):
    return x + window[:, -1, :1]


def _regularised(x, window, factory):
    return keras.layers.ActivityRegularization(l2=0.1)(x)


def _noisy(x, window, factory):
    return keras.layers.GaussianNoise(0.1)(x)


def _never_dropping(x, window, factory):
    return keras.layers.Dropout(0.5)(x, training=False)


def _dropping_more(x, window, factory):
    return factory.dropout(x, 0.5)


@pytest.mark.parametrize(
    ("network", "change"),
    [
        ("lstm", _residual),
        ("lstm", _never_dropping),
        *(("seq2seq", change) for change in (_residual, _regularised, _noisy, _dropping_more)),
    ],
)
def test_the_accelerator_steps_aside_for_a_change_without_weights(network, change, monkeypatch):
    data = prepared(turbine(200))
    blueprint, windows = blueprint_and_windows(data, network, dropout=0.1)
    assert isinstance(Evaluator(blueprint, blueprint.build(), windows).engine, CpuEngine)
    stock = networks.NETWORKS[network]

    def build(window, settings, shape, factory):
        return change(stock.build(window, settings, shape, factory), window, factory)

    monkeypatch.setitem(networks.NETWORKS, network, replace(stock, build=build))
    assert isinstance(Evaluator(blueprint, blueprint.build(), windows).engine, KerasEngine)


def test_rates_and_the_length_of_an_epoch_need_no_new_compiling():
    data, settings = prepared(turbine(300)), FIXED | {"engine": "keras", "layers": 1, "units_1": 3}
    first, second = (
        LEARNERS["dnn"].fit(data.panel, data.split.train, settings | more)
        for more in ({"dropout": 0.1}, {"dropout": 0.6, "epoch_size": 2.0, "learning_rate": 0.1})
    )
    engines = [each.evaluator.engine for each in (first, second)]
    assert engines[0].kind_of_call == engines[1].kind_of_call
    program = keras_engine._programs[engines[0].kind_of_call]
    assert program.train(False).experimental_get_tracing_count() == 1
