"""A fleet on a local clock, with two weather sources: odd series, late inputs, totals and paths."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import windtune
from tests.support.fitting import fitted
from tests.support.series import fleet, prepared
from windtune import InputError

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.xdist_group("desk"),
]

POWER, RUNS = fleet(days=50, leads=54)
POWER = POWER.drop(columns="wind_speed")
_NOISE = np.random.default_rng(1).normal(0, 1.2, (len(RUNS), 2))
SECOND = RUNS.assign(u100=RUNS["u100"] + _NOISE[:, 0], v100=RUNS["v100"] + _NOISE[:, 1])
WEATHER = {"fine": RUNS, "coarse": SECOND[SECOND["lead"] % 3 == 0]}
NOW = pd.Timestamp("2024-02-15 10:00")
KNOWN = POWER[POWER["time"] <= NOW]
RUNS_BY_NOW = {name: runs[runs["issued"] <= NOW] for name, runs in WEATHER.items()}
LEVELS = ["q0.1", "q0.5", "q0.9"]


@pytest.fixture(scope="module")
def desk():
    """A day-ahead forecaster for the farms a, b and c, and their total."""
    return fitted(
        POWER,
        WEATHER,
        weather_options=[{"name": "fine", "delay": "4h"}, {"name": "coarse", "delay": "7h"}],
        series="all",
        issue_at="10:00",
        delivery="next-day",
        capacity={"a": 1000, "b": 2500, "c": 400},
        training={"epochs": 2, "metric": "mae"},
        forecaster={
            "quantiles": np.arange(0.1, 1, 0.4),
            "total": True,
            "baselines": [],
            "blend": False,
        },
    )


@pytest.fixture(scope="module")
def park():
    """Hours ahead for the turbines 08, 09 and 10, beside one that began after training."""
    young = POWER[POWER["farm"] == "a"][-100:].assign(farm="11", power=lambda f: 3 * f["power"])
    frame = pd.concat([POWER.replace({"a": "08", "b": "09", "c": "10"}), young])
    frame = frame.assign(
        size=frame["farm"].map({"08": 1e3, "09": 2500, "10": 400, "11": 3e3}), on=1.0
    )
    options = {"series": "all", "timezone": "UTC", "available": "on", "capacity": "size"}
    fit = fitted(
        frame, training={"epochs": 1}, forecaster={"baselines": [], "blend": False}, **options
    )
    return fit, functools.cache(lambda: fit.forecaster)(), frame


def said_by(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments, **options), " ".join(str(warning.message) for warning in caught)


def width(table):
    return (table["upper"] - table["lower"]).mean()


CHANGES = [
    ("Europe/Berlin", "2023-10-29 01:00"),
    ("Europe/Berlin", "2024-03-31 01:00"),
    ("Europe/Dublin", "2023-10-29 01:00"),
    ("America/New_York", "2023-11-05 06:00"),
    ("America/Santiago", "2024-04-07 03:00"),
    ("America/Havana", "2023-11-05 05:00"),
    ("Australia/Adelaide", "2024-04-06 16:00"),
    ("Australia/Lord_Howe", "2024-04-06 15:00"),
]
ORDERS = {
    "by time": lambda rows: rows.sort_values("utc", kind="stable"),
    "by name": lambda rows: rows,
    "as written, then name": lambda rows: rows.sort_values(["time", "farm"], kind="stable"),
    "newest first": lambda rows: rows.sort_values("utc", kind="stable")[::-1],
    "names in any order": lambda rows: rows.sample(frac=1, random_state=0).sort_values("utc"),
    "shuffled, with offsets": lambda rows: rows.assign(time=rows["aware"]).sample(
        frac=1, random_state=0
    ),
}


@given(st.sampled_from(CHANGES), st.sampled_from(list(ORDERS)), st.integers(-1, 3))
def test_any_clock_and_order_give_the_forecasts_of_utc(park, change, order, hours_after):
    _, forecaster, frame = park
    zone, moment = change
    rows = frame[(frame["farm"] != "11") & (frame["time"] > NOW - pd.Timedelta("40h"))]
    rows = rows[rows["time"] <= NOW]
    end = pd.Timestamp(moment, tz="UTC") + pd.Timedelta(hours=hours_after)
    rows = rows.assign(utc=end + (rows["time"] - NOW))
    expected = forecaster.predict(rows.assign(time=rows["utc"]).drop(columns="utc"))
    aware = rows["utc"].dt.tz_convert(zone)
    local = ORDERS[order](rows.assign(time=aware.dt.tz_localize(None), aware=aware))
    found = forecaster.predict(local.drop(columns=["utc", "aware"]), timezone=zone)
    pd.testing.assert_frame_equal(found, expected)


ODDITIES = {
    "sparse": lambda rows: rows.iloc[[3, 9, 30, 31, 55]],
    "one row": lambda rows: rows[-1:],
    "a day old": lambda rows: rows[-24:],
    "ended": lambda rows: rows[:30],
    "three-hourly": lambda rows: rows[::3],
    "empty": lambda rows: rows.assign(power=np.nan),
    "in watts": lambda rows: rows.assign(power=1000 * rows["power"] + 1e5),
    "in percent": lambda rows: rows.assign(on=80),
    "twice": lambda rows: pd.concat([rows, rows.assign(power=1.0)]),
    "half past": lambda rows: rows.assign(time=rows["time"] + pd.Timedelta("30min")),
    "two days on": lambda rows: rows.assign(time=rows["time"] + pd.Timedelta("2D")),
    "a stray stamp": lambda rows: pd.concat([rows, rows[:1].assign(time=pd.Timestamp("2031"))]),
}


@settings(max_examples=36)
@given(st.sampled_from(list(ODDITIES)), st.sampled_from(["09", "11", "unheard of"]))
def test_an_odd_series_never_takes_a_forecast_from_the_others(park, oddity, name):
    _, forecaster, frame = park
    rows = frame[frame["time"].between(NOW - pd.Timedelta("60h"), NOW)]
    others, odd = rows[rows["farm"].isin(["08", "10"])], rows[rows["farm"] == "09"]
    keys, expected = ["series", "issued", "time"], forecaster.predict(others)
    both = pd.concat([others, ODDITIES[oddity](odd).assign(farm=name)])
    found = expected[keys].merge(forecaster.predict(both), how="left")
    assert found["forecast"].notna().all()
    if name != "09":  # which the others may see as a neighbour
        np.testing.assert_allclose(found["forecast"], expected["forecast"], rtol=1e-5)


def test_a_series_that_began_after_training_is_served_like_a_similar_one(park):
    fit, forecaster, frame = park
    assert "'11'" in " ".join(fit.data.warnings) and fit.data.panel.names == ["08", "09", "10"]
    table, said = said_by(forecaster.predict, frame.astype({"farm": int}))
    assert "forecast like '08' at 3 times" in said
    young, host = (table.loc[table["series"] == name, "forecast"] for name in ("11", "08"))
    np.testing.assert_allclose(young, 3 * host, rtol=0.05)


def test_a_series_that_training_never_saw_is_served_like_a_similar_one(park):
    _, forecaster, frame = park
    new = frame[frame["farm"] == "10"].assign(farm="12", power=lambda f: f["power"] / 2, size=200)
    table = forecaster.predict(pd.concat([frame, new]), strict=True).set_index("series")
    np.testing.assert_allclose(
        table.loc["12", "forecast"], table.loc["10", "forecast"] / 2, rtol=0.05
    )
    assert (set(table.loc["12", "status"]), set(table.loc["10", "status"])) == (
        {"degraded"},
        {"ok"},
    )


@pytest.mark.parametrize("oddity", ["sparse", "one row", "empty", "twice", "a stray stamp"])
def test_an_odd_series_does_not_stop_the_preparation(oddity):
    odd = ODDITIES[oddity](POWER[POWER["farm"] == "b"])
    data = prepared(pd.concat([POWER[POWER["farm"] != "b"], odd]), series="all")
    assert {"a", "c"} <= set(data.panel.names) and "'b'" in " ".join(data.warnings)
    assert len(data.panel.time) == 50 * 24


def test_a_series_at_half_past_keeps_its_times(park):
    _, forecaster, frame = park
    late = frame["time"] + (frame["farm"] == "09").astype(int) * pd.Timedelta("30min")
    table, said = said_by(forecaster.predict, frame.assign(time=late))
    assert "'09'" in said and ((table["time"].dt.minute == 30) == (table["series"] == "09")).all()


def test_a_running_outage_goes_on_and_a_plant_may_grow(park):
    _, forecaster, frame = park
    frame = frame[frame["farm"] != "11"]
    lately, usual = frame["time"] > "2024-02-18", forecaster.predict(frame)
    for column, factor in (("on", 0.4), ("size", 1.5)):
        changed = frame.copy()
        changed.loc[lately, ["power", column]] *= factor
        table, said = said_by(forecaster.predict, changed)
        np.testing.assert_allclose(table["forecast"], factor * usual["forecast"], rtol=1e-4)
        assert ("on is 0.4" in said) == (column == "on")
    grown = frame.assign(power=frame["power"].mask(lately, 1.4 * frame["power"].max() / 2.5))
    assert "If the plant has grown" in said_by(forecaster.predict, grown)[1]


def test_an_update_says_what_it_loses_and_keeps_a_young_series(park):
    fit, _, frame = park
    with pytest.raises(InputError, match="has a history of 6 d"):
        windtune.update(fit.folder, frame[frame["time"] > "2024-02-14"], out="short", strict=True)
    with pytest.raises(InputError, match="older file"):
        windtune.update(fit.folder, frame[frame["time"] < "2024-02-05"], overwrite=True)
    frame = frame[(frame["farm"] != "11") | (frame["time"] >= "2024-02-19")]
    updated = windtune.update(fit.folder, frame, out="updated")
    assert updated["series"] == ["08", "09", "10"] and "'11'" in updated["notes"][0]
    assert "11" in set(windtune.predict("updated", frame)["series"])


@pytest.mark.parametrize("hours", [-1, 0, 2])
def test_the_delivery_day_is_that_of_the_scheduled_issue(desk, hours):
    rows = POWER[POWER["time"] <= NOW + pd.Timedelta(hours=hours)]
    table = desk.forecaster.predict(rows, RUNS_BY_NOW)
    assert set(table["issued"]) == {NOW} and len(table) == 4 * 24
    assert set(table["time"]) == set(pd.date_range("2024-02-16", periods=24, freq="h"))


def test_weather_runs_keep_the_delivery_day_when_the_measurements_are_late(desk):
    def without_the_last(hours):
        return POWER[POWER["time"] <= NOW - pd.Timedelta(hours=hours)]

    assert set(desk.forecaster.predict(without_the_last(15), RUNS_BY_NOW)["issued"]) == {NOW}
    with pytest.raises(InputError, match="--issued"):
        desk.forecaster.predict(without_the_last(72), RUNS_BY_NOW)


def test_the_forecast_is_the_backtests_and_its_median(desk):
    table, backtest = desk.forecaster.predict(KNOWN, RUNS_BY_NOW), desk.forecasts
    backtest = backtest[backtest["issued"] == NOW].drop(columns="actual").reset_index(drop=True)
    pd.testing.assert_frame_equal(table[list(backtest)], backtest, atol=0.05)
    farms = table[table["series"] != "total"]
    assert list(table)[-5:] == [*LEVELS, "status", "forecaster"]
    np.testing.assert_allclose(farms["forecast"], farms["q0.5"], atol=1e-3)


def test_the_total_is_the_sum_and_no_wider_than_summed_quantiles(desk):
    table = desk.forecasts.set_index(["issued", "time"])
    total = table[table["series"] == "total"]
    summed = table[table["series"] != "total"].groupby(["issued", "time"]).sum()
    np.testing.assert_allclose(total[["forecast", "actual"]], summed[["forecast", "actual"]])
    assert width(total) <= width(summed)
    rmse = np.sqrt(np.mean((total["forecast"] - total["actual"]) ** 2))
    assert desk.evaluation.test_by_series["total"]["forecaster"]["rmse"] == pytest.approx(rmse)


def test_scenarios_keep_the_quantiles_add_up_and_repeat(desk):
    ask = functools.partial(desk.forecaster.predict, KNOWN, RUNS_BY_NOW, scenarios=50)
    table = ask(quantiles=[0.01, 0.37])
    paths = table.filter(regex=r"^s\d+$").to_numpy().reshape(4, 24, 50)
    np.testing.assert_allclose(paths[:3].sum(axis=0), paths[3])
    np.testing.assert_allclose(np.sort(paths[:3])[..., 18].ravel(), table["q0.37"][:72])
    assert np.mean([np.corrcoef(paths[0, n], paths[1, n])[0, 1] for n in range(24)]) > 0.2
    pd.testing.assert_frame_equal(table, ask(quantiles="0.37,0.01"))


def test_the_explanation_has_each_source_and_adds_up_to_the_total_too(desk):
    table = desk.forecaster.predict(KNOWN, RUNS_BY_NOW, explain=True)
    parts = table.filter(regex="^(base|from .*)$")
    assert {"from weather fine", "from weather coarse", "from recent power"} < set(parts)
    np.testing.assert_allclose(parts.sum(axis=1), table["forecast"], atol=1e-6)
    # All that is corrected is drift, which is one factor for each farm.
    corrected = (table["from corrections"] / table["forecast"])[table["series"] == "b"]
    assert np.percentile(corrected, 75) - np.percentile(corrected, 25) < 1e-4


def test_quantiles_need_a_forecaster_that_has_them(park):
    with pytest.raises(InputError, match="has no quantiles"):
        park[1].predict(park[2], quantiles=[0.5])


def test_a_source_that_is_gone_is_named_and_widens_the_intervals(desk):
    usual = desk.forecaster.predict(KNOWN, RUNS_BY_NOW)
    table, said = said_by(desk.forecaster.predict, KNOWN, RUNS_BY_NOW | {"fine": "lost"})
    assert "weather fine cannot be used" in said and table["forecast"].notna().all()
    assert width(table) > width(usual) and set(table["status"]) == {"degraded"}
    assert set(desk.evaluation.without_source) == {"", "fine", "coarse"}
    with pytest.raises(InputError, match="weather coarse is not given"):
        desk.forecaster.predict(KNOWN, {"fine": RUNS_BY_NOW["fine"]}, strict=True)


def test_weather_runs_that_have_gone_flat_give_way_to_the_run_before(desk):
    runs = RUNS_BY_NOW["fine"].copy()
    runs.loc[runs["issued"] == NOW.floor("D"), ["u100", "v100"]] = [6.0, 7.0]
    table, said = said_by(desk.forecaster.predict, KNOWN, RUNS_BY_NOW | {"fine": runs})
    assert "fine u100 is left out" in said
    before = runs[(runs["issued"] == NOW.floor("D") - pd.Timedelta("12h")) & (runs["lead"] > 12)]
    again = before.assign(issued=NOW.floor("D"), lead=before["lead"] - 12)
    repeated = pd.concat([runs[runs["issued"] < NOW.floor("D")], again])
    expected = desk.forecaster.predict(KNOWN, RUNS_BY_NOW | {"fine": repeated})
    morning = table["time"].dt.hour < 12  # the earlier run does not reach the evening
    np.testing.assert_allclose(table["forecast"][morning], expected["forecast"][morning], rtol=5e-3)


def test_with_nothing_left_the_forecast_is_climatology(desk):
    table, said = said_by(desk.forecaster.predict, KNOWN[KNOWN["time"] < "2024-02-10"], issued=NOW)
    learned = POWER.loc[(POWER["farm"] == "b") & (POWER["time"] < "2024-02-10"), "power"]
    assert "climatology" in said and "last value is 5.5 d old" in said
    assert set(table["status"]) == {"fallback"}
    for column in LEVELS:
        expected = learned.quantile(float(column[1:]))
        np.testing.assert_allclose(table.loc[table["series"] == "b", column], expected, atol=100)


def test_the_newest_run_alone_draws_a_warning(desk):
    newest = RUNS[RUNS["issued"] == NOW.floor("D")]
    with pytest.raises(InputError, match="weather fine has no run before that of 2024-02-15"):
        desk.forecaster.predict(KNOWN, WEATHER | {"fine": newest}, issued=NOW, strict=True)
