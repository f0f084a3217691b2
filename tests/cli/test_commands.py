import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

import windtune
from tests.support.processes import cli
from tests.support.series import turbine
from windtune.cli.commands import app


def invoke(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout


@pytest.fixture(autouse=True)
def _a_data_file(_in_an_empty_folder):
    turbine().to_csv("scada.csv")


def test_help_and_status_stay_light():
    windtune.submit(objective="sphere")
    for word in ("--help", "status"):
        command = [sys.executable, "-X", "importtime", "-m", "windtune", word]
        imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        assert not [name for name in ("tensorflow", "optuna", "pandas") if f" {name}\n" in imports]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("submit scad.csv --target power", "Did you mean 'scada.csv'"),
        ("submit scada.csv", "--target"),
        ("submit scada.csv --target power --sampler sa,tep", "Did you mean 'tpe'"),
        ("submit scada.csv --target power --sampler grid", "continuous range"),
        ("submit scada.csv --target power --trials 0", "search.trials"),
        ("submit scada.csv --target power --horizon 400", "Too few rows"),
        ("submit scada.csv --target power --set search.prunner=none", "Did you mean 'pruner'"),
        ("submit scada.csv --objective sphere", "--target"),
        ("submit --objective spere", "Did you mean 'sphere'"),
        ("submit --objective sphere --storage mysql://h/d", "SQLite or PostgreSQL"),
        ("submit missing.toml", "No such file"),
        ("run --objective sphere --out scada.csv", "no writable folder"),
        ("status", "There is no database"),
        ("predict . scada.csv", "not a forecaster"),
        ("recipe sun", "Did you mean 'sun2022'"),
    ],
)
def test_mistakes_are_refused_and_leave_nothing_behind(line, message):
    with pytest.raises(windtune.InputError, match=message):
        invoke(line)
    assert [path.name for path in Path().iterdir()] == ["scada.csv"]


def test_a_mistake_is_one_line_and_exit_code_2():
    done = cli("run", "scada.csv", "--target", "powr", code=2)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


def test_init_writes_a_file_that_runs_and_overwrites_none():
    turbine().rename(columns={"power": 'Power "net"\\1 (kW)'}).to_csv("scada.csv")
    invoke("init scada.csv --out sub/e.toml --timezone UTC")
    data = tomllib.loads(Path("sub/e.toml").read_text())["data"]
    assert (data["path"], data["target"], data["timezone"]) == (
        "../scada.csv",
        'Power "net"\\1 (kW)',
        "UTC",
    )
    assert "40 trials to run" in invoke("submit sub/e.toml")
    assert "0/40" in invoke("status")
    with pytest.raises(windtune.InputError, match="exists"):
        invoke("init scada.csv --out sub/e.toml")


def test_the_demo_is_quiet_and_ends_with_what_to_do_next():
    small = "--repeats", 1, "--set", "data.end=2014-04-30", "--workers", 1
    done = cli("demo", "--trials", 2, "--epochs", 2, "--set", "forecaster.members=1", *small)
    assert all(line.startswith("demo: ") for line in done.stderr.splitlines())
    for word in (
        "sa",
        "mpso",
        "fwa",
        "sfs-pso",
        "tpe",
        "persistence",
        "ridge",
        "Report:",
        "Dashboard:",
    ):
        assert f"\n{word} " in done.stdout
    assert {"report.html", "trials.csv", "forecaster"} <= {
        path.name for path in Path("results/demo").iterdir()
    }
    members = json.loads(Path("results/demo/forecaster/forecaster.json").read_text())["members"]
    assert {member["learner"] for member in members} == {"lstm"}
    # It keeps the budgets that it began with.
    again = windtune.demo(data={"end": "2014-04-30"}, model="lstm", workers=1)
    assert (again["state"], again["done"]) == ("finished", 10)
