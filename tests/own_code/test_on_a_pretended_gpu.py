"""Whole commands on a machine that lists a GPU, with a user's network and with ours."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import windtune
from tests.support.own_code import named
from tests.support.pretend_gpu import pretend
from tests.support.processes import cli, cli_json
from tests.support.series import fleet, turbine

ALONE = ["--set", "forecaster.blend=false", "--set", "forecaster.members=1", "--workers", 1]
ALONE += ["--set", "forecaster.tree_trials=0"]  # trees never use a GPU


def test_a_users_network_and_metric_go_from_a_search_to_an_update_and_a_forecast(monkeypatch):
    pretend(monkeypatch, "free")
    for table, name in zip(fleet(30, leads=18), ("farms.csv", "runs.csv"), strict=True):
        table.to_csv(name, index=False)
    files = ["farms.csv", "--weather", "runs.csv"]
    flags = ["--target", "power", "--series", "all", "--horizon", 3, "--quantiles", "0.1,0.9"]
    flags += ["--model", named("network"), "--metric", named("worst_tenth"), "--refit-every", "4d"]
    flags += ["--set", "data.weather.delay=0h"]
    result = cli_json("run", *files, *flags, "--trials", 2, "--epochs", 2, *ALONE)
    assert {"units", "convolve", "lookback"} <= result["studies"][0]["best_params"].keys()
    assert set(windtune.query("trials")["device"]) == {"gpu:0"}
    assert "first_trial" in result["controls"]
    table = pd.read_parquet("results/farms/forecasts.parquet").dropna()
    expected = np.quantile((table["actual"] - table["forecast"]).abs(), 0.9)
    assert result["test"]["forecaster"][named("worst_tenth")] == pytest.approx(expected)

    update = ["update", "results/farms", *files, "--out", "new"]
    assert "--plugin tests.support.own_code" in cli(*update, code=2).stderr
    cli(*update, "--plugin", "tests.support.own_code", "--gpus", "0")
    script = (
        "import sys; from windtune.cli import main\n"
        "sys.modules.update(dict.fromkeys(['tensorflow', 'keras', 'optuna', 'tests'])); main()"
    )
    command = [sys.executable, "-c", script, "predict", "new", *files]
    forecast = pd.read_csv(io.BytesIO(subprocess.check_output(command)))
    assert forecast["forecast"].notna().all() and (forecast["q0.1"] <= forecast["q0.9"]).all()
    (member,) = json.loads(Path("new/forecaster.json").read_text())["members"]
    assert member["learner"] == named("network")


def test_a_busy_card_is_named_and_the_cores_do_the_work(monkeypatch):
    pretend(monkeypatch, "busy")
    turbine(400).to_csv("scada.csv")
    run = cli("run", "scada.csv", "--target", "power", "--trials", 1, "--epochs", 1, *ALONE)
    update = cli("update", "results/scada", "scada.csv", "--out", "new")
    for done in (run, update):
        assert done.stderr.count("devices are busy") == 1 and "Traceback" not in done.stderr
    assert set(windtune.query("trials")["device"]) == {"cpu"}


def test_doctor_runs_the_default_network_from_a_trial_to_a_forecast(monkeypatch):
    pretend(monkeypatch, "free")
    checks = {check["name"]: check for check in windtune.doctor()["checks"]}
    assert checks["gpu 0"]["status"] == "ok", checks["gpu 0"]["found"]
