"""The examples in the README and the manual run, when their pages are followed from the top."""

import contextlib
import io
import os
import re
import shlex
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import windtune
from tests.support.manual import PAGES, ROOT, blocks_of, example
from tests.support.stored_results import store_results
from windtune.cli.commands import app
from windtune.service.database.connection import Database
from windtune.service.experiments.experiment_file import load_experiment

# The pages of one walk share a folder, so that a later page can use an earlier one's forecaster.
WALKS = {
    "turbine": [
        "tutorials/turbine",
        "reference/reading",
        "how-to/daily",
        "reference/results",
        "how-to/machines",
    ],
    "fleet": ["tutorials/fleet", "how-to/weather", "how-to/curtailment"],
    "comparing": ["tutorials/comparing", "how-to/samplers", "how-to/own-sampler"],
    "own model": ["tutorials/own-model", "how-to/own-code"],
    "python": ["how-to/python", "how-to/contributing", "reference/python"],
    "experiment files": ["how-to/search", "how-to/papers", "reference/experiment"],
    "readme": ["../README"],
}
# Output is only shown. Shell blocks install or deploy, and tests/service checks the other kinds.
NOT_RUN_HERE = {"text", "sh", "nginx", "postgresql", "yaml"}
SHORT_TRAINING = shlex.split("--epochs 2 --set forecaster.members=1 --set forecaster.tree_trials=1")
SMALL_FLEET = shlex.split("--start 2024-02-12 --set space.units_1=8 --set space.batch_size=128")
ROWS_KEPT = 1200  # of the bundled turbine: enough for a test period and adaptive intervals


def shorten_the_turbine():
    header, *rows = Path("scada.csv").read_text().splitlines(keepends=True)
    Path("scada.csv").write_text("".join([header, *rows[-ROWS_KEPT:]]))


@pytest.fixture(autouse=True)
def _a_readers_folder(_in_an_empty_folder, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.syspath_prepend(Path.cwd())
    Path("scada.csv").write_bytes(windtune.bundled_turbine().read_bytes())
    shorten_the_turbine()
    pd.read_csv("scada.csv").assign(share_online=1.0).to_csv("plant.csv", index=False)
    yield
    for script in Path().glob("*.py"):  # other tests have modules of the same names
        sys.modules.pop(script.stem, None)


def write_other_weather_files():
    """The fleet's weather runs as two named sources, and as a NetCDF grid."""
    runs = pd.read_csv("runs.csv", parse_dates=["issued"])
    runs.to_csv("ecmwf.csv", index=False)
    runs.to_csv("gfs.csv", index=False)
    wind = runs.query("farm == 'north'").pivot(index="issued", columns="lead", values="wind")
    axes = {
        "time": wind.index.tz_localize(None).to_numpy(),
        "step": pd.to_timedelta(wind.columns, "h").to_numpy(),
        "latitude": [55.0, 54.6, 54.2],
        "longitude": [8.3, 8.7, 9.1],
    }
    field = xarray.DataArray(wind.to_numpy()[..., None, None] * np.ones((3, 3)), axes, list(axes))
    Path("runs").mkdir()
    xarray.Dataset({"u100": field, "v100": field / 2}).to_netcdf("runs/all.nc")


def with_a_small_budget(words):
    flags = []
    if words[0] in ("run", "submit"):
        flags += ["--trials", "2"]
        flags += [] if "--objective" in words else SHORT_TRAINING
        flags += SMALL_FLEET if "fleet.toml" in words else []
        flags += ["--repeats", "2"] if "--repeats" in words else []
    if words[0] in ("run", "worker"):
        flags += ["--workers", "1"]
    return words + flags


def run_command(line):
    """``windtune`` runs in this process, which has its libraries loaded already."""
    prompt, program, *words = shlex.split(line)
    assert prompt == "$"
    if program != "windtune":
        subprocess.run([program, *words], check=True)
        shorten_the_turbine()
        return
    words, file = (words[:-2], words[-1]) if ">" in words else (words, "output")
    with (
        io.TextIOWrapper(Path(file).open("wb"), "utf-8") as output,
        contextlib.redirect_stdout(output),
    ):
        assert not app(with_a_small_budget(words), standalone_mode=False)
    assert Path(file).read_text()


def follow(page):
    for number, (language, text) in enumerate(blocks_of(page)):
        if name := re.match(r"# (\w+\.\w+)\n", text):
            Path(name[1]).write_text(text)
        elif language == "console":
            for line in text.splitlines():
                run_command(line)
        elif language == "python":
            exec(text, {"__name__": "__main__"})
        elif language == "toml":
            Path("example.toml").write_text(text)
            assert windtune.submit("example.toml", name=f"{page.stem} {number}")["budget"] == 40
        elif language == "sql":
            with contextlib.closing(sqlite3.connect("windtune.db")) as db:
                assert all(db.execute(query).fetchall() for query in text.split(";")[:-1])
        else:
            assert language in NOT_RUN_HERE


@pytest.mark.xdist_group("fitting")
@pytest.mark.parametrize("walk", WALKS)
def test_the_pages_can_be_followed(walk):
    for page in WALKS[walk]:
        if page == "how-to/weather":
            write_other_weather_files()
        follow(ROOT / f"docs/{page}.md")
    if walk == "turbine":
        assert pd.read_csv("forecast.csv")["lead"].tolist() == [1, 2, 3, 4, 5, 6]
        assert_the_replayed_forecast_is_the_tested_one()
    if walk == "own model":
        assert list(Path("logs/logged/auto/0").glob("events.*"))


def assert_the_replayed_forecast_is_the_tested_one():
    replayed = windtune.predict("results/scada", "scada.csv", issued="2015-12-30T06:00")
    tested = pd.read_parquet("results/scada/forecasts.parquet")
    tested = tested[tested["issued"] == replayed["issued"][0]]
    columns = ["forecast", "lower", "upper"]
    np.testing.assert_allclose(replayed[columns], tested[columns], rtol=1e-3, atol=0.01)


def test_every_page_with_an_example_is_followed():
    followed = {(ROOT / f"docs/{page}.md").resolve() for walk in WALKS.values() for page in walk}
    for page in set(PAGES) - followed:
        assert {language for language, _ in blocks_of(page)} <= NOT_RUN_HERE, page


def test_the_queries_work_on_postgresql_too(postgres):
    store_results("scada", {"tpe": [[2.0, 1.0]]}, storage=(url := postgres.new_database()))
    queries = example("Which sampler is ahead?").split(";")[:-1]
    with Database(url) as db:
        answers = db.read(lambda tx: [tx.rows(query) for query in queries])
    assert [tuple(row) for row in answers[0]] == [("tpe", 1.0)]
    assert [len(rows) for rows in answers] == [1, 0, 2, 0, 1]


def test_the_documented_defaults_are_the_defaults():
    Path("e.toml").write_text(example('name = "north-farm"'))
    plain = load_experiment("scada.csv", {"name": "north-farm", "data": {"target": "power"}})[0]
    assert load_experiment("e.toml", {})[0].tables() == plain.tables()
