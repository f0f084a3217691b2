import gc
import os
from pathlib import Path

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
gc.set_threshold(100_000)  # imports and tracing make many objects and little garbage

import hypothesis  # noqa: E402
import optuna  # noqa: E402
import pytest  # noqa: E402

from tests.support.postgres import Postgres  # noqa: E402

optuna.logging.set_verbosity(optuna.logging.ERROR)
hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The folders of quick tests go last, so that no process is left alone with a slow one."""
    items.sort(key=lambda item: item.path.parent.name in ("data", "reading", "sampler"))


def pytest_collection_finish():
    """The collector need not look at the libraries again and again."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call():
    """Tests share a fork server as long as their environment variables are the same."""
    os.environ.pop("PYTEST_CURRENT_TEST", None)


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup():
    pytest_pyfunc_call()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("WINDTUNE_STORAGE", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent.parent))


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def storage(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/test.db"
    return request.getfixturevalue("postgres").new_database()
