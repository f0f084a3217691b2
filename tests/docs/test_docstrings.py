"""Each public name is documented well enough to use, and every docstring's example runs."""

import doctest
import importlib
import inspect
import re
import shutil
from pathlib import Path

import pytest

import windtune
import windtune.objectives
import windtune.sampler
from tests.support.inline_worker import InlineWorker
from tests.support.manual import ROOT
from windtune.objectives.functions import FUNCTIONS

PUBLIC = {
    name: getattr(package, name)
    for package in (windtune, windtune.sampler, windtune.objectives)
    for name in package.__all__
}
CALLABLE = sorted(name for name in PUBLIC if callable(PUBLIC[name]))
MADE_BY_WINDTUNE = {"Forecaster", "History", "Member", "Turn"}  # users never call these classes
FOR_WORKERS = {("ForecastObjective", "task")}
MODULES_WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "windtune").rglob("*.py")
    if ">>> " in path.read_text()
)


@pytest.mark.parametrize("name", CALLABLE)
def test_a_public_name_describes_its_arguments_and_its_result_and_has_an_example(name):
    member = PUBLIC[name]
    text = inspect.getdoc(member)
    assert "\n>>> " in text
    is_error = isinstance(member, type) and issubclass(member, Exception)
    if is_error or name in MADE_BY_WINDTUNE:
        return
    signature = inspect.signature(member)
    described = re.findall(r"(?m)^    \**(\w+): ", text)
    assert {(name, own) for own in signature.parameters if own not in described} <= FOR_WORKERS
    assert "Returns:" in text or signature.return_annotation in (None, "None")
    assert "Raises:" in text or name in ("bundled_turbine", "doctor")


@pytest.fixture(scope="module")
def assumed_files(tmp_path_factory):
    """What the Python reference says that its examples assume."""
    folder = tmp_path_factory.mktemp("assumed")
    shutil.copytree(ROOT / "tests/fixtures/v1/forecaster", folder / "forecaster")
    shutil.copy(ROOT / "tests/fixtures/v1/scada.csv", folder)
    storage, search = f"sqlite:///{folder}/windtune.db", {"samplers": "auto,random", "trials": 5}
    windtune.submit(objective="sphere", storage=storage, search=search)
    InlineWorker(storage).finish(FUNCTIONS["sphere"])
    return folder


@pytest.mark.xdist_group("fitting")
@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_the_examples_run(module, assumed_files, tmp_path, monkeypatch):
    """Each has a folder of its own. One of a public name may use only the public names."""
    # tests/service runs doctor's training check, which takes longer than all these examples.
    monkeypatch.setattr("windtune.service.doctor.diagnosis._trainings", lambda gpus: [])
    module, runner = importlib.import_module(module), doctest.DocTestRunner()
    tests = [test for test in doctest.DocTestFinder().find(module) if test.examples]
    for test in tests:
        name = test.name.removeprefix(f"{module.__name__}.")
        if name in PUBLIC and PUBLIC[name] is getattr(module, name):
            test.globs = {"__name__": "__main__", **PUBLIC}
        monkeypatch.chdir(shutil.copytree(assumed_files, Path(tmp_path, name)))
        runner.run(test)
    assert tests
    assert runner.failures == 0
