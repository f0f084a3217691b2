"""The examples in the README, the manual and the docstrings run."""

import doctest
import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import windtune
from tests.support.processes import cli
from tests.support.series import fleet, turbine
from windtune.service.database.connection import Database
from windtune.service.experiments.definition import load_experiment

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Each of these is followed from top to bottom, and the second page of a pair after the first.
WALKS = [("turbine", "daily"), ("fleet",), ("comparing",), ("own-model",), ("own-code",)]
WALKED = {page for walk in WALKS for page in walk}
SMALL = ["--trials", "2", "--workers", "1"]
SHORT = ["--epochs", "2", "--set", "forecaster.members=1"]


def blocks_of(page):
    """Each block's language and text."""
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text())


def blocks(language):
    found = [
        (page.stem, text)
        for page in PAGES
        for kind, text in blocks_of(page)
        if kind == language and page.stem not in WALKED
    ]
    return pytest.mark.parametrize(
        "text", [text for _, text in found], ids=[name for name, _ in found]
    )


@pytest.fixture(autouse=True)
def _the_files_that_examples_name(_in_an_empty_folder):
    frame = turbine(600)
    frame.to_csv("scada.csv")
    pd.DataFrame({"u100": frame["nwp"], "v100": -frame["nwp"]}).to_csv("weather.csv")
    for table, name in zip(fleet(60, leads=48), ("farms.csv", "runs.csv"), strict=True):
        table.to_csv(name, index=False)


def run_commands(text):
    for line in text.splitlines():
        _, program, *words = shlex.split(line, comments=True)
        assert program == "windtune"
        if words[0] == "recipe" and ">" in words:
            Path(words[-1]).write_text(cli(*words[:-2]).stdout)
            continue
        small = {"run": SMALL, "submit": SMALL[:2], "worker": SMALL[2:]}.get(words[0], [])
        short = SHORT * (words[0] in ("run", "submit") and "--objective" not in words)
        assert cli(*words, *small, *short).stdout


@blocks("console")
def test_commands(text):
    run_commands(text)


@pytest.mark.parametrize("walk", WALKS, ids=" and ".join)
def test_walk_throughs(walk, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for page in walk:
        for language, text in blocks_of(next(p for p in PAGES if p.stem == page)):
            if name := re.match(r"# (\w+\.\w+)\n", text):
                Path(name[1]).write_text(text)
            elif language == "console":
                run_commands(text)
            elif language == "python":
                subprocess.run([sys.executable, "-c", text], check=True)
            elif language == "bash":
                subprocess.run(["sh", "-c", text], check=True)
                assert pd.read_csv("forecast.csv")["lead"].tolist() == [1, 2, 3, 4, 5, 6]
    assert len(list(Path("results").glob("*/report.html"))) == (3 if "comparing" in walk else 1)


@pytest.mark.xdist_group("tensorflow")
@blocks("python")
def test_python(text):
    names = {}
    exec(text, names)
    if "study" in names:
        assert names["study"].best_trials
    elif "forecast" in names:
        assert names["forecast"].at([0.1, 0.9]).shape == (len(names["data"].split.test), 6, 2)
    else:
        assert names["result"]["state"] == "finished"


@blocks("toml")
def test_experiment_files(text):
    Path("e.toml").write_text(text)
    assert windtune.submit("e.toml")["budget"] == 40


def test_the_documented_defaults_are_the_defaults():
    Path("e.toml").write_text(
        re.search(r"(?s)```toml\n(.*?)```", (ROOT / "docs/reference/experiment.md").read_text())[1]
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
        training={"epochs": 1},
        search={"trials": 2},
    )
    with Database(storage) as db:
        answers = db.read(lambda tx: [tx.rows(query) for query in text.split(";")[:-1]])
    settings = windtune.status("north", storage=storage)["studies"][0]["best_params"]
    assert [len(rows) for rows in answers] == [1, len(settings), 2, 36, 1]


@pytest.mark.xdist_group("tensorflow")
@pytest.mark.parametrize(
    "module",
    sorted(
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in (ROOT / "windtune").rglob("*.py")
        if ">>> " in path.read_text()
    ),
)
def test_docstrings(module):
    shutil.copytree(ROOT / "tests/fixtures/v1", ".", dirs_exist_ok=True)
    Path("windtune.db").unlink()
    if module == "windtune.api.results":
        windtune.run(objective="sphere", search={"trials": 5}, workers=1)
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert (failed, attempted > 0) == (0, True)


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text().lower())
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            target = page.parent / file
            assert target.exists(), (page, file)
            assert not anchor or anchor in anchors_of(target), (page, anchor)
