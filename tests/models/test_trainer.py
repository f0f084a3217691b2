"""The fast paths give the numbers of stock Keras."""

import numpy as np
import pytest

from tests.support.series import prepared, turbine
from windtune.models import linear
from windtune.models._tensorflow import keras, tf
from windtune.models.blueprint import Blueprint
from windtune.models.kernels import choose_kernel
from windtune.models.trainer import Feed, Trainer
from windtune.objectives.space import Space

pytestmark = pytest.mark.xdist_group("tensorflow")
FIXED = {
    "lookback": 5,
    "layers": 2,
    "units_1": 6,
    "units_2": 4,
    "dropout": 0.0,
    "learning_rate": 0.01,
    "batch_size": 50,
}


def blueprint_of(data, network="lstm", **settings):
    return Blueprint.for_series(Space([network], FIXED | settings).settings({}), data)


@pytest.mark.parametrize(
    ("engine", "settings"),
    [
        ("fused", {}),
        ("keras", {}),
        (
            "fused",
            {"optimizer": "rmsprop", "loss": "mae", "clip_norm": 0.1, "decay": 0.5, "l2": 0.01},
        ),
    ],
)
def test_the_compiled_trainer_and_fit_reach_the_same_weights(engine, settings):
    frame = turbine(400)
    frame.iloc[::7, 1] = np.nan
    data = prepared(frame, fill="neighbours", known_ahead="nwp")
    blueprint, order = (
        blueprint_of(data, **settings),
        np.random.default_rng(0).permutation(data.train),
    )
    feed = Feed(data, linear.constant(data, data.target_offset), order, scale=data.target_scale)
    trainer = Trainer(blueprint, feed, order, seed=3, epochs=2, engine=engine)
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
    model.compile(kind(rate, global_clipnorm=chosen["clip_norm"] or None), chosen["loss"])
    y = feed.scaled(data.truth(order))
    model.fit(data.windows(order, 5), y, batch_size=50, epochs=2, shuffle=False, verbose=0)

    for ours, theirs, first in zip(
        trainer.model(trainer.weights).get_weights(), model.get_weights(), start, strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=5e-5)
        assert np.abs(theirs - first).max() > 1e-3


@pytest.mark.parametrize("network", ["lstm", "bilstm"])
@pytest.mark.parametrize("known_ahead", [[], ["nwp"]])
def test_the_fused_op_has_the_stock_layers_outputs_and_gradients(network, known_ahead):
    data = prepared(turbine(200), known_ahead=known_ahead)
    blueprint = blueprint_of(data, network)
    model, x = blueprint.build(seed=1), data.windows(data.train[:16], 5)
    kernel = choose_kernel(blueprint, model, windows=1, engine="fused")
    weights = [variable.value for variable in model.trainable_variables]
    results = []
    for forward in (
        lambda: model(x),
        lambda: kernel(weights, tf.transpose(x, [1, 0, 2]), [0], None)[0],
    ):
        with tf.GradientTape() as tape:
            output = forward()
            loss = tf.reduce_sum(tf.sin(output))
        results.append([output, *tape.gradient(loss, weights)])
    for stock, fused in zip(*results, strict=True):
        np.testing.assert_allclose(
            tf.convert_to_tensor(fused), tf.convert_to_tensor(stock), atol=2e-5
        )
