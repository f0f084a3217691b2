"""A loss and an optimiser, compiled or named, take the steps of ``model.fit``."""

from pathlib import Path

import numpy as np
import optuna
import pytest

from tests.support.series import prepared, turbine
from windtune import ForecastObjective, InputError
from windtune.models._tensorflow import keras, tf
from windtune.models.features.windows import windows_of
from windtune.models.learner import Goal
from windtune.models.learners import LEARNERS, learner_named
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.networks.blueprint import flattened
from windtune.models.networks.custom import compiled_within
from windtune.models.training import keras_engine, keras_steps, methods
from windtune.models.training.cpu.engine import CpuEngine
from windtune.models.training.engine import Targets
from windtune.models.training.trainer import Trainer
from windtune.runtime.user_code import Plugins

pytestmark = pytest.mark.xdist_group("tensorflow")
layers, optimizers = keras.layers, keras.optimizers
DATA = prepared(turbine(300))
PANEL, CASES = DATA.panel, DATA.split.train[:110]  # so that the last batch is short
SETTINGS = {"lookback": 3, "batch_size": 32, "epochs": 3, "seed": 4}


@pytest.fixture
def _unshuffled(monkeypatch):
    monkeypatch.setattr(Trainer, "_next_order", lambda trainer: np.arange(len(CASES)))


def dense(compile_it=lambda model: None, hidden=lambda: [layers.Dense(5, "tanh")]):
    def network(trial, shape):
        window = keras.Input((shape.steps, shape.features))
        model = keras.Sequential([window, layers.Flatten(), *hidden(), layers.Dense(shape.outputs)])
        compile_it(model)
        return model

    return network


def fitted_and_untrained(network, goal=None, **settings):
    plugins, tables = Plugins.given(None, {"model": network})
    with plugins.active():
        learner = learner_named(tables["model"]["name"])
        fitted = learner.fit(PANEL, CASES, SETTINGS | settings, goal=goal)
        return fitted, fitted.blueprint.build(seed=SETTINGS["seed"])


def assert_equal_to_fit(fitted, model):
    start = flattened(model.trainable_weights)
    x = windows_of(fitted.features, PANEL).gather(CASES, 3)
    y = fitted.target.scaled(PANEL.truth(CASES), CASES)
    model.fit(x, y, batch_size=32, epochs=3, shuffle=False, verbose=0)
    expected = flattened([*model.trainable_weights, *model.non_trainable_weights])
    assert np.abs(expected[: len(start)] - start).max() > 0.01
    np.testing.assert_allclose(fitted.weights, expected, atol=2e-5)


def root_of_the_whole_batch(actual, forecast):
    return keras.ops.sqrt(keras.ops.mean((actual - forecast) ** 2 * np.float32([1, 3])))


def with_a_schedule(model):
    rate = optimizers.schedules.CosineDecay(0.05, 12)
    optimizer = optimizers.AdamW(
        rate, weight_decay=0.1, clipnorm=0.1, use_ema=True, ema_momentum=0.5
    )
    model.compile(optimizer, root_of_the_whole_batch)


def normalised():
    return [layers.Dense(5, use_bias=False), layers.BatchNormalization()]


def spectral():
    return [layers.SpectralNormalization(layers.Dense(5, "tanh"))]


@pytest.mark.usefixtures("_unshuffled")
@pytest.mark.parametrize(
    ("network", "is_accelerated"),
    [
        (
            dense(lambda model: model.compile(optimizers.Nadam(0.01), keras.losses.Huber(0.3))),
            False,
        ),
        (dense(with_a_schedule), False),
        (dense(lambda model: model.compile(optimizers.Adam(0.01, beta_1=0.5), "mae")), False),
        (dense(lambda model: model.compile(optimizers.Adam(0.01), "mse"), normalised), True),
        (dense(lambda model: model.compile(optimizers.Adam(0.01), "mse"), spectral), False),
    ],
)
def test_a_compiled_model_ends_with_the_weights_of_fit(network, is_accelerated):
    fitted, untrained = fitted_and_untrained(network)
    assert isinstance(fitted.evaluator.engine, CpuEngine) == is_accelerated
    assert_equal_to_fit(fitted, compiled_within(untrained))


@pytest.mark.usefixtures("_unshuffled")
def test_names_in_the_settings_come_before_compile_also_under_xla(monkeypatch):
    monkeypatch.setattr(keras_engine, "_WORK_THAT_REPAYS_XLA", 0)
    named = {"optimizer": "sgd", "loss": "log_cosh", "learning_rate": 0.1, "average_weights": False}
    fitted, model = fitted_and_untrained(dense(with_a_schedule), **named)
    model.compile(optimizers.SGD(0.1), "log_cosh")
    assert_equal_to_fit(fitted, model)


@pytest.mark.parametrize(("median", "loss"), [(False, "mse"), (True, "mae")])
def test_without_compile_it_is_adam_with_the_loss_that_suits_the_metric(median, loss):
    usual, _ = fitted_and_untrained(dense(), Goal(median=median))
    named, _ = fitted_and_untrained(dense(), optimizer="adam", loss=loss)
    np.testing.assert_array_equal(usual.weights, named.weights)


def test_keras_knows_every_name_that_is_accepted():
    for name in methods.OPTIMIZERS:
        assert type(optimizers.get(name)).__name__.lower() == name
    for name in set(methods.LOSSES) - {"pinball"}:
        assert keras.losses.get(name)(np.ones((3, 2)), np.full((3, 2), 0.5)).shape in ((3,), ())


def test_a_keras_loss_leaves_out_missing_targets():
    outputs = tf.constant([[0.5, 9.0], [2.0, -1.0]])
    share = np.float32([[1, 0], [1, 1]]) / 3
    limit = np.full((2, 2), np.inf, "f4")
    targets = Targets(np.zeros((2, 2), "f4"), share, -limit, limit)
    with tf.GradientTape() as tape:
        tape.watch(outputs)
        loss = keras_steps.loss_function("huber", None)(outputs, targets)
    assert float(loss) == pytest.approx((0.125 + 1.5 + 0.5) / 3)
    np.testing.assert_allclose(tape.gradient(loss, outputs), np.array([[0.5, 0], [1, -1]]) / 3)


def test_the_learning_rate_is_searched_only_for_a_model_that_is_not_compiled():
    for network, is_searched in ((dense(), True), (dense(with_a_schedule), False)):
        objective = ForecastObjective(DATA, model=network)
        settings = objective.suggest(trial := optuna.create_study().ask())
        assert ("learning_rate" in trial.params) == is_searched
        assert objective._spaces[None].settings(trial.params) == settings
    with pytest.raises(InputError, match="compiles its own optimizer, so learning_rate"):
        ForecastObjective(DATA, model=dense(with_a_schedule), space={"learning_rate": 0.1})


def test_constants_that_the_code_draws_or_adapts_are_exported_as_they_were_trained():
    def network(trial, shape):
        window = keras.Input((shape.steps, shape.features))
        scaling = layers.Normalization()
        scaling.adapt(np.random.normal(1, 2, (9, shape.steps, shape.features)).astype("f4"))
        x = scaling(window) + tf.constant(np.random.normal(size=window.shape[1:]), "float32")
        x = layers.Dense(3, "gelu")(layers.Flatten()(x))
        model = keras.Model(window, layers.Dense(shape.outputs)(x))
        model.compile("adam", root_of_the_whole_batch)
        return model

    plugins, tables = Plugins.given(None, {"model": network})
    with plugins.active():
        fitted = learner_named(tables["model"]["name"]).fit(PANEL, CASES, SETTINGS)
        expected = fitted.predict(PANEL, CASES).point
        files = NetworkPredictor.load(fitted.save()).for_serving(PANEL, CASES).save()
    served = NetworkPredictor.load(files).predict(PANEL, CASES).point
    np.testing.assert_allclose(served, expected, atol=0.01)
    np.testing.assert_allclose(stock_forecast(fitted, files), expected, atol=0.01)


def stock_forecast(fitted, files):
    Path("model.keras").write_bytes(files[".keras"])
    windows = windows_of(fitted.features, PANEL).gather(CASES, 3)
    return keras.saving.load_model("model.keras")(windows)


def test_channels_first_in_keras_json_changes_no_built_in_network():
    settings = SETTINGS | {"layers": 1, "path": "linear", "path_lookback": 2}
    expected = LEARNERS["dnn"].fit(PANEL, CASES, settings).predict(PANEL, CASES).point
    keras.config.set_image_data_format("channels_first")
    try:
        fitted = LEARNERS["dnn"].fit(PANEL, CASES, settings)
        stock = stock_forecast(fitted, fitted.save())
    finally:
        keras.config.set_image_data_format("channels_last")
    np.testing.assert_allclose(stock, expected, atol=0.01)


class Shifted(keras.layers.Layer):
    def __init__(self, **options):
        super().__init__(**options)
        self.table = tf.constant([[0.1], [0.5], [-0.3]])

    def call(self, window):
        return window + self.table


class Subclassed(keras.Model):
    def __init__(self, outputs, **options):
        super().__init__(**options)
        self.steps = [Shifted(), layers.Conv1D(2, 2), layers.Flatten(), layers.Dense(outputs)]

    def call(self, x):
        for step in self.steps:
            x = step(x)
        return x


def test_a_subclass_with_a_constant_convolves_over_time_whatever_keras_json_says():
    """It is also saved, although it has no ``get_config``."""
    keras.config.set_image_data_format("channels_first")
    try:
        with Plugins(objects={"mine:net": lambda trial, shape: Subclassed(shape.outputs)}).active():
            fitted = learner_named("mine:net").fit(PANEL, CASES, SETTINGS)
            expected = fitted.predict(PANEL, CASES).point
            served = NetworkPredictor.load(fitted.for_serving(PANEL, CASES).save())
    finally:
        keras.config.set_image_data_format("channels_last")
    assert fitted.keras_network.layers[1].steps[1].kernel.shape == (2, fitted.shape.features, 2)
    np.testing.assert_allclose(served.predict(PANEL, CASES).point, expected, atol=0.01)
