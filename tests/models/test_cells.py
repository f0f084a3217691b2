"""The custom cells against their papers' equations in NumPy."""

import numpy as np
import pytest
from scipy.special import expit, softmax

from windtune.models._tensorflow import keras, tf
from windtune.models.cells.attention import DecoderCell, InputAttentionCell
from windtune.models.cells.modified import CarriedRNN, ModifiedLSTMCell

pytestmark = pytest.mark.xdist_group("tensorflow")
X = np.random.default_rng(0).normal(size=(2, 6, 3)).astype("float32")


def compare(cell, step):
    layer = keras.layers.RNN(cell, return_sequences=True)
    layer(X)
    rng = np.random.default_rng(1)
    layer.set_weights([rng.normal(size=weight.shape) for weight in layer.get_weights()])
    w = {weight.name: weight.numpy() for weight in cell.weights}
    h = c = np.zeros((2, 4))
    for t, found in enumerate(np.swapaxes(layer(X), 0, 1)):
        expected, h, c = step(w, X[:, t], h, c)
        np.testing.assert_allclose(found, expected, atol=1e-5)


def lstm(w, x, h, c):
    i, f, g, o = np.split(np.hstack([x, h]) @ w["kernel"] + w["bias"], 4, axis=1)
    c = expit(f) * c + expit(i) * np.tanh(g)
    return expit(o) * np.tanh(c), c


def test_the_encoder_follows_sun_equations_14_to_17():
    def step(w, x, h, c):
        alpha = softmax(np.hstack([x, h, c]) @ w["score_kernel"] + w["score_bias"], axis=1)
        h, c = lstm(w, alpha * x, h, c)
        return np.hstack([h, alpha]), h, c

    compare(InputAttentionCell(4, seed=0), step)


def test_the_decoder_follows_sun_equation_21():
    def step(w, x, h, c):
        mixed = np.hstack([x[:, :2], h, c]) @ w["mix_kernel"] + w["mix_bias"]
        h, c = lstm(w, np.hstack([mixed, x[:, 2:]]), h, c)
        return h, h, c

    compare(DecoderCell(4, context=2, seed=0), step)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("peepholes", [False, True])
def test_the_modified_cell_follows_du(coupled, peepholes):
    def step(w, x, h, c):
        z = np.split(np.hstack([x, h]) @ w["kernel"] + w["bias"], 3 if coupled else 4, axis=1)
        i = expit(z[0] + w.get("peephole_i", 0) * c)
        f = 1 - i if coupled else expit(z[1] + w.get("peephole_f", 0) * c)
        c = np.tanh(f * c + i * np.tanh(z[-2]))
        h = expit(z[-1] + w.get("peephole_o", 0) * c) * c
        return h, h, c

    compare(ModifiedLSTMCell(4, coupled=coupled, peepholes=peepholes, seed=0), step)


def test_earlier_windows_give_a_state_but_no_gradient():
    cell = ModifiedLSTMCell(4, coupled=False, peepholes=False, seed=0)
    x = tf.constant(X)
    with tf.GradientTape() as tape:
        tape.watch(x)
        output = CarriedRNN(cell, earlier=3, return_sequences=False)(x)
    np.testing.assert_allclose(output, keras.layers.RNN(cell)(X), atol=1e-6)
    assert (
        np.abs(tape.gradient(output, x)).sum(axis=(0, 2)).astype(bool).tolist()
        == [False] * 3 + [True] * 3
    )
