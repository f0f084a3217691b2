import os
import sqlite3
import threading
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from tests.support.objectives import quick
from tests.support.postgres import PASSWORD, free_port
from tests.support.processes import cli, cli_json, objective, started, until
from windtune import InputError
from windtune.objectives.functions import FUNCTIONS
from windtune.runtime import devices
from windtune.service.experiments.experiment_file import load_experiment


def sphere(workers=1, **search):
    return windtune.run(objective="sphere", workers=workers, search=search)


def searched(code=FUNCTIONS["sphere"], **search):
    """The status after a search in this process, where no test is about processes."""
    windtune.submit(objective="sphere", search=search)
    InlineWorker().finish(code)
    return windtune.status("sphere")


def test_the_budget_is_exact_and_can_be_raised():
    assert [
        s["complete"] for s in sphere(2, samplers="ga,tpe", trials=7, repeats=2)["studies"]
    ] == [7] * 4
    studies = searched(samplers="sa", trials=9)["studies"]
    assert [(s["sampler"], s["complete"]) for s in studies] == [
        ("ga", 9),
        ("tpe", 9),
        ("sa", 9),
    ] * 2
    trials = windtune.trials("sphere")
    assert not trials.duplicated(
        ["study", "param_x0", "param_x1", "param_x2", "param_x3", "param_x4"]
    ).any()
    assert set(trials["seed"] - trials["seed"].min()) == {0, 1000}
    assert set(trials["device"]) == {"cpu"}


def test_workers_write_the_trials_that_optuna_itself_would():
    from tests.support.objectives import varied
    from windtune.sampler import create_sampler

    words = "--objective", objective("varied"), "--direction", "maximize", "--sampler", "fwa"
    result = cli_json("run", *words, "--trials", 12, "--workers", 1)
    stored = optuna.load_study(study_name="varied/fwa/0", storage="sqlite:///windtune.db")
    plain = optuna.create_study(
        direction="maximize", sampler=create_sampler("fwa", n_trials=12, seed=0)
    )
    plain.optimize(varied, 12, catch=ValueError)
    for field in ("params", "distributions", "state", "value", "intermediate_values"):
        assert [getattr(t, field) for t in stored.trials] == [
            getattr(t, field) for t in plain.trials
        ]
    assert result["studies"][0]["best_params"] == plain.best_params


def test_a_study_ends_at_its_target_value():
    result = searched(samplers="mpso", trials=5000, target_value=3000.0)
    assert (result["state"], result["reason"]) == ("stopped", "The target value was reached.")
    assert result["studies"][0]["best_value"] <= 3000
    assert result["done"] < 200


def test_a_search_ends_at_its_time_limit():
    assert (
        searched(samplers="random", trials=10**6, timeout=0.5)["reason"]
        == "The time limit was reached."
    )


def test_a_grid_ends_when_it_is_exhausted():
    options = {"grid": {"search_space": {"x": [-1.0, 1.0], "n": [0, 1]}}}
    windtune.submit(objective="sphere", search={"samplers": "grid", "options": options})
    first, second = InlineWorker(), InlineWorker()
    running = first.claim()
    second.finish(quick)
    first.run(running, quick)
    first.finish(quick)
    result = windtune.status("sphere")
    assert (result["done"], result["studies"][0]["best_value"]) == (4, 0)


def test_changing_an_experiment_is_refused_with_the_difference():
    lines = windtune.bundled_turbine().read_text().splitlines(keepends=True)
    Path("a.csv").write_text("".join(lines[:900]))
    windtune.submit("a.csv", data={"target": "power"})
    with pytest.raises(InputError, match=r'space.lookback: was \{"low": 2.*now 5'):
        windtune.submit("a.csv", data={"target": "power"}, space={"lookback": 5})
    Path("a.csv").rename("moved.csv")
    assert windtune.submit("moved.csv", name="a", data={"target": "power"})["budget"] == 40
    Path("a.csv").write_text("".join(lines[:901]))
    with pytest.raises(InputError, match="the data's hash"):
        windtune.submit("a.csv", data={"target": "power"})
    windtune.submit("moved.csv", data={"target": "power"})
    assert sqlite3.connect("windtune.db").execute("SELECT COUNT(*) FROM wt_blobs").fetchone() == (
        1,
    )


def test_code_is_imported_only_when_the_command_line_names_it():
    Path("trap.py").write_text("open('imported', 'w')\ndef f(trial): return 0")
    Path("e.toml").write_text('objective = "trap:f"')
    assert "--objective trap:f" in cli("run", "e.toml", code=2).stderr
    cli("submit", "e.toml")
    assert "--objective trap:f" in cli("worker").stderr
    assert "--objective trap:f" in cli("worker", "--name", "e", code=2).stderr
    assert not Path("imported").exists()
    assert "no attribute 'g'" in cli("run", "--objective", "trap:g", code=2).stderr
    assert windtune.query("experiments")["experiment"].tolist() == ["e"]


def test_a_newer_database_is_refused():
    windtune.submit(objective="sphere")
    with sqlite3.connect("windtune.db") as connection:
        connection.execute("UPDATE wt_schema SET version = 99")
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        windtune.status()


def test_simultaneous_submissions_agree(storage):
    threads = [
        threading.Thread(target=windtune.submit, kwargs={"objective": "sphere", "storage": storage})
        for _ in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert windtune.query("studies", storage=storage)["study"].tolist() == ["sphere/auto/0"]


def test_the_password_reaches_no_output_and_no_child(postgres):
    url = postgres.new_database().replace("postgresql:", "postgres:")
    words = "run", "--objective", objective("gated"), "--workers", 1, "--trials", 1
    with started(*words, "--storage", url, prefix=["env"]) as run:  # with the URL in its own argv
        until(Path("starts").exists)
        server, worker = run.children(recursive=True)
        assert PASSWORD not in str([[p.cmdline(), p.environ()] for p in (server, worker)])
        Path("open").touch()
        assert run.wait() == 0
    outputs = [cli("report", "gated", "--storage", url)]
    for wrong in (
        url.replace(PASSWORD, PASSWORD + "@x"),
        url.replace(str(postgres.port), str(free_port())),
    ):
        outputs.append(cli("status", "--storage", wrong, code=2))
    assert "password authentication failed" in outputs[1].stderr
    written = "".join(file.read_text() for file in Path("results/gated").rglob("*.*"))
    assert PASSWORD not in written + "".join(done.stdout + done.stderr for done in outputs)


def test_gpus_are_dealt_out_one_to_a_process(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    assert devices.plan(None, "all", 2) == ["0", "1", "0", "1"]
    assert devices.plan(3, "1", 1) == ["1"] * 3
    assert devices.plan(1, "none", 1) == [None]
    with pytest.raises(InputError, match="lacks: it has 0, 1"):
        devices.plan(None, "2", 1)


def test_a_gpu_that_tensorflow_cannot_use_is_an_error():
    done = cli("demo", "--gpus", "63", code=2, env={**os.environ, "CUDA_VISIBLE_DEVICES": "63"})
    assert "TensorFlow cannot use GPU 63" in done.stderr


def test_flags_override_the_file_and_paths_are_relative_to_it():
    Path("sub").mkdir()
    Path("sub/e.toml").write_text(
        '[data]\npath = "x.csv"\ntarget = "p"\n[space]\nlookback = {low = 1, high = 9}\n'
        "[search]\ntrials = 5"
    )
    experiment, _ = load_experiment(
        "sub/e.toml", {"space": {"lookback": {"choices": [2]}}, "search": {"seed": 3}}
    )
    assert (experiment.name, experiment.data.path) == ("e", [str(Path("sub/x.csv").absolute())])
    assert (experiment.search.trials, experiment.search.seed, experiment.space) == (
        5,
        3,
        {"lookback": {"choices": [2]}},
    )


def test_an_objective_can_stop_its_search():
    result = windtune.run(objective=objective("content"), workers=1)
    assert (result["state"], result["studies"][0]["complete"]) == ("stopped", 3)
