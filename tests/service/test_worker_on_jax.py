"""A whole search on JAX, in batches, where TensorFlow cannot be imported."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import windtune
from tests.support.processes import cli
from tests.support.quick_jax import QUICK_JAX
from tests.support.series import turbine


def test_a_search_in_batches_gives_a_forecaster_without_tensorflow(monkeypatch):
    pytest.importorskip("jax")
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        "import sys\nsys.modules.update(tensorflow=None, tf2onnx=None)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path("site").absolute()), prepend=os.pathsep)
    for name, value in QUICK_JAX.items():
        monkeypatch.setenv(name, value)
    assert subprocess.run([sys.executable, "-c", "import tensorflow"]).returncode == 1
    turbine(400).to_csv("scada.csv")
    Path("small.toml").write_text("""
        data = { path = "scada.csv", target = "power", horizon = 2, folds = 1 }
        model = { name = "lstm" }
        space = { layers = 1, units_1 = { low = 5, high = 8 }, lookback = 4, batch_size = 32 }
        training = { epochs = 2 }
        forecaster = { members = 1, blend = false }
        search = { samplers = "random", trials = 5, pruner = "none", warm_start = false }
    """)
    cli("run", "small.toml", "--workers", 1, "--batch-trials", 4)
    trials = windtune.query("trials")
    assert trials["state"].tolist() == ["complete"] * 5 and trials["value"].is_unique
    assert trials["started"][:4].max() < trials["finished"].min() <= trials["started"][4]
    assert len(cli("predict", "results/small", "scada.csv").stdout.splitlines()) == 1 + 2


def test_on_tensorflow_batches_are_refused_with_the_remedy():
    with pytest.raises(windtune.InputError, match="KERAS_BACKEND=jax"):
        windtune.run(turbine(400), data={"target": "power"}, workers=1, batch_trials=4)
