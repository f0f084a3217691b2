"""One contract for every network."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support.series import prepared, turbine
from windtune.models.networks import NETWORKS
from windtune.objectives.task import ForecastTask
from windtune.objectives.training import Fold, Training

pytestmark = pytest.mark.xdist_group("tensorflow")
DATA = prepared(turbine(1200), known_ahead="nwp")
OWN = {"mlstm": {"coupled": True, "peepholes": True, "compression": 4, "carry": 1}}


def train(network, seed, data=DATA, epochs=25):
    space = {"lookback": 3, "batch_size": 64, **OWN.get(network, {})}
    task = ForecastTask.parse(
        {"model": {"name": network, "path": "none"}, "space": space, "training": {"patience": 0}}
    )
    fold = Fold(data, task, data.train, data.validation)
    training = Training(
        fold, task.search_space.settings(task.first_trial()), seed=seed, epochs=epochs
    )
    return list(training), training.best()


trained = functools.cache(lambda network: train(network, 0))


@pytest.mark.parametrize("network", NETWORKS)
def test_it_learns_a_known_signal(network):
    errors = trained(network)[1].predict(DATA, DATA.test) - DATA.truth(DATA.test)
    assert np.sqrt(np.mean(errors[:, 0] ** 2)) < 0.3 * DATA.target_scale


@pytest.mark.parametrize("network", NETWORKS)
def test_the_seed_decides_the_result(network):
    first = trained(network)[0][:2]
    assert train(network, 0, epochs=2)[0] == first
    assert train(network, 1, epochs=2)[0] != first


LOADER = """
import sys, numpy as np, pathlib
from windtune.data.dataset import Dataset
from windtune.models.trained import TrainedNetwork, keras
import windtune.models.cells
data = Dataset.from_bytes(pathlib.Path("data").read_bytes())
for name in sys.argv[1:]:
    ours = TrainedNetwork.from_bytes(pathlib.Path(name + ".keras").read_bytes())
    stock = keras.saving.load_model(name + ".keras")
    np.save(name, [ours.predict(data, data.test), stock(data.windows(data.test, ours.lookback))])
"""


def test_a_new_process_predicts_the_same_with_our_loader_and_with_keras():
    Path("data").write_bytes(DATA.to_bytes())
    for network in NETWORKS:
        Path(f"{network}.keras").write_bytes(trained(network)[1].to_bytes())
    subprocess.run([sys.executable, "-c", LOADER, *NETWORKS], check=True)
    for network in NETWORKS:
        for loaded in np.load(f"{network}.npy"):
            np.testing.assert_allclose(
                loaded, trained(network)[1].predict(DATA, DATA.test), atol=0.01
            )


@pytest.mark.parametrize("network", ["lstm", "attention-lstm", "mlstm"])
def test_one_step_ahead_without_past_targets(network):
    data = prepared(turbine(600), horizon=1, past_target=False)
    values, _ = train(network, 0, data, epochs=12)
    assert min(values) < 0.6 * data.target_scale


def test_attention_weights_are_shares():
    inputs, steps = trained("attention-lstm")[1].attention(DATA, DATA.validation)
    assert (len(inputs), len(steps)) == (DATA.rows.shape[1], 5)
    assert (inputs.sum(), steps.sum()) == pytest.approx((1, 1), abs=1e-4)
