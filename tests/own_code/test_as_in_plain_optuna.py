"""Users' code meets in a worker what it would meet in a script of its own."""

import gzip
import importlib
import re
import signal
import sys
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support.processes import cli, started, until

WRITES = """
import atexit, gzip, pathlib, time
LOG = open("log.csv", "a")
PACKED = gzip.open("log.gz", "wt")
atexit.register(pathlib.Path("exited").touch)

def cost(trial):
    print("hello", trial.number)
    for file in (LOG, PACKED):
        file.write(f"{trial.number}\\n")
    if trial.number == 2:
        try:
            pathlib.Path("busy").touch()
            time.sleep(600)
        except KeyboardInterrupt:
            raise RuntimeError("as a library may report it") from None
    return trial.suggest_float("x", 0, 1)
"""
RUN = ("run", "--objective", "mine:cost", "--workers", 1)


def written():
    with gzip.open("log.gz", "rt") as packed:
        return Path("log.csv").read_text().split(), packed.read().split(), Path("exited").exists()


def test_prints_open_files_and_exit_handlers_arrive():
    Path("mine.py").write_text(WRITES)
    done = cli(*RUN, "--trials", 2)
    assert "hello 0\n" in done.stderr and "hello 1\n" in done.stderr
    assert written() == (["0", "1"], ["0", "1"], True)


def test_they_also_arrive_after_ctrl_c_which_fails_no_trial():
    Path("mine.py").write_text(WRITES)
    with started(*RUN, "--trials", 3) as run:
        until(Path("busy").exists)
        run.send_signal(signal.SIGINT)
        assert run.wait(60) == 130
    assert written() == (["0", "1", "2"], ["0", "1", "2"], True)
    assert windtune.query("trials")["state"].tolist() == ["complete", "complete", "waiting"]


def test_a_worker_runs_the_copy_that_its_caller_imported(monkeypatch):
    for folder, value in (("installed", 1), ("checkout", 2)):
        Path(folder).mkdir()
        Path(folder, "twice.py").write_text(f"def cost(trial):\n    return {value}\n")
    monkeypatch.syspath_prepend("checkout")
    monkeypatch.setitem(sys.modules, "twice", importlib.import_module("twice"))
    monkeypatch.syspath_prepend("installed")  # which comes first from now on
    result = windtune.run(objective=sys.modules["twice"].cost, search={"trials": 1}, workers=1)
    assert result["studies"][0]["best_value"] == 2


def test_a_sampler_object_that_holds_a_lock():
    search = {"samplers": [optuna.samplers.NSGAIISampler(population_size=2)], "trials": 5}
    assert windtune.run(objective="sphere", search=search, workers=1)["studies"][0]["complete"] == 5


def test_a_trial_whose_constraint_is_broken_or_cannot_be_worked_out_is_not_the_best():
    def constraints(trial):
        return [{1: 0.5, 2: 0.0, 3: -1.0}[trial.number]]  # which raises for trial 0

    def sampler(seed):
        return optuna.samplers.TPESampler(seed=seed, constraints_func=constraints)

    search = {"samplers": [sampler], "trials": 4}
    result = windtune.run(objective=lambda trial: trial.number, name="c", search=search, workers=1)
    assert windtune.query("trials")["state"].tolist() == ["failed", *["complete"] * 3]
    assert result["studies"][0]["best_value"] == 2


def test_sys_exit_in_a_trial_fails_it_with_its_reason_which_is_said_at_once(caplog):
    def cost(trial):
        return sys.exit("The licence has run out.") if trial.number else 1.0

    windtune.run(objective=cost, search={"trials": 2}, workers=1)
    failed = windtune.query("trials").iloc[1]
    assert (failed["error"], failed["tries"]) == ("SystemExit: The licence has run out.", 1)
    assert re.search(r"A trial failed: .*py, line \d+: SystemExit: The licence", caplog.text)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import sys\nsys.exit('Set DATA first.')", "line 2: SystemExit: Set DATA first."),
        (
            "import windtune\ndef cost(trial): return 1\nwindtune.run(objective=cost)",
            "Importing mine starts a search",
        ),
    ],
)
def test_a_module_that_cannot_be_imported_in_peace_is_refused_with_the_reason(source, message):
    Path("mine.py").write_text(source)
    with pytest.raises(windtune.InputError, match=message):
        windtune.run(objective="mine:cost", workers=1)
