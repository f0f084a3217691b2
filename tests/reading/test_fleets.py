"""Many series from one source."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from windtune import InputError, inspect
from windtune.io import read, read_fleet
from windtune.io.options import Reading, WeatherConfig

ALL = Reading(series="all")


def series(level, start="2023-01-01", **columns):
    time = pd.date_range(start, periods=48, freq="h")
    return pd.DataFrame({"time": time, **columns, "power": level + np.arange(48) / 100})


def runs(level, **columns):
    issued = np.repeat(pd.date_range("2023-01-01", periods=4, freq="12h"), 24)
    lead = np.tile(np.arange(1, 25), 4)
    return pd.DataFrame({"issued": issued, "lead": lead, **columns, "ws": level + lead / 100})


def saved(frames):
    for name, frame in frames.items():
        Path(name).parent.mkdir(exist_ok=True)
        frame.to_csv(name, index=False)
    return list(frames)


def levels(fleet, column="power"):
    return [(name, int(table.numbers[column][0]), len(table.time)) for name, table in fleet.items()]


def test_a_long_form_file_in_natural_order_and_without_its_naming_column():
    frame = pd.concat([series(10, unit="T10"), series(2, unit="T2")[5:]])
    for source in (frame, saved({"a.csv": frame})):
        fleet = read_fleet(source, ALL)
        assert levels(fleet) == [("T2", 2, 43), ("T10", 10, 48)]
        assert list(fleet["T2"].columns) == ["power"]
        assert fleet["T2"].plan.series_column == "unit"


def test_a_column_names_series_that_never_overlap():
    frame = pd.concat([series(1, farm="a"), series(2, "2024-01-01", farm="b")])
    assert levels(read_fleet(frame, ALL)) == [("a", 1, 48), ("b", 2, 48)]


def test_files_are_named_by_their_id_column_or_else_by_their_stem():
    with_ids = saved({f"z{n}.csv": series(n, ZONEID=n) for n in (10, 2)})
    assert levels(read_fleet(with_ids, ALL)) == [("2", 2, 48), ("10", 10, 48)]
    assert levels(read_fleet("z2.csv", ALL)) == [("2", 2, 48)]
    saved({"north.csv": series(1, height=80), "south.csv": series(2, height=100)})
    fleet = read_fleet("*th.csv", ALL)
    assert levels(fleet) == [("north", 1, 48), ("south", 2, 48)]
    assert list(read_fleet("south.csv", ALL, plan=fleet["north"].plan)) == ["south"]


@pytest.mark.parametrize("pattern", ["{name}_{year}.csv", "{name}/{year}.csv"])
def test_each_series_may_have_several_files(pattern):
    files = {
        pattern.format(name=name, year=year): series(level, f"{year}-01-01")
        for level, name in enumerate("ab")
        for year in (2022, 2023)
    }
    assert levels(read_fleet(saved(files), ALL)) == [("a", 0, 96), ("b", 1, 96)]


def test_files_that_continue_one_another_are_one_series():
    whole = series(1)
    files = saved({"a.csv": whole[:30], "b.csv": whole[25:]})
    assert levels(read_fleet(files, ALL)) == [("", 1, 53)]
    files = saved({f"run{n}.csv": run for n, (_, run) in enumerate(runs(1).groupby("issued"))})
    assert levels(read_fleet(files, WeatherConfig(), names=["a"]), "ws") == [("", 1, 96)]


def test_a_list_chooses_and_a_name_keeps_its_zeros():
    frame = pd.concat([series(n, sta=name) for n, name in enumerate(["07005", "07110", "99"])])
    saved({"a.csv": frame})
    chosen = read_fleet("a.csv", Reading(series=["7005", "99"]))
    assert levels(chosen) == [("99", 2, 48), ("07005", 0, 48)]
    assert read("a.csv", Reading(series="07110")).numbers["power"][0] == 1
    with pytest.raises(InputError, match="Unknown series '7006'"):
        read_fleet("a.csv", Reading(series=["7006"]))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["a", "b"], ["A", "B"]),
        (["1", "2"], ["01", "02"]),
        (["wp1", "wp2"], ["forecasts_2012_farm1", "forecasts_2012_farm2"]),
        (["north", "south"], ["weather_north", "weather_south"]),
    ],
)
def test_weather_finds_its_series(ours, theirs):
    long_form = pd.concat([runs(n, farm=name) for n, name in enumerate(theirs)])
    files = saved({f"{name}.csv": runs(n) for n, name in enumerate(theirs)})
    for source in (long_form, files):
        fleet = read_fleet(source, WeatherConfig(), names=[*ours, "elsewhere"])
        assert levels(fleet, "ws") == [(ours[0], 0, 96), (ours[1], 1, 96)]
        assert fleet[ours[0]].lead[0] == 3600


def test_weather_is_not_given_to_a_series_that_only_shares_a_number():
    frame = pd.concat([runs(1, farm="north1"), runs(2, farm="north2")])
    assert list(read_fleet(frame, WeatherConfig(), names=["north1", "south2"])) == ["north1"]


def test_weather_of_one_station_is_shared():
    assert list(read_fleet(runs(1, station=1), WeatherConfig(), names=["1", "2"])) == [""]


def test_runs_for_several_sites_are_not_read_as_one():
    with pytest.raises(InputError, match="2 series, told apart by 'farm'"):
        read(pd.concat([runs(1, farm="a"), runs(2, farm="b")]), WeatherConfig())


def test_inspect_summarises_a_fleet():
    found = inspect(pd.concat([series(1, farm="a"), series(3, farm="b").drop(7)]), series="all")
    assert (found["rows"], found["gaps"], found["series"]["b"]["rows"]) == (95, 1, 47)
    assert found["columns"]["power"]["max"] == pytest.approx(3.47)
    assert found["warnings"][0].startswith("Series b: Gaps: 1.")
