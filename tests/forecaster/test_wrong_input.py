"""What an unattended forecast makes of input that cannot be right."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from tests.support.mornings import (
    ISSUED,
    MEASURED,
    RATED,
    SITE,
    TOMORROW,
    changed,
    morning,
    numbers,
    power_curve,
)
from tests.support.series import prepared
from windtune import InputError
from windtune.data.findings import Findings
from windtune.forecaster.serving.input_checks import to_learn_from
from windtune.forecaster.serving.profile import Profile

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.xdist_group("mornings"),
]


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("vendor", lambda values: values / 1000),
        ("vendor", lambda values: values * 1000),
        ("vendor", lambda values: 0 * values - 8123),
        ("vendor", lambda values: 0 * values + values.iloc[0]),
        ("forecast_wind_speed", lambda values: 0 * values + 77),
        ("forecast_wind_speed", lambda values: 0 * values),
        ("forecast_wind_speed", lambda values: values * 3.6),
    ],
    ids=["MW", "W", "a negative code", "flat", "a code", "zeros", "km/h"],
)
def test_a_wrong_input_for_tomorrow_is_as_good_as_a_blank_one(bidder, column, change):
    spoiled = changed(morning(), column, TOMORROW, change)
    blank = changed(morning(), column, TOMORROW, lambda values: np.nan)
    table = bidder.predict(spoiled)
    # A few sound hours before the fault may be left out with it.
    np.testing.assert_allclose(numbers(table), numbers(bidder.predict(blank)), atol=0.1 * RATED)
    assert set(table["status"]) == {"degraded"}
    with pytest.raises(InputError, match=f"{column} is left out"):
        bidder.predict(spoiled, strict=True)


@pytest.mark.parametrize(
    ("column", "factor"),
    [
        ("power", 0.001),
        ("power", 1 / 6),
        ("wind_speed", 3.6),
        ("wind_speed", 1.944),
        ("wind_direction", np.pi / 180),
    ],
)
def test_a_column_in_another_unit_is_as_good_as_a_blank_one(hourly, column, factor):
    frame = SITE[MEASURED][:ISSUED]
    table = hourly.predict(frame.assign(**{column: factor * frame[column]}))
    blank = hourly.predict(frame.assign(**{column: np.nan}))
    np.testing.assert_allclose(numbers(table), numbers(blank), atol=0.01 * RATED)
    assert set(table["status"]) == {"fallback" if column == "power" else "degraded"}


@pytest.mark.parametrize(
    "change",
    [
        lambda power: 0 * power,
        lambda power: np.random.default_rng(0).normal(-3, 1, len(power)),
        lambda power: np.minimum(power, np.random.default_rng(0).normal(400, 20, len(power))),
        lambda power: power / 2,
    ],
    ids=["an outage", "standby load", "curtailment", "half of the plant"],
)
def test_what_a_plant_may_really_do_for_ten_days_is_no_fault(hourly, change):
    frame = SITE[MEASURED][:ISSUED]
    frame = changed(frame, "power", frame.index[-240:], change)
    assert set(hourly.predict(frame, strict=True)["status"]) == {"ok"}


def test_a_north_wind_that_passes_two_pi_is_not_in_radians(hourly):
    frame = SITE[MEASURED][:ISSUED]
    northerly = np.tile([2.3, 3.4, 4.6, 5.2, 6.7, 7.0, 5.5, 3.3], 3)
    frame = changed(frame, "wind_direction", frame.index[-24:], lambda _: northerly)
    assert set(hourly.predict(frame, strict=True)["status"]) == {"ok"}


def test_the_value_at_which_a_logger_froze_two_days_ago_does_not_matter(hourly):
    def frozen_at(speed):
        frame = SITE[MEASURED][:ISSUED].copy()
        frame.iloc[-48:] = [power_curve(speed), speed, 200]
        return hourly.predict(frame)

    low, high = frozen_at(6), frozen_at(10)
    np.testing.assert_allclose(numbers(low), numbers(high), atol=0.03 * RATED)
    assert set(low["status"]) == {"fallback"} and set(low["issued"]) == {ISSUED}


@pytest.mark.parametrize("spike", [-0.3 * RATED, 2 * RATED])
def test_a_spike_in_the_last_value_is_as_good_as_a_blank(hourly, spike):
    frame = SITE[MEASURED][:ISSUED]
    spiked, blank = (changed(frame, "power", [ISSUED], lambda _, v=v: v) for v in (spike, np.nan))
    np.testing.assert_allclose(numbers(hourly.predict(spiked)), numbers(hourly.predict(blank)))


def test_a_logger_that_freezes_later_does_not_change_a_replay(hourly):
    frame = SITE[MEASURED].copy()
    frame.loc[ISSUED - pd.Timedelta("1h") :] = [power_curve(8), 8, 200]
    np.testing.assert_array_equal(
        numbers(hourly.predict(frame, issued=ISSUED)), numbers(hourly.predict(frame[:ISSUED]))
    )


def test_a_fault_of_last_week_does_not_touch_this_morning(hourly):
    frame = SITE[MEASURED][:ISSUED]
    frame = changed(frame, "power", frame.index[-240:-190], lambda power: power / 1000)
    assert set(hourly.predict(frame, strict=True)["status"]) == {"ok"}


def test_an_update_learns_from_a_larger_plant_and_not_from_another_unit():
    def learned(last_rows, factor):
        values = old.values.copy()
        values[0, -last_rows:, 0] *= factor
        new = dataclasses.replace(old, target=values[..., 0], values=values)
        return to_learn_from(new, old.plan, profile, Findings()).target[0]

    old = prepared(SITE[MEASURED]).panel
    profile = Profile.of(old, 1000)
    np.testing.assert_allclose(learned(300, 4)[-300:], 4 * SITE["power"][-300:], rtol=1e-6)
    in_megawatts = learned(300, 0.001)
    assert np.isnan(in_megawatts[-300:-2]).all() and np.isfinite(in_megawatts[:-330]).all()
    with pytest.raises(InputError, match="Most of power is far smaller"):
        learned(2000, 0.001)


def test_a_plant_that_has_doubled_is_forecast_at_twice_its_size(hourly):
    at_full_power = SITE.index[SITE["power"].rolling(3).min() == RATED][-1]
    frame = SITE[MEASURED][:at_full_power]
    grown = changed(frame, "power", frame.index[-300:], lambda power: 2 * power)
    table = hourly.predict(grown)
    np.testing.assert_allclose(table["forecast"], 2 * hourly.predict(frame)["forecast"], rtol=0.08)
    assert set(table["status"]) == {"degraded"}


def test_a_replay_over_values_that_are_left_out_gives_each_mornings_own_forecast(bidder):
    wrong = slice("2022-04-14 03:00", "2022-04-14 04:00")
    frame = changed(morning(), "power", wrong, lambda power: 1.4 * RATED)
    mornings = pd.date_range(end=ISSUED, periods=9, freq="D")
    replayed = bidder.predict(frame, issued=mornings)
    alone = bidder.predict(frame, issued=ISSUED)
    np.testing.assert_allclose(numbers(replayed[-24:]), numbers(alone), rtol=1e-5)


@pytest.mark.parametrize(("scatter", "is_left_out"), [(0.1, True), (0.7, False)])
def test_a_wind_that_is_doubled_for_a_week_is_wrong_unless_it_scattered_as_much_in_training(
    scatter, is_left_out
):
    """In hills, the weather decides how much of the wind a weather model has near the ground."""
    factors = np.exp(np.random.default_rng(0).normal(0, scatter, len(SITE) // 24)).repeat(24)
    factors[-240:] = 2
    frame = SITE[["power"]].assign(ground_wind_speed=0.2 * factors * SITE["wind_speed"])
    panel = prepared(frame).panel
    kept = to_learn_from(panel, panel.plan, Profile.of(panel, 2000), Findings()).values[0, :, 1]
    assert np.isnan(kept[-200:-2]).mean() == is_left_out
