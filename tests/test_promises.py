"""Programs written against a release keep working, and what it stored still opens."""

import importlib.metadata
import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from optuna.trial import FixedTrial

import windtune
import windtune.objectives
import windtune.sampler
from windtune.cli.commands import app
from windtune.report.queries import load_results
from windtune.service.database.connection import Database
from windtune.service.studies.views import VIEWS

FIXTURES = Path(__file__).parent / "fixtures"
HOUR = pd.Timedelta("1h")
FORECASTERS = {path.parent.name for path in FIXTURES.glob("v*/forecaster")}
versions = pytest.mark.parametrize(
    "version", sorted(path.parent.name for path in FIXTURES.glob("v*/windtune.db"))
)


def public_names():
    import inspect

    names = []
    for module in (windtune, windtune.sampler, windtune.objectives):
        for name in module.__all__:
            member = getattr(module, name)
            is_error = isinstance(member, type) and issubclass(member, Exception)
            arguments = (
                inspect.signature(member).parameters if callable(member) and not is_error else ()
            )
            names.append(" ".join([f"{module.__name__}.{name}", *arguments]))
    for name, command in typer.main.get_command(app).commands.items():
        flags = [
            flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")
        ]
        names.append(" ".join([f"command:{name}", *flags]))
    windtune.submit(objective="sphere")
    names += [" ".join([f"view:{view}", *windtune.query(view)]) for view in VIEWS]
    return names


def test_the_public_names_are_the_listed_ones():
    """Add to the list on purpose, and never take from it."""
    assert public_names() == (FIXTURES / "public_names.txt").read_text().splitlines()


def files_of(version):
    return [FIXTURES / version / "scada.csv", *(FIXTURES / version).glob("weather.csv")]


@pytest.mark.xdist_group("fitting")
@pytest.mark.parametrize("version", sorted(FORECASTERS - {"v2-utc"}))
def test_a_stored_forecaster_gives_the_same_forecast_and_can_be_updated(version):
    folder, files = FIXTURES / version, files_of(version)
    expected = json.loads((folder / "expected.json").read_text())
    issued = pd.Timestamp(expected["time"][0]) - HOUR if "time" in expected else None
    forecast = windtune.predict(folder / "forecaster", *files, issued=issued)
    columns = ["forecast", "lower", "upper"]
    np.testing.assert_allclose(forecast[columns], expected["forecast"], rtol=1e-4)

    windtune.update(folder / "forecaster", *files, out="updated", workers=1)
    updated = windtune.predict("updated", *files, issued=issued)
    assert updated["forecast"].between(forecast["lower"], forecast["upper"]).mean() > 0.5


def test_an_old_forecaster_reads_a_column_named_utc_as_utc():
    """Its release took the column for local time, and stamped the forecasts too early."""
    forecast = windtune.predict(FIXTURES / "v2-utc/forecaster", *files_of("v2-utc"))
    last_measured = pd.Timestamp("2024-04-14T23:00Z")
    assert forecast["time"].tolist() == [last_measured + lead * HOUR for lead in (1, 2, 3, 4)]


@pytest.mark.parametrize("version", ["v2-site", "v3-updated", "v3-postgres"])
def test_a_forecaster_of_any_release_is_issued_on_its_schedule(version):
    """The data ends at one o'clock in Berlin, and forecasts are due every six hours."""
    forecast = windtune.predict(FIXTURES / version / "forecaster", *files_of(version))
    assert set(forecast["issued"]) == {pd.Timestamp("2024-04-15T00:00+02:00")}


@versions
def test_a_stored_database_opens_reports_and_resumes(version):
    shutil.copytree(FIXTURES / version, ".", dirs_exist_ok=True)
    expected = json.loads(Path("expected.json").read_text())["status"]
    expected.pop("stored_bytes", None)  # what is converted has another size
    report = windtune.write_report("old")
    assert {key: report[key] for key in expected} == expected
    trials = expected["budget"] // len(expected["studies"]) + 1
    quick = {"members": 1}  # further networks would take most of the test's time
    resumed = windtune.run("old.toml", workers=1, search={"trials": trials}, forecaster=quick)
    assert (resumed["state"], resumed["done"]) == ("finished", trials * len(expected["studies"]))


@pytest.mark.xdist_group("fitting")
@versions
def test_a_stored_experiment_keeps_its_objective(version):
    """Its best trial, trained again on the stored data, scores the same targets as well."""
    shutil.copy(FIXTURES / version / "windtune.db", ".")
    with Database(None) as db:
        results = db.read(lambda tx: load_results(tx, "old"))
    best, trials = results.best_study, results.trials
    old = trials[trials["value"] == best["best_value"]].iloc[0]
    trial = FixedTrial(best["best_params"])
    task = results.experiment
    value = windtune.ForecastObjective(results.dataset, task=task, seed=task.seed(0))(trial)
    persistence = value / (1 - trial.user_attrs["metrics"]["skill"])
    assert persistence == pytest.approx(old["value"] / (1 - old["metric_skill"]))
    assert value == pytest.approx(old["value"], rel=0.01)


def test_old_formats_come_in_only_by_the_doors():
    """Other modules may stamp today's version on what they write, and know no other."""
    source = Path(windtune.__file__).parent
    doors = set()
    for file in source.rglob("*.py"):
        name = file.relative_to(source).as_posix()
        if name.startswith("upgrade/"):
            continue
        text = file.read_text(encoding="utf-8")
        assert not re.search(r"""(?i)\brelease \d|\[["']version["']\]|\.rules\b""", text), name
        assert not re.search(r"(?i)(?<!_)version\s*(<|>|==|!=)|[<>=!]= FORMAT_VERSION", text), name
        if re.search(r"from windtune.upgrade(?! import FORMAT_VERSION$)", text, re.MULTILINE):
            doors.add(name)
    assert doors == {
        "forecaster/serving/folder.py",
        "forecaster/serving/packing.py",
        "service/database/schema.py",
        "service/experiments/experiment_file.py",
        "service/experiments/results_folder.py",
    }


def test_a_forecast_needs_only_the_libraries_that_are_listed_for_it():
    root = FIXTURES.parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    required = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}
    listed = {*(root / "requirements-forecast.txt").read_text().splitlines(), "scipy"}  # LightGBM's
    absent = [
        module
        for module, distributions in importlib.metadata.packages_distributions().items()
        if distributions[0].lower() in required - listed
    ]
    assert {"tensorflow", "optuna", "joblib"} <= set(absent)
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({absent}))\n"
        "import windtune.cli; windtune.cli.main()"
    )
    data, weather = files_of("v3")
    words = ["predict", FIXTURES / "v3/forecaster", data, "--weather", weather]
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(done.stdout.splitlines()) == 1 + 2 * 2  # the header, and two leads of two farms
