"""The models of format 1 become ordinary predictors. Whole fixtures are in test_promises.py."""

import io

import numpy as np
import pytest

from tests.support.series import prepared, turbine
from windtune.models._tensorflow import keras
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.features.windows import windows_of
from windtune.models.learners import LEARNERS
from windtune.models.learners.trees import TreesPredictor
from windtune.models.networks.base import Shape
from windtune.models.networks.blueprint import Blueprint, flattened
from windtune.models.training.export import keras_file
from windtune.upgrade import models, models_trees

pytestmark = pytest.mark.xdist_group("tensorflow")
NODE = [("column", "i4"), ("threshold", "f8"), ("left", "i4"), ("right", "i4"), ("value", "f8")]


@pytest.mark.parametrize("name", ["bilstm", "attention-lstm", "mlstm"])
def test_weights_are_read_from_a_keras_file_in_the_order_of_the_model(name):
    settings = LEARNERS[name].start | {"network": name, "layers": 2, "units_1": 3, "units_2": 2}
    settings |= {"peepholes": True, "compression": 2}
    shape = Shape(features=3, own=3, leads=2, future_steps=0, target_channel=0)
    network = Blueprint(settings=settings, shape=shape).build()
    random = np.random.default_rng(0)
    network.set_weights([random.normal(size=weight.shape) for weight in network.weights])
    window = keras.Input(network.input_shape[1:])
    content = keras_file(keras.Model(window, network(window)), name)
    np.testing.assert_array_equal(models.inner_weights(content), flattened(network.weights))


def test_the_trees_of_each_lead_read_the_same_inputs_as_before():
    """Lead 1 asks about the window's first step, and lead 2 about its last."""
    data = prepared(turbine(200), known_ahead="nwp")
    panel, cases = data.panel, data.split.test
    features = Features.fit(panel, data.split.train, Inputs(lead_steps=True))
    window = windows_of(features, panel).gather(cases, 6)
    nwp = features.names.index("nwp")
    stored = {"offsets": [100.0, 200.0]}
    for place, column in enumerate([0, 7 * features.own + nwp]):
        nodes = [(column, 0.0, 1, 2, 0.0), (0, 0.0, 1, 1, -5.0), (0, 0.0, 2, 2, 7.0)]
        stored |= {f"nodes_{place}": np.array(nodes, NODE), f"roots_{place}": [0]}
    np.savez(content := io.BytesIO(), **stored)
    target = models.own_units({"scalers": {"target": {"mean": [0.0]}}})

    learner, trees = models_trees.from_nodes(content.getvalue(), features, target, horizon=2)

    asked = np.column_stack([window[:, 0, 0], window[:, 7, nwp]])
    expected = np.where(asked <= 0, -5.0, 7.0) + stored["offsets"]
    assert learner == "gradient_boosting"
    assert len(np.unique(expected)) == 4
    found = TreesPredictor.load(trees.save()).predict(panel, cases).point
    np.testing.assert_array_equal(found, expected)
