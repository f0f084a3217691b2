"""``delete``, ``doctor``, and results folders."""

import json
import os
import pty
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

import windtune
from tests.support import toy_forecasting
from tests.support.postgres import PASSWORD, free_port
from tests.support.processes import cli, objective, started, starts, until
from windtune.cli.commands import app
from windtune.service.database.connection import Database
from windtune.service.doctor import diagnosis, throughput
from windtune.service.doctor.database_checks import database_checks


def rows(storage, table):
    with Database(storage) as db:
        return db.read(lambda tx: tx.value(f"SELECT COUNT(*) FROM {table}"))


def test_delete_removes_all_but_what_another_experiment_shares(storage, monkeypatch):
    toy_forecasting.install(monkeypatch)
    for name in ("first", "second"):
        toy_forecasting.submit(storage, name)
    with started("worker", "--workers", 1, "--storage", storage):
        until(lambda: set(windtune.query("experiments", storage=storage)["state"]) == {"finished"})
    second = windtune.status("second", storage=storage)
    assert all(second["stored_bytes"].values())
    windtune.delete("first", storage=storage)
    assert windtune.status(storage=storage) == {"experiments": [second]}
    assert rows(storage, "wt_blobs") == 5  # the data, two models, the forecaster and its evaluation
    windtune.delete("second", storage=storage)
    for table in ("studies", "trials", "trial_params", "wt_blobs", "wt_models", "wt_scores"):
        assert rows(storage, table) == 0


def test_a_running_trial_does_not_reach_a_new_experiment_of_its_name(storage):
    code = objective("gated")
    windtune.submit(objective=code, storage=storage, search={"trials": 1})
    flags = "--wait", "--objective", code, "--workers", 1, "--storage", storage
    with started("worker", *flags, log="log"):
        starts(1)
        windtune.delete("gated", storage=storage)
        windtune.submit(objective=code, storage=storage, search={"trials": 1, "seed": 5})
        Path("open").touch()
        until(lambda: windtune.status("gated", storage=storage)["state"] == "finished")
    assert windtune.trials("gated", storage=storage)["param_x"].tolist() == [float(starts(2)[1][2])]
    assert "Traceback" not in Path("log").read_text()


def test_delete_asks_on_a_terminal_and_needs_yes_elsewhere():
    windtune.submit(objective="sphere")
    assert "add --yes" in cli("delete", "sphere", code=2, input="y\n").stderr
    keyboard, terminal = pty.openpty()
    for answer, code, left in ((b"n\n", 1, 1), (b"y\n", 0, 0)):
        os.write(keyboard, answer)
        assert "Delete sphere" in cli("delete", "sphere", code=code, stdin=terminal).stderr
        assert rows(None, "studies") == left
    os.close(keyboard)
    os.close(terminal)


def test_names_that_differ_in_punctuation_get_folders_of_their_own():
    for name in ("north/a", "north:a"):
        windtune.submit(objective="sphere", name=name)
    for name in ("north/a", "north:a", "north/a"):
        windtune.write_report(name)
    reports = Path("results").glob("*/report.json")
    assert sorted(json.loads(file.read_text())["name"] for file in reports) == [
        "north/a",
        "north:a",
    ]


def test_doctor_trains_and_changes_nothing(postgres):
    url = postgres.new_database()
    before = postgres.dump(url)
    done = cli("doctor", "--json", "--storage", url, env={**os.environ, "CUDA_VISIBLE_DEVICES": ""})
    checks = {check["name"]: check for check in json.loads(done.stdout)["checks"]}
    assert list(checks) == [
        *("versions", "cores", "memory", "cpu"),
        *("database", "rights", "connections", "round trip", "tables"),
    ]
    assert "a trial, a final fit and a forecast" in checks["cpu"]["found"]
    assert PASSWORD not in done.stdout + done.stderr
    assert postgres.dump(url) == before


def test_doctor_gives_a_remedy_for_a_gpu_that_cannot_train(monkeypatch):
    Path("keras.py").write_text("raise SystemExit('CUDA driver version is insufficient')")
    monkeypatch.setenv("PYTHONPATH", f"{Path.cwd()}:{os.environ['PYTHONPATH']}")
    monkeypatch.syspath_prepend(Path.cwd())  # a process takes its caller's path
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    result = diagnosis.doctor(benchmark=True)
    assert ", 0 with --per-gpu 1" in result["checks"][-1]["found"]
    assert result["checks"][-1]["status"] == "warning"
    (gpu,) = (check for check in result["checks"] if check["name"] == "gpu 0")
    assert (result["ok"], gpu["status"], bool(gpu["remedy"])) == (False, "failed", True)
    assert "driver version" in gpu["found"]
    assert not Path("windtune.db").exists()


def test_doctors_benchmark_names_the_flags_that_it_measured(monkeypatch):
    monkeypatch.setattr(diagnosis, "_trainings", lambda gpus: [])  # the tests above cover those
    monkeypatch.setattr(throughput, "_SECONDS", 0)  # so one training
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    done = CliRunner().invoke(app, ["doctor", "--benchmark"], catch_exceptions=False)
    assert done.exit_code == 0
    found = done.stdout.splitlines()[-1]
    flags = "--gpus none --workers 1"
    assert re.fullmatch(rf"ok +benchmark .*: [1-9]\d* with {flags}. The fastest is {flags}", found)


def failures(url, workers=1):
    checks = database_checks(url, workers)
    assert PASSWORD not in str(checks)
    return {check["name"]: check for check in checks if check["status"] == "failed"}


def test_doctors_remedies_mend_a_database(postgres):
    owner = postgres.new_database()
    url = postgres.new_user(owner)
    assert "GRANT CREATE" in failures(url)["rights"]["remedy"]
    windtune.submit(objective="sphere", storage=owner)
    postgres.sql(failures(url)["rights"]["remedy"], owner)
    assert failures(url) == {}
    assert list(failures(url, workers=100)) == ["connections"]


@pytest.mark.parametrize("fault", ["password", "port"])
def test_doctor_reports_a_database_that_it_cannot_enter(postgres, fault):
    url, cause = {
        "password": (postgres.url().replace(PASSWORD, f"{PASSWORD}2"), "authentication failed"),
        "port": (postgres.through(free_port(), postgres.url()), "does not answer"),
    }[fault]
    assert cause in failures(url)["database"]["found"]
