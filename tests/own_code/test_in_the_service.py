"""Users' samplers, pruners, callbacks and objects in real worker processes."""

import contextlib
import json
import shlex
import shutil
import sys
import types
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support.own_code import named
from tests.support.processes import cli
from tests.support.series import turbine
from windtune import InputError
from windtune.objectives.task import ForecastTask
from windtune.runtime.user_code import Plugins, load
from windtune.service.experiments.pruners import create_pruner

MINE = """
import optuna
from spread import SPREAD

class Sampler(optuna.samplers.RandomSampler):
    def sample_independent(self, study, trial, name, distribution):
        return SPREAD * trial.number
"""


def test_samplers_and_callbacks_on_two_workers(storage):
    samplers = [named("HillClimber"), "optuna.samplers:QMCSampler", "cmaes", named("BrokenSampler")]
    search = {"samplers": samplers, "trials": 5, "callbacks": [named("failing"), named("log")]}
    flags = [f"--set=search.{key}={json.dumps(value)}" for key, value in search.items()]
    done = cli("run", "--objective", "sphere", "--workers", 2, "--storage", storage, *flags)
    trials = windtune.trials("sphere", storage=storage)
    states = trials.groupby("sampler")["state"].agg(set).to_dict()
    assert states == {name: {"complete"} for name in samplers[:3]} | {samplers[3]: {"failed"}}
    assert not trials.dropna(subset="value").duplicated(["sampler", "value"]).any()
    calls = [json.loads(line)[:2] for line in Path("calls.jsonl").read_text().splitlines()]
    assert sorted(calls) == sorted(trials[["study", "number"]].to_numpy().tolist())
    assert "own_code.py, line" in done.stderr and "The tracking server is down" in done.stderr
    broken = optuna.load_study(
        study_name=f"sphere/{samplers[3]}/0", storage=storage.replace("ql:", "ql+psycopg2:")
    )
    assert "In your code, it came from" in broken.trials[0].user_attrs["traceback"]


def test_objects_of_a_notebook_run_and_the_result_shows_itself(monkeypatch):
    cell = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", cell)
    source = """
import optuna
def objective(trial):
    trial.report(x := trial.suggest_int("x", 0, 2), 0)
    if trial.should_prune():
        raise optuna.TrialPruned
    return x + OFFSET
OFFSET = 10
"""
    exec(source, vars(cell))
    search = {"samplers": [optuna.samplers.BruteForceSampler, "random"], "trials": 6}
    search["pruner"] = optuna.pruners.ThresholdPruner(upper=1.5)
    result = windtune.run(objective=cell.objective, search=search, workers=1)
    exhausted, other = result["studies"]  # the one's end does not stop the other
    assert (exhausted["sampler"], result["state"]) == (
        "optuna.samplers:BruteForceSampler",
        "finished",
    )
    assert (exhausted["complete"], exhausted["pruned"], exhausted["best_value"]) == (2, 1, 10)
    assert other["complete"] + other["pruned"] == 6
    assert "<iframe" in result._repr_html_() and "Plotly" in result._repr_html_()
    assert json.loads(json.dumps(result))["name"] == "objective"
    with pytest.raises(InputError, match="Workers could not import __main__:objective"):
        windtune.submit(objective=cell.objective)


def test_a_callback_can_stop_the_search():
    search = {"callbacks": named("stop_at_three"), "trials": 9}
    result = windtune.run(objective="sphere", search=search, workers=1)
    assert (result["state"], result["done"]) == ("stopped", 3)


def test_only_a_command_line_allows_code_and_all_workers_must_have_one_version():
    Path("mine.py").write_text(f"open('imported', 'w'){MINE}")
    Path("spread.py").write_text("SPREAD = 1")
    Path("e.toml").write_text(
        'objective = "sphere"\n[search]\nsamplers = "mine:Sampler"\ntrials = 2'
    )
    assert "add --plugin mine" in cli("run", "e.toml", code=2).stderr
    _, *printed = shlex.split(cli("submit", "e.toml").stdout.splitlines()[-1])
    assert "--plugin mine" in cli("worker", "--name", "e", code=2).stderr
    assert not Path("imported").exists()

    storage = ("--storage", f"sqlite:///{Path.cwd()}/windtune.db", "--workers", 1)
    Path("other").mkdir()
    shutil.copy("mine.py", "other")
    Path("other/spread.py").write_text("SPREAD = 2")
    cli("submit", "e.toml", "--plugin", "mine")
    with contextlib.chdir("other"):
        assert "mine:Sampler is another version" in cli(*printed, *storage, code=2).stderr
    assert cli(*printed, *storage).stdout == "e: finished\n"
    again = ("run", "../e.toml", "--plugin", "mine", "--trials", 3, *storage)
    with contextlib.chdir("other"):
        assert "--accept-code" in cli(*again, code=2).stderr
        cli(*again, "--accept-code")
    assert windtune.trials("e")["param_x0"].tolist() == [0, 1, 4]


def test_the_command_that_submit_prints_names_the_objective():
    assert "--objective mine:cost" in cli("submit", "--objective", "mine:cost").stdout


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def Samplr(): pass", r"mine.py has no attribute 'Sampler'. .*Did you mean 'Samplr'"),
        ("import optuna\nSampler = optuna.sampler", r"mine.py, line 2: AttributeError"),
        ("def Sampler():\n    1 / 0", r"mine.py, line 2: ZeroDivisionError"),
    ],
)
def test_a_mistake_is_refused_at_its_line_before_anything_is_stored(source, message):
    Path("mine.py").write_text(source)
    with pytest.raises(InputError, match=message):
        windtune.submit(objective="sphere", search={"samplers": "mine:Sampler"})
    assert not Path("windtune.db").exists()


@pytest.mark.parametrize(
    "name", ["os:system", "optuna.samplers:_base.abc", named("os.system"), named("Path")]
)
def test_allowing_a_module_allows_no_other(name):
    with Plugins(modules=("tests.support",)).active(), pytest.raises(InputError):
        load(name)


@pytest.mark.parametrize("name", ["halving", "hyperband"])
def test_no_two_rungs_judge_the_same_value_of_the_default_network(name):
    steps = ForecastTask().reported_steps(folds=1)
    study = optuna.create_study(study_name="s", pruner=create_pruner(name, steps))
    for number in range(12):
        trial = study.ask()
        for epoch in range(4, 21, 4):  # as seq2seq reports
            trial.report(100 - number - epoch / 100, epoch)
            assert not trial.should_prune()
        study.tell(trial, 0)
    rungs = [[v for k, v in t.system_attrs.items() if "rung" in k] for t in study.trials]
    assert steps == (4, 20) and max(map(len, rungs)) == 2
    assert all(len(set(values)) == len(values) for values in rungs)


def test_a_grid_leaves_the_network_alone_and_says_what_it_holds(caplog):
    space = {"dropout": 0.0, "learning_rate": {"choices": [0.01, 0.02]}}
    tables = {"data": {"target": "power"}, "space": space, "search": {"samplers": "tpe,grid"}}
    windtune.submit(turbine(), **tables)
    (definition,) = windtune.query("experiments")["definition"]
    assert json.loads(definition)["model"]["name"] == "seq2seq"
    assert "The grid leaves epoch_size, weight_decay" in caplog.text


def test_other_quantiles_are_refused_where_they_are_the_objective():
    def submit(quantiles):
        tables = {"training": {"metric": "pinball"}, "forecaster": {"quantiles": quantiles}}
        return windtune.submit(turbine(), data={"target": "power"}, **tables)

    assert submit(3)["state"] == submit([0.25, 0.5, 0.75])["state"] == "open"
    with pytest.raises(InputError, match=r"quantiles.*was \[0.25, 0.5, 0.75\], now 4"):
        submit(4)


@pytest.mark.parametrize(
    ("file", "flag"),
    [
        (f"x = {'[' * 5000}{']' * 5000}", "search.seed=1"),
        (f"{'a.' * 5000}b = 1", "search.seed=1"),
        ("", f"search.seed={'[' * 5000}"),
        ("", f"{'a.' * 5000}b=1"),
    ],
    ids=["lists in a file", "keys in a file", "lists in a flag", "keys in a flag"],
)
def test_deep_nesting_is_refused(file, flag):
    Path("e.toml").write_text(file)
    assert "too deeply" in cli("submit", "e.toml", "--set", flag, code=2).stderr


def test_a_grid_of_a_billion_points_is_refused():
    grid = {"search_space": {f"x{axis}": list(range(10)) for axis in range(9)}}
    with pytest.raises(InputError, match="1,000,000,000 points"):
        windtune.submit(objective="sphere", search={"samplers": "grid", "options": {"grid": grid}})
