"""What an unattended forecast makes of input that is wrong, late or new."""

import copy
import dataclasses
import json
import time

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from tests.support.fitting import fitted
from tests.support.series import prepared
from windtune import InputError
from windtune.data.findings import Findings
from windtune.data.loading import read_new_data
from windtune.forecaster.serving.attribution import contributions, importances
from windtune.forecaster.serving.blend import Blend, Part
from windtune.forecaster.serving.input_checks import to_learn_from
from windtune.forecaster.serving.issuing import request
from windtune.forecaster.serving.profile import Profile
from windtune.forecaster.serving.regression import imputed_measurements
from windtune.models.learner import Goal
from windtune.models.learners import LEARNERS

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.xdist_group("mornings"),
]

RATED = 3000
ISSUED = pd.Timestamp("2022-04-20 09:00", tz="UTC")
TOMORROW = pd.date_range("2022-04-21", periods=24, freq="h", tz="UTC")
SMALL = {"training": {"epochs": 1}, "forecaster": {"tree_trials": 0, "baselines": ["ridge"]}}


def power_curve(speed):
    return RATED * np.clip((speed**3 - 27) / (11.5**3 - 27), 0, 1)


def site(days=115):
    """Power and measured wind, and two forecasts whose errors are their own."""
    rng = np.random.default_rng(3)
    stamps = pd.date_range("2022-01-01", periods=24 * days, freq="h", tz="UTC", name="time")
    wind = np.abs(8 + lfilter([1], [1, -0.93], rng.normal(0, 1, len(stamps))))
    errors = rng.normal(0, 1, (3, len(stamps)))
    columns = {
        "power": power_curve(wind + 0.2 * errors[0]),
        "wind_speed": wind,
        "wind_direction": rng.uniform(0, 360, len(stamps)),
        "forecast_wind_speed": np.abs(wind + errors[1]),
        "vendor": power_curve(wind + errors[2]),
    }
    return pd.DataFrame(columns, stamps)


SITE = site()
MEASURED = ["power", "wind_speed", "wind_direction"]


def morning(measured_until=ISSUED, forecast_until=TOMORROW[-1]):
    frame = SITE[:forecast_until].copy()
    frame.loc[frame.index > measured_until, MEASURED] = np.nan
    return frame


@pytest.fixture(scope="module")
def bidder():
    """A day-ahead forecaster that is fitted to the data up to March."""
    options = {"issue_at": "09:00", "delivery": "next-day", "rivals": ["vendor"]}
    known_ahead = ["forecast_wind_speed", "vendor"]
    return fitted(SITE[:"2022-04-10"], known_ahead=known_ahead, **options, **SMALL).forecaster


@pytest.fixture(scope="module")
def hourly():
    """Two hours ahead, from measurements alone."""
    return fitted(SITE[MEASURED][:"2022-04-10"], **SMALL).forecaster


def changed(frame, column, rows, change):
    frame = frame.copy()
    frame.loc[rows, column] = change(frame.loc[rows, column])
    return frame


def numbers(table):
    return table[["forecast", "lower", "upper"]].to_numpy()


def test_a_sound_morning_is_ok_and_names_its_forecaster(bidder):
    table = bidder.predict(morning(), strict=True)
    assert table["time"].tolist() == TOMORROW.tolist()
    assert set(table["status"]) == {"ok"}
    assert table["forecaster"].str.fullmatch(r"202203\d\d-[0-9a-f]{8}").all()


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


def test_without_the_vendor_the_forecast_follows_the_wind_forecast(bidder):
    table = bidder.predict(changed(morning(), "vendor", TOMORROW, lambda values: np.nan))
    by_the_wind = power_curve(SITE.loc[TOMORROW, "forecast_wind_speed"])
    assert np.corrcoef(table["forecast"], by_the_wind)[0, 1] > 0.9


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


def test_empty_rows_that_lie_in_the_future_do_not_move_the_time_of_issue(hourly, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: ISSUED.timestamp() + 300)
    table = hourly.predict(morning()[MEASURED][:"2022-04-20"], strict=True)
    assert set(table["issued"]) == {ISSUED}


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


def test_the_hours_that_the_models_were_fitted_to_are_marked(hourly):
    frame = SITE[MEASURED]
    table = hourly.predict(frame, issued=frame["2022-03-01":"2022-04-05"].index)
    fitted_day = pd.Timestamp(table["forecaster"][0][:8], tz="UTC")
    last_marked = table.loc[table["status"] == "in-sample", "time"].max()
    assert last_marked.floor("D") == fitted_day
    assert ((table["status"] == "in-sample") == (table["time"] <= last_marked)).all()


@pytest.mark.parametrize("hours_late", [2, 13, 20])
def test_late_measurements_do_not_move_the_delivery_day(bidder, hours_late):
    table = bidder.predict(morning(ISSUED - pd.Timedelta(hours=hours_late)))
    assert table["time"].tolist() == TOMORROW.tolist()


@pytest.mark.parametrize("hours_late", [24, 40, 72])
def test_an_old_file_that_fits_several_delivery_days_is_refused(bidder, hours_late):
    with pytest.raises(InputError, match="--issued"):
        bidder.predict(morning(ISSUED - pd.Timedelta(hours=hours_late)))


@pytest.mark.parametrize("hours_late", [0, 24, 72])
@pytest.mark.parametrize("minutes_after", [-30, 5, 600])
def test_for_a_recent_file_the_clock_decides(bidder, monkeypatch, hours_late, minutes_after):
    monkeypatch.setattr(time, "time", lambda: ISSUED.timestamp() + 60 * minutes_after)
    frame = morning(ISSUED - pd.Timedelta(hours=hours_late), forecast_until=SITE.index[-1])
    assert bidder.predict(frame)["time"].tolist() == TOMORROW.tolist()


@pytest.mark.parametrize("hours_off", [-8, 0, 8])
def test_stamps_without_a_zone_allow_for_a_machine_in_another_one(monkeypatch, hours_off):
    frame = SITE[MEASURED][:ISSUED].tz_localize(None)
    plan = prepared(frame, issue_at="09:00").panel.plan
    tables = read_new_data(plan, frame[:-30], None, {}, Findings(), needs_target=True)
    now = time.mktime(frame.index[-1].timetuple()) + 3600 * hours_off
    monkeypatch.setattr(time, "time", lambda: now)
    asked = request(plan, tables, None, Findings(), history=1, all_series=False)
    assert asked.assembled.panel.stamps(asked.cases.origins).tolist() == [frame.index[-1]]


def test_without_a_schedule_a_forecast_that_is_already_over_is_a_problem(hourly, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: ISSUED.timestamp() + 3 * 86400)
    with pytest.raises(InputError, match="all of this forecast is over"):
        hourly.predict(SITE[MEASURED][:ISSUED], strict=True)


@pytest.mark.parametrize(("minutes_after", "days_back"), [(0, 0), (1439, 0), (-1, 1)])
def test_now_is_the_latest_scheduled_issue(bidder, monkeypatch, minutes_after, days_back):
    monkeypatch.setattr(time, "time", lambda: ISSUED.timestamp() + 60 * minutes_after)
    table = bidder.predict(morning(ISSUED - pd.Timedelta("20D")), issued="now")
    assert set(table["issued"]) == {ISSUED - pd.Timedelta(days=days_back)}


def test_without_a_schedule_now_is_the_last_whole_step(hourly, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: ISSUED.timestamp() + 1800)
    assert set(hourly.predict(SITE[MEASURED], issued=["now"])["issued"]) == {ISSUED}


def test_the_explanation_adds_up_and_credits_an_input_that_is_missing_with_nothing(bidder):
    frame = morning().assign(wind_direction=np.nan)
    table = bidder.predict(frame, explain=True)
    parts = table.filter(regex="^(base|from .*)$")
    groups = ["recent power", "wind_speed", "wind_direction", "vendor", "forecast_wind_speed"]
    assert list(parts) == ["base", *(f"from {name}" for name in [*groups, "corrections"])]
    np.testing.assert_allclose(parts.sum(axis=1), bidder.predict(frame)["forecast"])
    assert not table["from wind_direction"].any()
    by_forecasts = table["from vendor"] + table["from forecast_wind_speed"]
    assert np.corrcoef(by_forecasts, table["forecast"])[0, 1] > 0.95


def test_a_linear_models_contributions_are_its_terms():
    frame = SITE[["forecast_wind_speed", "vendor"]].copy()
    frame["power"] = 100 * frame["forecast_wind_speed"] + 0.2 * frame["vendor"]
    options = {"known_ahead": list(frame)[:2], "past_target": False, "allow": ["leaks"]}
    data = prepared(frame, calendar=[], **options)
    panel = dataclasses.replace(
        data.panel, plan=data.panel.plan.model_copy(update={"power_curve": False})
    )
    ridge = LEARNERS["ridge"].fit(panel, data.split.train, {"lookback": 1, "penalty": 1e-6})
    blend = Blend(parts={"": Part("ridge", 1, ridge)}, goal=Goal(), target=ridge.target)
    cases = data.split.test
    centred = frame - frame[: data.split.train.last_row + 1].mean()
    terms = {"forecast_wind_speed": 100, "vendor": 0.2}
    terms = {name: weight * centred[name].to_numpy()[cases.rows] for name, weight in terms.items()}
    for name, found in contributions(blend, panel, cases)[1].items():
        np.testing.assert_allclose(found, terms[name], atol=2)
    sizes = [np.abs(term).mean() for term in terms.values()]
    shares = list(importances(blend, panel, cases).values())
    np.testing.assert_allclose(shares, np.divide(sizes, sum(sizes)), atol=0.02)


def test_late_measurements_are_imputed_so_that_they_still_agree():
    rng = np.random.default_rng(0)
    forecast = rng.normal(size=(400, 1))
    power = 3 * forecast[:, 0] + rng.normal(size=400)
    complete = np.column_stack([power, 2 * power + 1])
    late = complete.copy()
    late[390:, 0] = late[395:, 1] = np.nan
    imputed = imputed_measurements(late, forecast, rows=400, memory=0.0)
    np.testing.assert_allclose(imputed[:395], complete[:395], atol=0.05)
    np.testing.assert_allclose(imputed[395:, 0], 3 * forecast[395:, 0], atol=0.25)
    np.testing.assert_allclose(imputed[395:, 1], 2 * imputed[395:, 0] + 1)
    held = imputed_measurements(late[:, 1:], forecast[:, :0], rows=400, memory=1.0)
    np.testing.assert_allclose(held[395:, 0], complete[394, 1])


def test_a_forecaster_that_leaks_says_so():
    frame = SITE[MEASURED][:600]
    fit = fitted(frame, shuffle=True, **SMALL)
    assert json.loads((fit.folder / "forecaster.json").read_text())["leaks"] is True
    with pytest.warns(UserWarning, match="This forecaster leaks.*shuffled"):
        fit.forecaster.predict(frame)


@pytest.mark.parametrize("hours_late", [4, 6, 24])
def test_late_measurements_move_tomorrow_little_and_never_narrow_it(bidder, hours_late):
    on_time = bidder.predict(morning(), issued=ISSUED)
    late = bidder.predict(morning(ISSUED - pd.Timedelta(hours=hours_late)), issued=ISSUED)
    assert (late["forecast"] - on_time["forecast"]).abs().max() < 0.05 * RATED
    assert (late["upper"] - late["lower"]).sum() > (on_time["upper"] - on_time["lower"]).sum()


def test_a_vendor_that_is_missing_leaves_its_weight_to_our_models(bidder):
    blend = bidder._saved.blend
    assert blend.parts["rivals"].weight > 0.05
    ours = copy.copy(bidder)
    ours._saved = dataclasses.replace(bidder._saved, blend=blend.without("rivals"))
    assert sum(part.weight for part in ours._saved.blend.parts.values()) == pytest.approx(1)
    # Too short a history to follow drift, which would tell the two blends apart.
    frame = changed(morning(), "vendor", TOMORROW[12:], lambda values: np.nan)[-200:]
    whole, own = (forecaster.predict(frame)["forecast"] for forecaster in (bidder, ours))
    np.testing.assert_allclose(whole[12:], own[12:], rtol=1e-6)
    assert not np.allclose(whole[:12], own[:12], rtol=1e-3)


def test_a_missing_vendor_is_imputed_along_the_power_curve(bidder):
    saved = bidder._saved
    speeds = np.array([4.0, 8.0, 13.0])
    ahead = np.column_stack([speeds, np.full(3, np.nan)])
    imputed = saved.profile.regressions[0].imputed(saved.plan, ahead)[:, 1]
    nearby = [(SITE["forecast_wind_speed"] - speed).abs() < 0.4 for speed in speeds]
    expected = [SITE.loc[rows, "vendor"].mean() for rows in nearby]
    np.testing.assert_allclose(imputed, expected, atol=0.05 * RATED)


def test_curtailment_lowers_the_forecast_while_it_lasts_and_no_longer(bidder):
    def level(curtailed_until):
        frame = changed(
            morning(), "power", slice("2022-03-15", curtailed_until), lambda kw: 0.45 * kw
        )
        return bidder.predict(frame)["forecast"].mean()

    usual = bidder.predict(morning())["forecast"].mean()
    assert level("2022-04-20") < 0.85 * usual
    assert level("2022-04-15") == pytest.approx(usual, rel=0.05)


def test_a_plant_that_stands_still_in_good_wind_is_named(hourly):
    windy = SITE[MEASURED]["2022-04-11":]
    end = (windy["wind_speed"].rolling(5).min() > 9).idxmax()
    start = end - pd.Timedelta("4h")
    frame = changed(SITE[MEASURED][:end], "power", slice(start, end), lambda power: 0.0)
    with pytest.warns(UserWarning, match=f"stood still in good wind since {start:%Y-%m-%dT%H}"):
        hourly.predict(frame)


def test_a_replay_over_values_that_are_left_out_gives_each_mornings_own_forecast(bidder):
    wrong = slice("2022-04-14 03:00", "2022-04-14 04:00")
    frame = changed(morning(), "power", wrong, lambda power: 1.4 * RATED)
    mornings = pd.date_range(end=ISSUED, periods=9, freq="D")
    replayed = bidder.predict(frame, issued=mornings)
    alone = bidder.predict(frame, issued=ISSUED)
    np.testing.assert_allclose(numbers(replayed[-24:]), numbers(alone), rtol=1e-5)
