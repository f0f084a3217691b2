"""The GPU's branches in one process, with a pretended card."""

import logging

import numpy as np
import pytest

from tests.support.pretend_gpu import patches
from tests.support.series import prepared, turbine
from windtune.models._tensorflow import keras, tf
from windtune.models.devices import training_on, uses_gpu
from windtune.models.learners import LEARNERS
from windtune.models.training import export
from windtune.models.training.cpu.engine import CpuEngine
from windtune.models.training.keras_engine import KerasEngine

pytestmark = pytest.mark.xdist_group("tensorflow")
DATA = prepared(turbine(300))
SMALL = {"lookback": 3, "units_1": 4, "epochs": 2}
WINDOWS = np.random.default_rng(0).normal(size=(4, 3, 2)).astype("f4")


@pytest.fixture(autouse=True)
def _a_free_card(monkeypatch):
    for patch in patches("free"):
        monkeypatch.setattr(*patch)


def recurrent_model():
    inner = keras.Sequential([keras.layers.Bidirectional(keras.layers.GRU(3))])
    return keras.Sequential(
        [keras.Input((3, 2)), keras.layers.LSTM(3, return_sequences=True), inner]
    )


def test_nested_recurrent_layers_are_exported_without_cudnn_and_keep_it_for_training():
    model = recurrent_model()
    assert b"CudnnRNN" in export._converted(model)  # so the pretence works
    assert b"CudnnRNN" not in export.checked_onnx(model, WINDOWS, "lstm")
    assert model.layers[1].layers[0].backward_layer.use_cudnn == "auto"


def test_the_exports_reference_is_not_rounded_as_on_a_gpu():
    class Coarse(keras.layers.Layer):
        def call(self, x):
            return keras.ops.round(x, 1) if uses_gpu() and tf.executing_eagerly() else x

    model = keras.Sequential([keras.Input((3, 2)), Coarse(), keras.layers.Flatten()])
    assert np.abs(model(WINDOWS) - WINDOWS.reshape(4, -1)).max() > 0.01
    assert export.checked_onnx(model, WINDOWS, "lstm")


@pytest.mark.parametrize(
    "error",
    [
        tf.errors.ResourceExhaustedError(None, None, "OOM when allocating tensor"),
        tf.errors.InternalError(None, None, "Dst tensor is not initialized."),
    ],
)
def test_a_training_that_finds_the_card_full_is_repeated_on_the_cpu(monkeypatch, caplog, error):
    def full(*_):
        raise error

    with training_on("none"):
        expected = LEARNERS["lstm"].fit(DATA.panel, DATA.split.train, SMALL)
    monkeypatch.setattr(KerasEngine, "epoch", full)
    monkeypatch.setattr(KerasEngine, "outputs", full)
    with caplog.at_level(logging.WARNING, "windtune"):
        fitted = LEARNERS["lstm"].fit(DATA.panel, DATA.split.train, SMALL)
    assert error.message[:20] in caplog.text and isinstance(fitted.evaluator.engine, CpuEngine)
    np.testing.assert_array_equal(
        *(each.predict(DATA.panel, DATA.split.test).point for each in (fitted, expected))
    )


def test_another_error_of_the_card_is_not_hidden(monkeypatch):
    def broken(*_):
        raise tf.errors.InternalError(None, None, "an illegal memory access was encountered")

    monkeypatch.setattr(KerasEngine, "epoch", broken)
    with pytest.raises(tf.errors.InternalError):
        LEARNERS["lstm"].fit(DATA.panel, DATA.split.train, SMALL)
