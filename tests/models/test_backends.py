"""Keras's own choice of back end is honoured."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.quick_jax import QUICK_JAX
from windtune import InputError
from windtune.models import backends


@pytest.fixture
def _keras_not_loaded(monkeypatch):
    monkeypatch.delitem(sys.modules, "keras", raising=False)
    monkeypatch.setenv("KERAS_BACKEND", "")
    monkeypatch.setenv("KERAS_HOME", str(Path.cwd()))


@pytest.mark.usefixtures("_keras_not_loaded")
def test_the_variable_comes_before_keras_json_and_tensorflow_stands_in_for_pytorch(
    monkeypatch, caplog
):
    assert backends.backend_name() == "tensorflow"
    Path("keras.json").write_text('{"backend": "jax"}')
    assert backends.backend_name() == "jax"
    monkeypatch.setenv("KERAS_BACKEND", "torch")
    assert (backends.chosen_backend(), backends.backend_name()) == ("torch", "tensorflow")
    backends.warn_of_another_backend()
    assert "backend torch" in caplog.text


def test_keras_that_is_loaded_on_pytorch_is_named_as_the_cause(monkeypatch):
    on_pytorch = SimpleNamespace(backend=SimpleNamespace(backend=lambda: "torch"))
    monkeypatch.setitem(sys.modules, "keras", on_pytorch)
    with pytest.raises(InputError, match=r"backend torch.*KERAS_BACKEND=tensorflow"):
        backends.backend_name()


def test_on_jax():
    file = Path(__file__).with_name("on_jax.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", file]
    done = subprocess.run(command, env=os.environ | QUICK_JAX, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
