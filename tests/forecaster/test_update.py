"""A plant that changes: updates, lost output, and hours that were curtailed."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import windtune
from tests.support.fitting import fitted
from tests.support.series import fleet, turbine
from windtune import InputError

pytestmark = pytest.mark.xdist_group("fitting")
POWER, RUNS = fleet(150)
TWO = POWER[(POWER["farm"] != "c") & (POWER["time"] < "2024-03-01")]
DAY_AHEAD = {"first_lead": 6, "horizon": 8, "series": "all"}
NO_TREES = {"tree_trials": 0}  # which would take most of the time


@pytest.fixture(scope="module")
def old():
    return fitted(TWO, RUNS, forecaster=NO_TREES, **DAY_AHEAD)


def rmse(folder, power, since):
    times = pd.date_range(since, "2024-05-28", freq="5h")
    table = windtune.predict(folder, power, RUNS, issued=times)
    both = table.merge(power, left_on=["series", "time"], right_on=["farm", "time"])
    return np.sqrt(np.mean((both["forecast"] - both["power"]) ** 2))


def test_a_fleet_gains_and_loses_series_and_the_old_forecaster_is_scored_and_kept(old):
    before = {file.name: file.read_bytes() for file in old.folder.iterdir()}
    newer = POWER[(POWER["farm"] != "a") & (POWER["time"] < "2024-04-01")]
    with pytest.warns(UserWarning, match="'a' is not in the data"):
        result = windtune.update(old.folder, newer, RUNS, out="new")
    assert (result["series"], result["fitted_until"]) == (["b", "c"], "2024-03-31T23:00:00")
    assert result["notes"] == ["The series 'c' is new.", "The series 'a' is not in the data."]
    assert result["old"]["forecaster"]["rmse"] < 0.7 * result["old"]["persistence"]["rmse"]
    assert {file.name: file.read_bytes() for file in old.folder.iterdir()} == before
    assert {file.name for file in Path("new").iterdir()} == before.keys()
    table = windtune.predict("new", newer, RUNS, issued="2024-03-31T23:00", strict=True)
    assert table["series"].tolist() == [*"bbbccc"]
    assert table["upper"][3:].max() <= 400


def test_several_processes_give_the_forecaster_of_one_and_report_each_fit(old, caplog):
    windtune.update(old.folder, TWO, RUNS, out="one", workers=1)
    caplog.clear()
    with caplog.at_level("INFO", "windtune"):
        windtune.update(old.folder, TWO, RUNS, out="two", workers=2)
    fits = 2 * len(json.loads(Path("two/forecaster.json").read_text())["members"])
    assert re.findall(r"Fitted .* \((\d+) of (\d+)", caplog.text) == [
        (str(done + 1), str(fits)) for done in range(fits)
    ]
    one, two = (windtune.predict(folder, TWO, RUNS) for folder in ("one", "two"))
    pd.testing.assert_frame_equal(
        *(own.drop(columns="forecaster") for own in (one, two)), rtol=1e-4
    )


def test_an_update_never_overwrites_unless_asked_and_keeps_other_files(old):
    shutil.copytree(old.folder, "mine")
    Path("mine/notes.txt").write_text("mine")
    for out in (None, "mine"):
        with pytest.raises(InputError, match="--overwrite"):
            windtune.update("mine", TWO, RUNS, out=out)
    with pytest.raises(InputError, match="Give the whole history"):
        windtune.update("mine", TWO[TWO["time"] > "2024-02-28"], RUNS, overwrite=True)
    windtune.update("mine", TWO, RUNS, overwrite=True)
    assert Path("mine/notes.txt").read_text() == "mine"
    assert Path("mine/intervals.json").read_text() != (old.folder / "intervals.json").read_text()


@pytest.mark.parametrize(
    ("kept", "cause"),
    [
        ("time > '2024-02-24'", r"history of 6 d.*has learned from"),
        ("farm == 'a'", "The series 'b' is not in the data"),
        ("farm == 'a' or time > '2024-02-20'", "'b'.*has learned from"),
        ("farm == 'a' or time > '2024-02-29'", "'b' has too little history"),
        ("time < '2024-02-10'", "Is this an older file"),
    ],
)
def test_an_update_that_would_lose_what_was_learned_replaces_no_forecaster(old, kept, cause):
    shutil.copytree(old.folder, "mine")
    for source, out in (("mine", None), (old.folder, "mine")):
        with pytest.raises(InputError, match=f"{cause}.*new folder with --out"):
            windtune.update(source, TWO.query(kept), RUNS, out=out, overwrite=True)
    with pytest.raises(InputError, match=cause):
        windtune.update("mine", TWO.query(kept), RUNS, out="new", strict=True)
    assert Path("mine/forecaster.json").read_text() == (old.folder / "forecaster.json").read_text()


def test_the_whole_history_with_only_recent_weather_replaces_no_forecaster(old):
    shutil.copytree(old.folder, "mine")
    with pytest.raises(InputError, match="Does the weather cover the whole history"):
        windtune.update("mine", TWO, RUNS[RUNS["issued"] > "2024-02-18"], overwrite=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_following_drift_removes_most_of_the_error_after_the_output_falls(old):
    fixed = fitted(TWO, RUNS, forecaster=NO_TREES | {"follow_drift": False}, **DAY_AHEAD)
    sound = POWER[POWER["farm"] != "c"]
    fallen = sound.assign(power=sound["power"] * np.where(sound["time"] < "2024-04-01", 1, 0.6))
    windtune.update(old.folder, fallen[fallen["time"] < "2024-05-01"], RUNS, out="new")
    possible = 0.6 * rmse(fixed.folder, sound, "2024-05-01")
    stale, updated, following = (
        rmse(folder, fallen, "2024-05-01") for folder in (fixed.folder, "new", old.folder)
    )
    assert stale > 1.5 * possible
    assert updated - possible < 0.1 * (stale - possible)
    assert following - possible < 0.1 * (stale - possible)


def test_marked_curtailment_is_not_learned_and_a_known_availability_scales_the_forecast(old):
    stormy = TWO["wind_speed"] > TWO["wind_speed"].quantile(0.8)
    share = np.where(stormy & (TWO["time"].dt.day % 2 == 0), 0.0, 1.0)
    curtailed = TWO.assign(power=TWO["power"] * share, online=share)
    fit = fitted(
        curtailed, RUNS, available="online", known_ahead="online", forecaster=NO_TREES, **DAY_AHEAD
    )
    both = fit.forecasts.merge(old.forecasts, on=["series", "issued", "lead"]).dropna()
    errors = [np.sqrt(np.mean((both[f"forecast_{k}"] - both["actual_y"]) ** 2)) for k in "xy"]
    assert errors[0] < 1.1 * errors[1]
    whole, half = (
        fit.forecaster.predict(
            TWO.assign(online=np.where(TWO["time"] > "2024-02-27", later, 1)),
            RUNS,
            issued="2024-02-27",
        )[["forecast", "lower", "upper"]]
        for later in (1, 0.5)
    )
    pd.testing.assert_frame_equal(half, whole / 2)


def test_an_outage_that_is_not_known_ahead_is_scored_as_measured_and_as_predict_forecasts_it():
    frame = turbine(600).assign(online=np.resize(np.repeat([1, 0.5], 20), 600))
    frame["power"] *= frame["online"]
    fit = fitted(frame, available="online", horizon=3, forecaster=NO_TREES)
    table = fit.forecasts
    np.testing.assert_allclose(table["actual"], frame["power"][table["time"]], rtol=1e-6)
    with pytest.warns(UserWarning, match="online is 0.5"):
        sent = fit.forecaster.predict(frame, issued=table["issued"].unique())
    np.testing.assert_allclose(sent["forecast"], table["forecast"], atol=0.1)
    rmse = np.sqrt(np.mean((table["forecast"] - table["actual"]) ** 2))
    assert fit.evaluation.test["forecaster"]["rmse"] == pytest.approx(rmse)
