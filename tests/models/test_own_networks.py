"""A user's Keras model trains as under ``model.fit``, or is refused with the reason."""

import re
from pathlib import Path

import numpy as np
import optuna
import pytest

import windtune
from tests.support.series import prepared, turbine
from windtune import ForecastObjective, InputError
from windtune.models._tensorflow import keras, tf
from windtune.models.features.windows import windows_of
from windtune.models.learners import learner_named
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.networks.blueprint import flattened
from windtune.models.training import keras_engine
from windtune.models.training.cpu.engine import CpuEngine
from windtune.models.training.trainer import Trainer, TrainingSet
from windtune.objectives import own_code
from windtune.objectives.task import ForecastTask
from windtune.runtime.user_code import Plugins

pytestmark = pytest.mark.xdist_group("tensorflow")
layers, regularizers = keras.layers, keras.regularizers
DATA = prepared(turbine(400))
SETTINGS = {"lookback": 5, "path": "none", "batch_size": 50, "epochs": 1, "params": {}}
SETTINGS |= {"learning_rate": 0.003, "average_weights": False, "optimizer": "rmsprop"}


def around(*middle):
    """A user's function, with these layers before a dense head."""

    def network(trial, shape):
        built = [make() for make in middle]
        return keras.Sequential([*built, layers.Dense(shape.outputs)])

    return network


class Penalised(layers.Layer):
    def call(self, x):
        self.add_loss(0.1 * keras.ops.mean(keras.ops.square(x)))
        return x


def normalised_and_regularised(trial, shape):
    x = window = keras.Input((shape.steps, shape.features))
    x = layers.Conv1D(4, 2, use_bias=False, kernel_regularizer=regularizers.L1L2(0.01, 0.05))(x)
    x = layers.BatchNormalization(momentum=0.8)(x)
    nested = keras.Sequential([layers.Dense(4, "tanh"), layers.BatchNormalization(), Penalised()])
    x = layers.Dense(4, trainable=False)(layers.LayerNormalization()(nested(x)))
    x = layers.Dense(
        4,
        kernel_constraint=keras.constraints.MaxNorm(0.5),
        bias_constraint=keras.constraints.NonNeg(),
        activity_regularizer=regularizers.L2(0.001),
    )(layers.Flatten()(x))
    return keras.Model(window, layers.Dense(shape.outputs)(x))


def masked_attending_and_dropping(trial, shape):
    window = keras.Input((shape.steps, shape.features))
    x = layers.Masking()(window * keras.ops.cast(window[:, :, :1] > -0.5, "float32"))
    x = layers.Dropout(0.3)(layers.Dense(4)(x))
    x += layers.MultiHeadAttention(2, 2, dropout=0.1, use_bias=False)(x, x)
    x = layers.GaussianNoise(0.1)(layers.LSTM(4, dropout=0.2, recurrent_dropout=0.2)(x))
    return keras.Model(window, layers.Dense(shape.outputs)(x))


def convolving_chain(trial, shape):
    inner = keras.Sequential(
        [layers.Conv1D(3, 2, padding="same", activation="tanh"), layers.ReLU()]
    )
    x = window = keras.Input((shape.steps, shape.features))
    x = layers.Conv1D(4, 2, padding="causal", dilation_rate=2, use_bias=False)(x)
    x = inner(layers.BatchNormalization(momentum=0.7)(x))
    x = layers.Conv1D(3, 2)(layers.Bidirectional(layers.LSTM(3, return_sequences=True))(x))
    x = layers.Dense(4, "relu")(layers.BatchNormalization()(layers.LSTM(4)(x)))
    return keras.Model(window, layers.Dense(shape.outputs)(x))


class Subclassed(keras.Model):
    def __init__(self, outputs):
        super().__init__()
        self.hidden, self.head = layers.Dense(4), layers.Dense(outputs)

    def call(self, window):
        logged = tf.numpy_function(np.tanh, [window[:, -1]], tf.float32)  # which XLA cannot compile
        return self.head(self.hidden(tf.ensure_shape(logged, window[:, -1].shape)))


def subclassed_without_xla(trial, shape):
    return Subclassed(shape.outputs)


@pytest.mark.parametrize(
    "network",
    [
        convolving_chain,
        normalised_and_regularised,
        masked_attending_and_dropping,
        subclassed_without_xla,
    ],
)
def test_the_trainer_reaches_the_weights_the_state_and_the_loss_of_fit(network, monkeypatch):
    if network is not masked_attending_and_dropping:  # which takes the way of a short training
        monkeypatch.setattr(keras_engine, "_WORK_THAT_REPAYS_XLA", 0)
    plugins, tables = Plugins.given(None, {"model": network})
    cases, order = DATA.split.train[:200], np.random.default_rng(0).permutation(200)
    y = ((DATA.panel.truth(cases) - 500) / 300).astype("f4")
    with plugins.active():
        fitted = learner_named(tables["model"]["name"]).fit(DATA.panel, cases, SETTINGS)
        blueprint, windows = fitted.blueprint, windows_of(fitted.features, DATA.panel)
        training_set = TrainingSet(
            cases=cases,
            truth=y,
            low=np.full_like(y, -np.inf),
            high=np.full_like(y, np.inf),
            per_epoch=len(cases),
            noisy=np.zeros(windows.width, bool),
        )
        trainer = Trainer(blueprint, windows, training_set, zero_head=False)
        assert isinstance(trainer.evaluator.engine, CpuEngine) == (network is convolving_chain)
        losses = [trainer.run_epoch(order) for _ in range(2)]
        outputs = trainer.evaluator.outputs(trainer.weights, cases)
        model = blueprint.build(seed=0)
    start, x = flattened(model.trainable_weights), windows.gather(cases, 5)
    model.compile(keras.optimizers.RMSprop(0.003), "mse", jit_compile=False)
    history = model.fit(x[order], y[order], batch_size=50, epochs=2, shuffle=False, verbose=0)

    expected = flattened([*model.trainable_weights, *model.non_trainable_weights])
    assert np.abs(expected[: len(start)] - start).max() > 0.01
    np.testing.assert_allclose(trainer.weights, expected, atol=2e-4)
    np.testing.assert_allclose(losses, history.history["loss"], rtol=1e-4)
    np.testing.assert_allclose(outputs, model(x), atol=1e-3)


def test_a_batch_normalised_trial_has_one_value_in_its_curve_its_result_and_its_file():
    network = around(layers.Flatten, lambda: layers.Dense(8), layers.BatchNormalization)
    space = {"lookback": 3, "batch_size": 32, "path": "none", "learning_rate": 0.02}
    objective = ForecastObjective(DATA, model=network, space=space, training={"epochs": 6})
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, 1)
    assert study.best_value == pytest.approx(min(study.best_trial.intermediate_values.values()))

    Path("model.keras").write_bytes(content := objective.last_model())
    saved, cases = NetworkPredictor.load({".keras": content}), DATA.split.validation
    windows = windows_of(saved.features, DATA.panel).gather(cases, 3)
    errors = keras.saving.load_model("model.keras")(windows) - DATA.panel.truth(cases)
    assert np.sqrt(np.nanmean(errors**2)) == pytest.approx(study.best_value, rel=1e-4)


class OwnStep(keras.Sequential):
    def train_step(self, data):
        return super().train_step(data)


class GlobalNoise(layers.Layer):
    def call(self, x, training=False):
        return x + keras.random.normal(keras.ops.shape(x)) if training else x


def raising(trial, shape):
    return layers.Dense(shape.output)  # a slip for outputs


def two_outputs(trial, shape):
    window = keras.Input((shape.steps, shape.features))
    return keras.Model(window, [layers.Dense(shape.outputs)(window[:, -1]), window])


@pytest.mark.parametrize(
    ("network", "reason"),
    [
        (around(), r"which is \(None, 2\), and gives \(None, 5, 2\)"),
        (two_outputs, "gives several outputs"),
        (around(lambda: keras.Input((9, 9)), layers.Flatten), r"which is \(None, 5, 4\)"),
        (lambda trial, shape: None, "must return a Keras model, and returned NoneType"),
        (around(lambda: keras.Input(batch_shape=(8, 5, 4)), lambda: layers.GRU(2, stateful=True)),
         "stateful layer"),
        (lambda trial, shape: OwnStep([layers.Flatten(), layers.Dense(2)]), "train_step"),
        (around(lambda: layers.Flatten(dtype="mixed_float16")), "Use float32"),
        (subclassed_without_xla, "cannot be exported as ONNX"),
        (raising, f"own_networks.py, line {raising.__code__.co_firstlineno + 1}: AttributeError"),
    ],
)  # fmt: skip
def test_what_cannot_be_supported_is_refused_at_the_users_line(network, reason):
    plugins, tables = Plugins.given(None, {"model": network})
    with plugins.active(), pytest.raises(InputError, match=reason) as refusal:
        task = ForecastTask.parse(tables | {"space": {"lookback": 5}})
        own_code.check(task, prepared(turbine(400), inputs=[], calendar=[]))
    assert re.search(
        rf"own_networks.py, line {network.__code__.co_firstlineno}\)", str(refusal.value)
    )


def test_a_parameter_may_have_the_name_of_a_setting():
    def network(trial, shape):
        rate = trial.suggest_categorical("lookback", ["mine"]), trial.suggest_float("l2", 1, 2)
        assert trial.params["lookback"] == rate[0]
        return keras.Sequential([layers.Flatten(), layers.Dense(shape.outputs)])

    objective = ForecastObjective(DATA, model=network)
    settings = objective.suggest(trial := optuna.create_study().ask())
    assert settings["params"] == {"lookback": "mine", "l2": trial.params["l2"]}
    assert (settings["l2"], settings["lookback"]) == (0, trial.params["lookback"])
    assert objective._spaces[None].settings(trial.params) == settings


def test_check_network_passes_a_sound_network_and_names_the_fault_of_another():
    windtune.check_network(around(layers.Flatten))
    with pytest.raises(AssertionError, match="SeedGenerator"):
        windtune.check_network(around(layers.Flatten, GlobalNoise))
