"""Every time that a user writes or reads is on one clock, whatever that clock does."""

import numpy as np
import pandas as pd
import pytest

from tests.support.series import prepared, turbine
from windtune import InputError
from windtune.data.findings import Findings
from windtune.data.loading import read_new_data
from windtune.data.splits import refit_interval
from windtune.io import read_fleet
from windtune.io.options import Reading

BERLIN = "Europe/Berlin"
NEXT_DAY = {"issue_at": ["10:00"], "delivery": "next-day", "horizon": 6}


def counting(start, rows, step="h", zone=None):
    """The power counts the rows, so that a mean shows which of them it is over."""
    time = pd.date_range(start, periods=rows, freq=step, tz=zone, name="time")
    return pd.DataFrame({"power": np.arange(rows, dtype=float)}, time)


def written(panel, rows):
    return panel.stamps(np.array(rows)).strftime("%F %R").tolist()


@pytest.mark.parametrize("own_zone", [False, True])
def test_the_dates_and_the_times_of_issue_are_local(own_zone):
    frame = counting("2023-01-01", 1000, zone="Asia/Tokyo" if own_zone else None)
    dates = {"start": "2023-01-03", "split": ["2023-01-20", "2023-01-28"], "end": "2023-02-05"}
    data = prepared(frame, issue_at="10:00", timezone=None if own_zone else "Asia/Tokyo", **dates)
    edges = ["2023-01-03 00:00", "2023-01-20 00:00", "2023-01-28 00:00", "2023-02-05 23:00"]
    assert written(data.panel, [0, *data.starts, -1]) == edges
    assert set(data.panel.stamps(data.split.test.origins).hour) == {10}


def test_stamps_with_one_offset_are_on_that_clock():
    counting("2023-01-01", 500, zone="Asia/Kolkata").to_csv("india.csv")
    data = prepared("india.csv", issue_at="10:00", start="2023-01-03")
    assert data.panel.stamps([0])[0].isoformat() == "2023-01-03T00:00:00+05:30"
    assert set(data.panel.stamps(data.split.test.origins).strftime("%R%z")) == {"10:00+0530"}


def test_issue_at_needs_the_zone_of_stamps_with_several_offsets():
    counting("2023-03-15", 500, zone=BERLIN).to_csv("berlin.csv")
    with pytest.raises(InputError, match="Set timezone"):
        prepared("berlin.csv", issue_at="10:00")
    assert not prepared("berlin.csv").warnings


@pytest.mark.parametrize("end", ["2023-01-20", "20230120", "2023-01-20T23:00"])
def test_an_end_date_keeps_its_whole_day(end):
    panel = prepared(counting("2023-01-01", 900), end=end).panel
    assert written(panel, [-1]) == ["2023-01-20 23:00"]


@pytest.mark.parametrize("text", ["1M", "1MS", "ME", "2m"])
def test_a_month_of_pandas_is_no_minute(text):
    with pytest.raises(InputError, match="1mo"):
        refit_interval(text)


def test_a_row_for_an_interval_is_known_at_its_end():
    frame = counting("2023-01-01", 500).reset_index()
    ends = (frame["time"] + pd.Timedelta("1h")).dt.strftime(" - %F %R")
    panel = prepared(frame.assign(time=frame["time"].dt.strftime("%F %R") + ends)).panel
    assert written(panel, [10]) == ["2023-01-01 10:00"] and panel.target[0, 10] == 10
    assert panel.plan.stamp(panel.issue_time[10]) == "2023-01-01T11:00:00"


@pytest.mark.parametrize(
    ("data_zone", "weather_zone", "key"), [(None, "UTC", "data"), (BERLIN, None, "data.weather")]
)
def test_two_clocks_are_not_paired_by_a_guess(data_zone, weather_zone, key):
    power = turbine(300)[["power"]].tz_localize(data_zone)
    weather = turbine(300)[["nwp"]].tz_localize(weather_zone)
    with pytest.raises(InputError, match=rf"Set timezone in \[{key}\]"):
        prepared(power, weather)


def test_later_weather_that_changes_its_clock_is_refused():
    power, weather = turbine(300)[["power"]], turbine(300)[["nwp"]]
    plan = prepared(power, weather).panel.plan
    with pytest.raises(InputError, match="cannot be paired"):
        read_new_data(plan, power, weather.tz_localize("UTC"), {}, Findings(), needs_target=True)


@pytest.mark.parametrize(("stamps", "mean"), [("start", 41.5), ("end", 38.5)])
@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_an_hour_is_the_mean_of_the_quarters_that_its_stamp_bounds(stamps, mean, zone):
    panel = prepared(counting("2023-01-01", 2000, "15min", zone), step="1h", stamps=stamps).panel
    assert written(panel, [10]) == ["2023-01-01 10:00"] and panel.target[0, 10] == mean


def test_a_local_day_of_25_hours_is_one_step():
    frame = counting("2023-10-01", 24 * 60 + 1, zone=BERLIN)
    panel = prepared(frame, step="1d", stamps="start").panel
    assert written(panel, [28, -1]) == ["2023-10-29 00:00", "2023-11-29 00:00"]
    assert panel.target[0, 28] == frame.loc["2023-10-29", "power"].mean()


def test_a_step_that_its_stamp_begins_is_not_known_until_it_ends():
    data = prepared(counting("2023-01-01", 900), stamps="start", issue_at="10:00")
    assert set(data.panel.stamps(data.split.test.origins).hour) == {9}


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        (BERLIN, "2023-10-29", 25),
        (BERLIN, "2023-03-26", 23),
        (BERLIN, "2023-06-01", 24),
        ("America/Santiago", "2023-09-03", 23),  # which has no midnight
    ],
)
def test_the_next_day_is_delivered_whole(zone, day, hours, stamps):
    frame = counting(pd.Timestamp(day) - pd.Timedelta(days=20), 900, zone=zone)
    panel = prepared(frame, stamps=stamps, **NEXT_DAY).panel
    cases = panel.at_issue_times(panel.complete_cases)
    (case,) = np.flatnonzero(panel.stamps(cases.origins + 20).strftime("%F") == day)
    times = panel.stamps(cases.rows[case][cases.mask[case]])
    assert len(times) == hours and set(times.strftime("%F")) == {day}


def test_those_who_count_out_a_day_are_warned():
    leads = {"issue_at": "10:00", "first_lead": 14, "horizon": 37}
    assert "next-day" in " ".join(prepared(turbine(), timezone=BERLIN, **leads).warnings)
    assert not prepared(turbine(), timezone="Asia/Tokyo", **leads).warnings
    with pytest.raises(InputError, match="delivery needs the time of issue"):
        prepared(turbine(), delivery="next-day")


@pytest.mark.parametrize(
    ("clock", "minutes"),
    [
        (["01:30", "02:00", "02:30"], [30, 60, 90]),
        (["02:00", "02:30", "03:00"], [120, 150, 180]),
        (["01:30", "02:30", "02:00", "03:00"], [30, 90, 120, 180]),
    ],
)
def test_a_repeated_hour_with_gaps_is_told_by_its_neighbours(clock, minutes):
    frame = pd.DataFrame({"time": [f"2023-10-29 {time}" for time in clock], "power": 1.5})
    (table,) = read_fleet(frame, Reading(timezone=BERLIN)).values()
    assert ((table.time - pd.Timestamp("2023-10-28 23:00").timestamp()) / 60).tolist() == minutes


def test_shuffled_rows_around_a_repeated_hour_are_left_out():
    frame = counting("2023-10-28", 72, zone=BERLIN).tz_localize(None).sample(frac=1, random_state=0)
    (table,) = read_fleet(frame, Reading(timezone=BERLIN)).values()
    assert len(set(table.time)) == 70 and "left out" in table.warnings[0]
