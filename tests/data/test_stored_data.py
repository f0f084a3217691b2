"""A stored dataset keeps its cases, and knows its own files again."""

import contextlib
import sqlite3
import tomllib
from pathlib import Path

import numpy as np
import pytest

from tests.support.series import fleet, prepared
from windtune.data import dataset_file
from windtune.data.config import DataConfig
from windtune.data.loading import holds_same_data
from windtune.runtime import archive
from windtune.upgrade.dataset import upgraded

FIXTURES = Path(__file__).parents[1] / "fixtures"
POWER, RUNS = fleet(20)
ANY_CONFIG = DataConfig(target="power")


def stored(data):
    return dataset_file.from_bytes(dataset_file.to_bytes(data))


def every_group(data):
    split = data.split
    folds = [cases for fold in data.folds for cases in (fold.train, fold.validation)]
    return [split.test, split.known, *folds]


def test_values_and_cases_are_stored_whole():
    data = prepared(POWER, RUNS, series="all", folds=3, issue_at=["06:00", "18:00"])
    again = stored(data)
    for name in ("time", "target", "values"):
        np.testing.assert_array_equal(getattr(again.panel, name), getattr(data.panel, name))
    np.testing.assert_array_equal(again.panel.runs.values, data.panel.runs.values)
    assert (again.panel.plan, again.starts) == (data.panel.plan, data.starts)
    for ours, theirs in zip(every_group(again), every_group(data), strict=True):
        for name in ("series", "origins", "mask"):
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


def test_the_same_files_hold_the_same_data_in_any_form():
    data = stored(prepared(POWER, RUNS, series="all", start="2024-01-03", end="2024-01-18"))
    POWER[POWER["time"] < "2024-01-20"].to_csv("power.csv", index=False, sep=";")
    assert holds_same_data(data, ANY_CONFIG, "power.csv", RUNS)


@pytest.mark.parametrize(
    ("power", "runs"),
    [
        (POWER.assign(power=POWER["power"] + (POWER.index == 7) / 10), RUNS),
        (POWER.assign(power=POWER["power"].mask(POWER.index == 7)), RUNS),
        (POWER[POWER["farm"] != "b"], RUNS),
        (POWER[POWER["time"] < POWER["time"].max()], RUNS),
        (POWER.drop(columns="wind_speed"), RUNS),
        (POWER, RUNS.assign(u100=RUNS["u100"] + (RUNS.index == 50))),
    ],
    ids=["a value", "a gap", "a series", "an hour", "a column", "a weather run"],
)
def test_any_change_makes_other_data(power, runs):
    data = prepared(POWER, RUNS, series="all")
    assert not holds_same_data(data, ANY_CONFIG, power, runs)


def old_dataset(folder):
    address = f"file:{folder / 'windtune.db'}?immutable=1"
    with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
        catalog = "wt_experiments" if folder.name.startswith("v1") else "wt_catalog"
        query = f"SELECT content FROM wt_blobs WHERE id IN (SELECT data FROM {catalog})"
        (content,) = database.execute(query).fetchone()
    return content


@pytest.mark.parametrize("name", sorted(db.parent.name for db in FIXTURES.glob("*/windtune.db")))
def test_an_earlier_releases_dataset_knows_its_files(name, monkeypatch):
    monkeypatch.chdir(FIXTURES / name)
    config = DataConfig.parse(tomllib.loads(Path("old.toml").read_text())["data"])
    content = upgraded(old_dataset(FIXTURES / name))
    assert upgraded(content) == content
    data = dataset_file.from_bytes(content)
    assert holds_same_data(data, config)
    data.panel.values[0, np.nanargmax(data.panel.target[0]), 0] *= 1.01
    assert not holds_same_data(data, config)


def test_the_first_format_keeps_the_cases_that_it_stored():
    content = old_dataset(FIXTURES / "v1-weather")
    arrays = archive.unpack(content)[1]
    split = dataset_file.from_bytes(upgraded(content)).split
    for period in ("train", "validation", "test"):
        np.testing.assert_array_equal(getattr(split, period).origins, arrays[period])
