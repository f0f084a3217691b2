"""The values of two versions of a user's code never stand side by side."""

import itertools
import sys
import types
from pathlib import Path

import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from tests.support.objectives import quick
from windtune.service.experiments import code_versions, fingerprints

MINE = '''
"""My problem."""
from helper import shift

SCALE = 2

def square(x):
    return x * x

def cost(trial):
    """The cost."""
    return SCALE * square(trial.suggest_float("x", 0, 1) - shift)  # near its optimum
'''
SAMPLER = (
    "\nimport optuna\nRATE = 0.1\nclass Mine(optuna.samplers.RandomSampler):\n    rate = RATE\n"
)
_NUMBERS = itertools.count()


@pytest.fixture
def fingerprint(monkeypatch):
    def of(source, helper="shift = 0.5"):
        name = f"mine_{next(_NUMBERS)}"
        Path(f"{name}.py").write_bytes(source.encode())
        Path("helper.py").write_text(helper)
        monkeypatch.setitem(sys.modules, name, types.SimpleNamespace(__file__=f"{name}.py"))
        return fingerprints.of_definition(name, "cost")

    return of


@pytest.mark.parametrize(
    "edited",
    [
        MINE.replace("near its optimum", "near the optimum"),
        MINE.replace("The cost.", "What a trial costs."),
        MINE.replace("\n", "\r\n"),
        MINE.replace("x * x", "(x*x)"),
        MINE + SAMPLER,
        MINE + 'if __name__ == "__main__":\n    print(cost)\n',
    ],
    ids=["comment", "docstring", "line ends", "layout", "a new sampler", "script"],
)
def test_an_edit_without_effect_is_the_same_version(fingerprint, edited):
    assert fingerprint(edited) == fingerprint(MINE)


@pytest.mark.parametrize(
    "edited",
    [
        MINE.replace("0, 1", "0, 2"),
        MINE.replace("SCALE = 2", "SCALE = 3"),
        MINE.replace("x * x", "abs(x)"),
        MINE + "SCALE += 1\n",
        MINE + "if True:\n    SCALE = 5\n",
    ],
    ids=["itself", "constant", "function", "later statement", "branch"],
)
def test_an_edit_of_what_it_uses_is_another_version(fingerprint, edited):
    assert fingerprint(edited) != fingerprint(MINE)


def test_an_imported_module_of_the_users_counts_but_for_its_comments(fingerprint):
    assert fingerprint(MINE, "shift = 0.5  # the optimum") == fingerprint(MINE)
    assert fingerprint(MINE, "shift = 0.6") != fingerprint(MINE)


def record(worker, **versions):
    by_reference = {f"mine:{name}": version for name, version in versions.items()}
    worker.db.write(lambda tx: code_versions.record(tx, "sphere", by_reference))


def test_another_version_is_refused_until_the_user_accepts_it():
    windtune.submit(objective="sphere", search={"trials": 2})
    worker = InlineWorker()
    record(worker, cost="first")
    worker.finish(quick)
    windtune.submit(objective="sphere", search={"trials": 3})
    with pytest.raises(windtune.InputError, match=r"mine:cost is another version.*--accept-code"):
        record(worker, cost="second")
    windtune.submit(objective="sphere", accept_code=True)
    record(worker, cost="second")
    with pytest.raises(windtune.InputError, match="another version"):
        record(worker, cost="first")


def test_code_whose_trials_have_all_failed_can_be_mended():
    windtune.submit(objective="sphere", search={"trials": 2})
    worker = InlineWorker()
    record(worker, cost="with a bug")
    worker.finish(lambda trial: 1 / 0)
    windtune.submit(objective="sphere", search={"trials": 2})
    record(worker, cost="mended")
    worker.finish(quick)
    assert windtune.status("sphere")["studies"][0]["complete"] == 2
