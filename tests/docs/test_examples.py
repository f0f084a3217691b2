"""The examples in the README, the manual and the docstrings run."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import windtune
from tests.support.processes import cli
from tests.support.series import turbine
from windtune.service.database import Database
from windtune.service.experiment import load_experiment

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = ["--trials", "2"]


def blocks(language):
    found = [
        (page.stem, text)
        for page in PAGES
        for text in re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())
    ]
    return pytest.mark.parametrize(
        "text", [text for _, text in found], ids=[name for name, _ in found]
    )


@pytest.fixture(autouse=True)
def _the_files_that_examples_name(_in_an_empty_folder):
    frame = turbine(600)
    frame.to_csv("scada.csv")
    pd.DataFrame({"u100": frame["nwp"], "v100": -frame["nwp"]}).to_csv("weather.csv")


@blocks("console")
def test_commands(text):
    for line in text.splitlines():
        _, program, *words = shlex.split(line, comments=True)
        assert program == "windtune"
        if words[0] == "recipe" and ">" in words:
            Path(words[-1]).write_text(cli(*words[:-2]).stdout)
        else:
            small = SMALL * (words[0] in ("run", "submit")) + ["--workers", "1"] * (
                words[0] in ("run", "worker")
            )
            assert cli(*words, *small).stdout


@pytest.mark.xdist_group("tensorflow")
@blocks("python")
def test_python(text):
    names = {}
    exec(text, names)
    assert names["study"].best_trial if "study" in names else names["result"]["state"] == "finished"


@blocks("toml")
def test_experiment_files(text):
    Path("e.toml").write_text(text)
    assert windtune.submit("e.toml")["budget"] == 40


def test_the_documented_defaults_are_the_defaults():
    Path("e.toml").write_text(
        re.search(r"(?s)```toml\n(.*?)```", (ROOT / "docs/experiment.md").read_text())[1]
    )
    plain = load_experiment("scada.csv", {"name": "north-farm", "data": {"target": "power"}})[0]
    assert load_experiment("e.toml", {})[0].tables() == plain.tables()


@blocks("sql")
def test_queries(text, storage):
    windtune.run(
        "scada.csv",
        name="north",
        storage=storage,
        workers=1,
        data={"target": "power"},
        search={"trials": 2},
    )
    with Database(storage) as db:
        answers = db.read(lambda tx: [tx.rows(query) for query in text.split(";")[:-1]])
    settings = windtune.status("north", storage=storage)["studies"][0]["best_params"]
    assert [len(rows) for rows in answers] == [1, len(settings), 2, 36, 1]


@pytest.mark.xdist_group("tensorflow")
@pytest.mark.parametrize(
    "module", ["errors", "sampler.mpso", "sampler.registry", "objectives.forecast"]
)
def test_docstrings(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"windtune.{module}"))
    assert (failed, attempted > 0) == (0, True)


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            target = page.parent / file
            assert target.exists(), (page, file)
            assert not anchor or re.search(
                rf"(?im)^#+ {anchor.replace('-', ' ')}$", target.read_text()
            ), (page, anchor)
