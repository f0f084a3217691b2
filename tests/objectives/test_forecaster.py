import json
from pathlib import Path

import numpy as np
import pytest

from tests.support.series import prepared, turbine
from windtune import Forecaster, InputError
from windtune.objectives.final import Candidate, fit_forecaster
from windtune.objectives.forecaster import unpack
from windtune.objectives.task import ForecastTask

pytestmark = pytest.mark.xdist_group("tensorflow")
FRAME = turbine(2500)
FRAME.iloc[2300:2302, :2] = np.nan


def fitted(frame, weather=None, forecaster={}, **options):  # noqa: B006
    task = ForecastTask.parse({"training": {"epochs": 6}, "forecaster": forecaster})
    data = prepared(frame, weather, **options)
    content, evaluation = fit_forecaster(
        data, task, [Candidate(task.first_trial(), seed, 0) for seed in (0, 1)]
    )
    return data, content, evaluation


@pytest.fixture(scope="module")
def plain():
    return fitted(FRAME, fill="neighbours")


def load(content):
    unpack(content, Path("forecaster"))
    return Forecaster.load("forecaster")


def assert_same(forecast, evaluation, origin):
    (row,) = np.flatnonzero(evaluation.arrays["origins"] == origin)
    for column, key in (("forecast", "forecaster"), ("lower", "lower"), ("upper", "upper")):
        np.testing.assert_allclose(forecast[column], evaluation.arrays[key][row], rtol=1e-5)
    assert forecast["time"].tolist() == FRAME.index[origin + 1 : origin + 3].tolist()


@pytest.mark.parametrize("origin", [2100, 2301, 2303])
def test_predict_on_data_cut_at_t_is_the_test_forecast_issued_at_t(plain, origin):
    FRAME[origin - 60 : origin + 1].rename(columns=str.upper).to_csv(
        "new.csv", sep=";", decimal=","
    )
    assert_same(load(plain[1]).predict("new.csv"), plain[2], origin)


def test_known_ahead_values_come_from_later_rows():
    _, content, evaluation = fitted(
        FRAME, known_ahead="nwp", forecaster={"epochs": 8, "refit": False}
    )
    new, forecaster = FRAME[:2103].copy(), load(content)
    new.iloc[2101:, :3] = np.nan
    assert_same(forecaster.predict(new), evaluation, 2100)
    with pytest.raises(InputError, match="'nwp' has no value for 2024-03-28T14"):
        forecaster.predict(new[:-1])


def test_known_ahead_values_come_from_a_weather_file():
    _, content, evaluation = fitted(FRAME[["power"]], FRAME[["nwp"]])
    forecaster = load(content)
    assert_same(forecaster.predict(FRAME[["power"]][:2101], FRAME[["nwp"]]), evaluation, 2100)
    with pytest.raises(InputError, match="--weather"):
        forecaster.predict(FRAME)


def test_it_beats_ridge_and_its_interval_covers(plain):
    evaluation = plain[2]
    assert evaluation.test["forecaster"]["rmse"] < evaluation.test["ridge"]["rmse"]
    assert 0.75 <= evaluation.coverage <= 0.85


def test_the_test_period_steers_no_choice(plain):
    changed = FRAME.copy()
    changed.iloc[2000:, 0] = changed.iloc[2000:, 0].to_numpy()[::-1]
    other = fitted(changed, fill="neighbours")[2]
    assert (other.members, other.validation) == (plain[2].members, plain[2].validation)
    assert other.test != plain[2].test


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.drop(columns="wind_speed"), "Unknown column 'wind_speed'"),
        (FRAME[:3], "Too short a history"),
        (FRAME[::2], "step of 2 h"),
        (FRAME.tz_localize("UTC"), "offsets from UTC"),
        (FRAME.assign(power=FRAME["power"][:-9]), "longer than the gaps"),
    ],
)
def test_unfit_data_is_named(plain, frame, message):
    with pytest.raises(InputError, match=message):
        load(plain[1]).predict(frame)


def test_a_changed_or_newer_forecaster_is_refused_and_other_files_are_kept(plain):
    load(plain[1])
    Path("forecaster/notes.txt").write_text("mine")
    Path("forecaster/preparation.json").write_text("{}")
    with pytest.raises(InputError, match="damaged"):
        Forecaster.load("forecaster")
    load(plain[1])
    assert Path("forecaster/notes.txt").read_text() == "mine"
    index = Path("forecaster/forecaster.json")
    index.write_text(json.dumps({**json.loads(index.read_text()), "version": 2}))
    with pytest.raises(InputError, match="Upgrade"):
        Forecaster.load("forecaster")
