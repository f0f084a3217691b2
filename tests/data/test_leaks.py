"""Inputs that hold the future are refused, or marked; honest ones that look good are not."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, filtfilt, lfilter

from tests.support.series import fleet, prepared, turbine
from windtune import InputError
from windtune.data.findings import Findings
from windtune.data.loading import load_for_update

FARM = fleet(40, sizes=[1000])[0].set_index("time")[["power", "wind_speed"]]
POWER = FARM["power"]
WIND = FARM["wind_speed"]
FORECAST = (WIND + np.random.default_rng(1).normal(0, 1.5, len(FARM))).abs()


def bands(values):
    """Parts of the spectrum, which add up to the values."""
    spectrum = np.fft.rfft(values)
    band = np.arange(len(spectrum)) * 5 // len(spectrum)
    return {f"mode{n}": np.fft.irfft(spectrum * (band == n)) for n in range(5)}


def haar(values):
    """The details and the approximation of a wavelet transform, which are not smooth."""
    means = [np.repeat(np.reshape(values, (-1, n)).mean(axis=1), n) for n in (1, 2, 4)]
    return {"mode0": means[0] - means[1], "mode1": means[1] - means[2], "mode2": means[2]}


@pytest.mark.parametrize(
    "column",
    [
        WIND,
        WIND.rolling(3, center=True, min_periods=1).mean(),
        WIND.rolling(3, min_periods=1).mean(),
        POWER / 999,
        POWER.groupby(POWER.index.date).transform("mean"),
    ],
    ids=["measured", "centred mean", "trailing mean", "the target", "the day's mean"],
)
def test_a_measurement_is_no_forecast(column):
    frame = FARM[["power"]].assign(nwp=column)
    with pytest.raises(InputError, match="known-ahead column 'nwp'"):
        prepared(frame, known_ahead="nwp")
    with pytest.raises(InputError, match="known-ahead column 'nwp'"):
        prepared(frame[["power"]], frame[["nwp"]], weather_options={"known_ahead": True})


def test_curtailment_does_not_hide_a_measured_wind():
    farm = fleet(150, sizes=[1000])[0].set_index("time")[["power", "wind_speed"]]
    farm["power"] *= np.where(np.random.default_rng(2).random(len(farm)) < 0.1, 0.2, 1)
    with pytest.raises(InputError, match="'wind_speed' follows the target"):
        prepared(farm, known_ahead="wind_speed")


def test_a_measurement_is_found_before_it_is_averaged_over_days():
    with pytest.raises(InputError, match="'wind_speed'"):
        prepared(FARM, known_ahead="wind_speed", step="6h")


def test_a_leak_that_is_allowed_is_marked_with_its_reason():
    data = prepared(FARM, known_ahead="wind_speed", allow=["leaks"])
    (reason,) = data.panel.plan.leaks
    assert data.leaks and "'wind_speed' follows the target" in reason
    assert not prepared(FARM.assign(nwp=FORECAST), known_ahead="nwp", allow=["leaks"]).leaks


def test_a_leak_is_found_in_any_period_or_series():
    farms = fleet(110, sizes=[1000, 500])[0]
    forecast = (farms["wind_speed"] + np.random.default_rng(1).normal(0, 2, len(farms))).abs()
    is_overwritten = (farms["farm"] == "b") & (farms["time"] >= "2024-03-29")
    farms["nwp"] = forecast.mask(is_overwritten, farms["wind_speed"])
    with pytest.raises(InputError, match=r"'b': The known-ahead column 'nwp' .* after the train"):
        prepared(farms, series="all", known_ahead="nwp")


def test_measurements_in_the_shape_of_runs_are_no_forecasts():
    issued, lead = (grid.ravel() for grid in np.mgrid[0:930:12, 1:25])
    runs = pd.DataFrame({"issued": FARM.index[issued], "lead": lead})
    with pytest.raises(InputError, match="known-ahead column 'nwp'"):
        prepared(FARM[["power"]], runs.assign(nwp=WIND.to_numpy()[issued + lead]))


def test_a_target_that_was_interpolated_to_a_finer_step_is_refused():
    finer = FARM[:300].resample("10min").interpolate()
    with pytest.raises(InputError, match="power was interpolated"):
        prepared(finer)
    assert not prepared(finer, step="1h").leaks


def test_an_update_refuses_forecasts_that_were_overwritten_by_measurements():
    plan = prepared(FARM.assign(nwp=FORECAST), known_ahead="nwp").panel.plan
    with pytest.raises(InputError, match="known-ahead column 'nwp'"):
        load_for_update(plan, FARM.assign(nwp=WIND), None, {}, Findings())


def test_a_good_forecast_of_a_load_is_no_measurement():
    random, hours = np.random.default_rng(0), np.arange(1500)
    forecast = 1000 + 200 * np.sin(hours / 24 * 2 * np.pi) + random.normal(0, 5, 1500).cumsum()
    load = forecast + lfilter([1], [1, -0.9], random.normal(0, 6, 1500))
    frame = pd.DataFrame({"power": load, "published": forecast}, turbine(1500).index)
    assert frame.corr().iloc[0, 1] > 0.99 and not prepared(frame, known_ahead="published").warnings


@pytest.mark.parametrize(
    "columns",
    [
        bands(POWER),
        bands(WIND),
        haar(POWER.to_numpy()),
        {"mode0": filtfilt(*butter(3, 0.3), POWER)},
        {"mode0": POWER.rolling(5, center=True).mean()},
        {"mode0": POWER.shift(-2)},
        {"mode0": POWER.shift(-48)},
        {"mode0": WIND.shift(-24)},
        {"mode0": POWER.groupby(POWER.index.date).transform("mean")},
    ],
    ids=[
        "bands",
        "bands of the wind",
        "wavelets",
        "filter",
        "centred mean",
        "shifted",
        "a label",
        "later wind",
        "the day's mean",
    ],
)
def test_inputs_that_were_computed_from_later_rows_are_refused(columns):
    with pytest.raises(InputError, match=r"'mode\d'"):
        prepared(FARM.assign(**columns))
    assert not prepared(FARM.assign(**columns), inputs=["wind_speed"]).leaks


@pytest.mark.parametrize(
    "frame",
    [
        FARM.assign(trend=POWER.ewm(span=6).mean(), rest=POWER - POWER.ewm(span=6).mean()),
        FARM.assign(before=POWER.shift(1), mean=WIND.rolling(6).mean()),
        FARM.assign(upwind=WIND.shift(-1)),
        FARM.assign(meter=POWER * 0.99).resample("15min").ffill(),
        FARM.assign(power=POWER.rolling(2).mean() + np.random.default_rng(0).normal(0, 50, 960)),
    ],
    ids=[
        "causal parts",
        "lags",
        "an upwind mast",
        "a second meter",
        "wind at the end of each mean",
    ],
)
def test_inputs_that_know_only_the_past_are_used(frame):
    plan = prepared(frame).panel.plan
    assert len(plan.columns) == frame.shape[1] and not plan.leaks


def test_a_meter_that_is_stamped_a_step_early_does_not_stop_a_day_ahead_forecast():
    frame = FARM.assign(meter=POWER.shift(-1))
    assert not prepared(frame, issue_at="10:00", delivery="next-day").leaks


def test_weather_without_times_of_issue_is_known_ahead_only_on_the_users_word():
    weather = pd.DataFrame({"nwp": FORECAST, "mast": WIND})

    def roles(options, **more):
        data = prepared(FARM[["power"]], weather[more.pop("of")], weather_options=options, **more)
        return [column.role for column in data.panel.plan.columns[1:]], len(data.warnings)

    assert roles({}, of=["nwp", "mast"]) == (["past", "past"], 1)
    assert roles({}, of=["nwp", "mast"], known_ahead="nwp") == (["ahead", "past"], 0)
    assert roles({"known_ahead": True}, of=["nwp"]) == (["ahead"], 0)


@pytest.mark.parametrize("key", ["known_ahead", "inputs", "rivals", "available"])
def test_a_column_of_words_is_refused_as_such(key):
    frame = FARM.assign(mode=np.resize(["normal", "quiet", "boost"], len(FARM)))
    with pytest.raises(InputError, match=f"{key}: the column 'mode' holds text"):
        prepared(frame, **{key: "mode"})


def previous_days():
    """Each value is 1000 times its run's age in days, plus the hour that it is for."""
    hours = np.arange(len(FARM))
    ages = {"": 0, "_previous_day1": 1, "_previous_day2": 2}
    return pd.DataFrame({f"x{name}": 1000 * age + hours for name, age in ages.items()}, FARM.index)


def test_open_meteos_previous_runs_are_used_once_they_were_made():
    options = {"delay": "4h", "known_ahead": True}
    panel = prepared(FARM, previous_days(), weather_options=options, horizon=24).panel
    found = panel.known_ahead(0, np.array([100]), np.array([0, 20, 21]))
    assert found[:, 0].tolist() == [1100, 1120, 2121]


def test_previous_runs_in_the_data_file_must_be_older_than_the_horizon():
    frame = FARM.join(previous_days())
    assert not prepared(frame, known_ahead="x_previous_day2", horizon=24).leaks
    with pytest.raises(InputError, match="'x', 'x_previous_day1' come from runs after"):
        prepared(frame, known_ahead=["x", "x_previous_day1", "x_previous_day2"], horizon=24)
