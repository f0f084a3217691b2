"""Programs written against a release keep working, and what it stored still opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer

import windtune
import windtune.objectives
import windtune.sampler
from windtune.cli.commands import app
from windtune.service.views import VIEWS

FIXTURES = Path(__file__).parent / "fixtures"
versions = pytest.mark.parametrize("version", [path.name for path in FIXTURES.glob("v*")])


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


@pytest.mark.xdist_group("tensorflow")
@versions
def test_a_stored_forecaster_gives_the_same_forecast(version):
    folder = FIXTURES / version
    forecast = windtune.predict(folder / "forecaster", folder / "scada.csv")
    expected = json.loads((folder / "expected.json").read_text())["forecast"]
    np.testing.assert_allclose(forecast[["forecast", "lower", "upper"]], expected, rtol=1e-4)


@versions
def test_a_stored_database_opens_reports_and_resumes(version):
    shutil.copytree(FIXTURES / version, ".", dirs_exist_ok=True)
    expected = json.loads(Path("expected.json").read_text())["status"]
    report = windtune.write_report("old")
    assert {key: report[key] for key in expected} == expected
    resumed = windtune.run("old.toml", workers=1, search={"trials": 8})
    assert (resumed["state"], resumed["done"]) == ("finished", 16)
