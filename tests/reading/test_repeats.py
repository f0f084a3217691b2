"""Rows that share a stamp: exports that overlap, and weather runs of several ages."""

import numpy as np
import pandas as pd
import pytest

from tests.support.reading import lists, stamps
from windtune import InputError
from windtune.io import read, read_fleet
from windtune.io.options import Reading, WeatherConfig

HOURS = pd.date_range("2024-01-01", periods=48, freq="h")
POWER = np.arange(48) * 10.5
EXPORT = pd.DataFrame({"time": HOURS, "power": POWER, "vendor": POWER + 0.25})


def merged(frames, **options):
    found = read(pd.concat(frames), Reading(**options))
    return lists(found.without_duplicates(options.get("duplicates")))


@pytest.mark.parametrize(("rule", "revision"), [(None, 8), ("first", 0), ("mean", 4)])
def test_many_rows_may_come_twice_with_a_revised_forecast(rule, revision):
    found = merged([EXPORT, EXPORT.assign(vendor=POWER + 8.25)], duplicates=rule)
    assert found == {"power": POWER.tolist(), "vendor": (POWER + 0.25 + revision).tolist()}


@pytest.mark.parametrize("order", [1, -1])
def test_an_empty_cell_hides_no_value_of_another_export(order):
    assert merged([EXPORT.assign(power=np.nan), EXPORT][::order])["power"] == POWER.tolist()


def test_a_week_of_daily_exports_may_each_revise_the_forecast():
    exports = [EXPORT.assign(vendor=POWER + day + 0.25) for day in range(7)]
    assert merged(exports)["vendor"] == (POWER + 6.25).tolist()


def test_a_sum_takes_each_series_value_from_whichever_export_has_it():
    early = EXPORT.assign(turbine="a", power=np.nan)
    frames = [early, EXPORT.assign(turbine="a"), EXPORT.assign(turbine="b")]
    assert merged(frames, series="sum")["power"] == (2 * POWER).tolist()


def test_two_turbines_without_names_are_not_taken_for_one():
    frames = [EXPORT, EXPORT.assign(power=POWER + 0.1)]
    with pytest.raises(InputError, match=r'--series-column.*duplicates = "last"'):
        merged(frames)
    assert merged(frames, duplicates="last")["power"] == (POWER + 0.1).tolist()


def test_dates_that_lack_their_hours_are_not_taken_for_repeats():
    days = pd.date_range("2024-01-01", periods=20).repeat(24)
    frame = pd.DataFrame({"date": days, "price": days.day + 0.5, "reading": np.arange(480) / 7})
    with pytest.raises(InputError, match="Many rows share a timestamp"):
        read(frame, Reading())


def test_the_mean_of_directions_goes_round_the_compass():
    frames = [EXPORT.assign(wind_direction=degrees + 0.5) for degrees in (350, 20)]
    assert merged(frames, duplicates="mean")["wind_direction"] == pytest.approx([5.5] * 48)


AGES = pd.DataFrame(
    {
        "time": HOURS[:2],
        "ws (m/s)": [1.0, 2.0],
        "ws_previous_day1 (m/s)": [3.0, 4.0],
        "ws_previous_day2 (m/s)": [5.0, 6.0],
        "temperature": [7.0, 8.0],
    }
)


def test_open_meteos_previous_days_are_runs_that_were_issued_so_long_before():
    found = read(AGES, WeatherConfig())
    days = ["2023-12-30", "2023-12-31", "2024-01-01"]
    assert stamps(found) == [pd.Timestamp(f"{day} 0{hour}:00") for day in days for hour in (0, 1)]
    assert (found.lead / 3600).tolist() == [48, 48, 24, 24, 0, 0]
    assert lists(found) == {"ws (m/s)": [5, 6, 3, 4, 1, 2], "temperature": [None] * 4 + [7, 8]}
    assert found.plan.has_runs and found.units["ws (m/s)"] == "m/s"


def test_previous_days_of_several_sites_stay_apart():
    sites = pd.concat([AGES.assign(location_id=0), (AGES.assign(location_id=1))])
    fleet = read_fleet(sites, WeatherConfig(), names=["0", "1"])
    assert [lists(table)["ws (m/s)"] for table in fleet.values()] == [[5, 6, 3, 4, 1, 2]] * 2


def test_a_later_file_without_previous_days_must_say_when_it_was_issued():
    plan = read(AGES, WeatherConfig()).plan
    latest = AGES[["time", "ws (m/s)"]]
    with pytest.raises(InputError, match="a column named issued"):
        read(latest, WeatherConfig(), plan=plan)
    found = read(latest.assign(issued=pd.Timestamp("2023-12-31 18:00")), WeatherConfig(), plan=plan)
    assert (found.lead / 3600).tolist() == [6, 7]
