"""A forecaster gives its test forecasts again, from any file, as of any time."""

import io
import json
import logging
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support.fitting import fitted
from tests.support.series import turbine
from windtune import Forecaster, InputError

pytestmark = pytest.mark.xdist_group("fitting")
LAST = ["status", "forecaster"]
FRAME = turbine(2500)
FRAME.iloc[2300:2302, :2] = np.nan


@pytest.fixture(scope="module")
def plain():
    return fitted(FRAME, fill="neighbours", training={"epochs": 8})


def assert_same(table, fit, rows):
    expected = fit.forecasts.drop(columns="actual")
    expected = expected[expected["issued"].isin(FRAME.index[rows])].reset_index(drop=True)
    assert len(expected) == 2 * len(rows)
    pd.testing.assert_frame_equal(table[list(expected)], expected, rtol=1e-4)


@pytest.mark.parametrize("origin", [2100, 2301, 2303])
def test_predict_on_data_cut_at_t_is_the_test_forecast_issued_at_t(plain, origin):
    cut = FRAME[origin - 800 : origin + 1].rename(columns=str.upper)
    cut.to_csv("new.csv", sep=";", decimal=",")
    assert_same(plain.forecaster.predict("new.csv"), plain, [origin])


def test_issued_is_blind_to_later_rows(plain):
    rows, changed = [2050, 2301, 2400], FRAME.copy()
    changed.iloc[2401:] = 77.0
    assert_same(plain.forecaster.predict(changed, issued=FRAME.index[rows]), plain, rows)
    assert_same(plain.forecaster.predict(FRAME, issued="2024-04-10T00:30"), plain, [2400])


def test_a_short_history_gets_the_stored_interval_and_says_so(plain, caplog):
    with caplog.at_level(logging.WARNING, "windtune"):
        short = plain.forecaster.predict(FRAME[2340:2401])
    whole = plain.forecaster.predict(FRAME[:2401])
    assert "the intervals are the stored ones" in caplog.text
    # Only the whole history is corrected for drift, of which this turbine has next to none.
    np.testing.assert_allclose(short["forecast"], whole["forecast"], rtol=0.005)
    widths = [table["upper"] - table["lower"] for table in (short, whole)]
    assert not np.allclose(*widths, rtol=0.005)


def test_the_command_needs_neither_tensorflow_nor_optuna(plain):
    FRAME[:2401].to_csv("new.csv")
    script = (
        "import sys; sys.modules.update(dict.fromkeys(sys.argv.pop().split()));"
        "from windtune.cli import main; main()"
    )
    absent = "tensorflow keras optuna sqlalchemy statsmodels plotly tf2onnx sklearn"
    words = [sys.executable, "-c", script, "predict", plain.folder, "new.csv", absent]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert any(plain.folder.glob("*.onnx"))
    table = pd.read_csv(io.StringIO(done.stdout))
    assert list(table) == ["issued", "time", "lead", "forecast", "lower", "upper", *LAST]
    expected = plain.forecaster.predict(FRAME[:2401])
    np.testing.assert_allclose(table["forecast"], expected["forecast"], rtol=1e-6)
    refused = subprocess.run([*words[:3], "status", absent], capture_output=True, text=True)
    assert "with all its libraries" in refused.stderr and "Traceback" not in refused.stderr


def test_known_ahead_values_come_from_later_rows():
    fit = fitted(FRAME, known_ahead="nwp", forecaster={"epochs": 3, "refit": False})
    new = FRAME[:2103].copy()
    new.iloc[2101:, :3] = np.nan
    assert_same(fit.forecaster.predict(new), fit, [2100])
    with pytest.raises(InputError, match="'nwp' has no value for 2024-03-28T14"):
        fit.forecaster.predict(new[:-1], strict=True)


def test_known_ahead_values_come_from_a_weather_file():
    fit = fitted(FRAME[["power"]], FRAME[["nwp"]])
    assert_same(fit.forecaster.predict(FRAME[["power"]][:2101], FRAME[["nwp"]]), fit, [2100])
    with pytest.raises(InputError, match="--weather"):
        fit.forecaster.predict(FRAME)


def test_monthly_forecasts_carry_the_next_months_dates():
    frame = turbine(300, step="MS")[["power"]]
    table = fitted(frame, forecaster={"blend": False}).forecaster.predict(frame)
    assert table["issued"][0] == frame.index[-1] == pd.Timestamp("2048-12-01")
    assert table["time"].astype(str).tolist() == ["2049-01-01", "2049-02-01"]


def test_it_beats_ridge_and_its_interval_covers(plain):
    evaluation = plain.evaluation
    assert evaluation.test["forecaster"]["rmse"] < evaluation.test["ridge"]["rmse"]
    assert 0.75 <= evaluation.coverage <= 0.85


def test_the_test_period_steers_nothing_in_the_saved_forecaster(plain):
    changed = FRAME.copy()
    changed.iloc[2000:] = changed.iloc[2000:].to_numpy()[::-1] * 0.9
    other = fitted(changed, fill="neighbours", training={"epochs": 8})
    ours, theirs = plain.evaluation, other.evaluation
    assert (ours.members, ours.validation) == (theirs.members, theirs.validation)
    assert ours.test != theirs.test
    indexes = [json.loads((fit.folder / "forecaster.json").read_text()) for fit in (plain, other)]
    assert indexes[0]["lineage"] == indexes[1]["lineage"]
    for file in plain.folder.glob("*.json"):
        if file.name != "forecaster.json":  # it has the hashes of archives, which hold a date
            assert file.read_bytes() == (other.folder / file.name).read_bytes(), file.name
    tables = [fit.forecaster.predict(FRAME).drop(columns="forecaster") for fit in (plain, other)]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME.drop(columns="wind_speed"), {}, "Unknown column 'wind_speed'"),
        (FRAME[:3], {}, "Too short a history"),
        (FRAME[::2], {}, "step of 2 h"),
        (FRAME.tz_localize("UTC"), {}, "offsets from UTC"),
        (FRAME.assign(power=FRAME["power"][:-9]), {"strict": True}, "last value is 9 h old"),
        (FRAME, {"issued": "soon"}, "is not a time"),
        (FRAME, {"issued": "2020-01-01"}, "Too short a history"),
        (FRAME, {"issued": "2024-05-01", "strict": True}, "missing at 2024-05-01"),
    ],
)
def test_unfit_data_is_named(plain, frame, options, message):
    with pytest.raises(InputError, match=message):
        plain.forecaster.predict(frame, **options)


def ending_in(rows, **columns):
    frame = FRAME.copy()
    for name, value in columns.items():
        frame.iloc[-rows:, frame.columns.get_loc(name)] = value
    frame.iloc[-1] = frame.iloc[-1].fillna(FRAME.iloc[-1])
    return frame


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (ending_in(40, power=np.nan), "power.* is missing in 23 of the last 24"),
        (ending_in(40, wind_speed=np.nan), "wind_speed.* is missing"),
        (ending_in(30, power=512.5), "power.* is stuck"),
        (ending_in(30, wind_speed=7.5), "wind_speed.* is stuck"),
        (FRAME.assign(power=FRAME["power"] / 1000), "power.*unit"),
        (FRAME.assign(wind_speed=FRAME["wind_speed"] * 1.944), "wind_speed.*unit"),
        (FRAME.assign(wind_speed=FRAME["wind_speed"] * 3.6), "wind_speed.*unit"),
        (FRAME.assign(wind_direction=np.radians(FRAME["wind_direction"])), "wind_direction.*unit"),
    ],
)
def test_input_that_looks_wrong_draws_a_warning_or_with_strict_an_error(plain, frame, message):
    with pytest.warns(UserWarning) as caught:
        plain.forecaster.predict(frame)
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()
    with pytest.raises(InputError, match=message):
        plain.forecaster.predict(frame, strict=True)


def test_watts_for_kilowatts_are_refused_with_a_word_on_units(plain):
    with pytest.raises(InputError, match=r"'power' has impossible values.*another unit"):
        plain.forecaster.predict(FRAME.assign(power=FRAME["power"] * 1000))


def test_a_sound_file_draws_no_warning_at_any_time(plain):
    assert len(plain.forecaster.predict(FRAME, issued=FRAME.index[2000:], strict=True)) == 1000


def test_a_changed_or_newer_forecaster_is_refused(plain):
    shutil.copytree(plain.folder, "forecaster")
    Path("forecaster/preparation.json").write_text("{}")
    with pytest.raises(InputError, match="damaged"):
        Forecaster.load("forecaster")
    index = Path("forecaster/forecaster.json")
    index.write_text(json.dumps({**json.loads(index.read_text()), "version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        Forecaster.load("forecaster")
