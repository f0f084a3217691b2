"""NetCDF and GRIB, as weather services lay them out."""

import gzip
import importlib.util
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import grids
from tests.support.grids import PLACES
from windtune import InputError, inspect
from windtune.io import read, read_fleet
from windtune.io.grids import assembly, process
from windtune.io.options import WeatherConfig

ISSUED = pd.date_range("2024-01-01", periods=3, freq="12h")
LEADS = [0, 6, 12, 18]
RUNS = grids.invented_runs(ISSUED, LEADS)
HOURS = pd.date_range("2024-01-01", periods=6, freq="h")
WRITERS = {
    "GRIB 1": lambda runs: grids.write_grib(runs, ".", edition=1),
    "GRIB 2": lambda runs: grids.write_grib(runs, "."),
    "classic": lambda runs: grids.write_netcdf(runs, ".", classic=True),
    "NetCDF 4": lambda runs: grids.write_netcdf(runs, "."),
}


@pytest.fixture(autouse=True)
def _in_this_process(request, monkeypatch):
    """Starting the child takes a second, so only the tests that are about it do."""
    if "child" not in request.node.name:
        monkeypatch.setattr(
            process.GridProcess,
            "samples",
            lambda _, asked: process.take_samples(asked, lambda: None),
        )


def fleet(path, **options):
    return read_fleet(path, WeatherConfig.parse(options), names=list(PLACES))


def north(path, **options):
    return read(path, WeatherConfig.parse({"coordinates": PLACES["north"], **options}))


def saved(data, name="data.nc", **options):
    data.to_netcdf(name, **options)
    return name


def assert_runs(table, place="north", name="u100"):
    assert pd.to_datetime(table.time, unit="s").tolist() == ISSUED.repeat(4).tolist()
    assert (table.lead / 3600).tolist() == LEADS * 3
    assert table.numbers[name].tolist() == RUNS.at(place, "u100").ravel().tolist()


@pytest.mark.parametrize("form", WRITERS)
def test_a_file_for_each_run_gives_the_tables_of_the_equal_csv(form):
    found = fleet(WRITERS[form](RUNS), coordinates=PLACES)
    equal = fleet(grids.write_csv(RUNS, "."), series_column="series")
    for place, table in found.items():
        assert_runs(table, place)
        assert table.numbers["v100"].tolist() == equal[place].numbers["v100 (m/s)"].tolist()
        assert (table.utc, table.units["u100"], table.warnings) == (True, "m/s", [])
    assert found["north"].plan.points == {"north": [55.0, -3.75], "south": [54.25, -3.0]}


@pytest.mark.parametrize("form", ["GRIB 2", "NetCDF 4"])
def test_members_give_their_mean_and_spread_without_the_missing_ones(form):
    runs = grids.invented_runs(ISSUED[:1], [6], members=3)
    runs.at("north", "u100")[0, :, 0] = [2, np.nan, 8]
    table = north(WRITERS[form](runs), columns=["u100"])
    assert {name: v.tolist() for name, v in table.numbers.items()} == {
        "u100": [5],
        "u100_spread": [3],
    }


def test_other_services_layouts_of_the_same_runs():
    data = grids.as_dataset(RUNS)[["u100"]]
    for place, issued in enumerate(ISSUED):
        run = data.isel(time=place, drop=True)
        by_valid_time = run.rename(step="time", u100="by_time").assign_coords(
            time=issued + pd.to_timedelta(LEADS, "h")
        )
        saved(by_valid_time.assign(forecast_reference_time=issued), f"a{place}.nc")
        east, up = np.meshgrid(grids.LONGITUDES - 360, grids.LATITUDES)
        projected = xr.Dataset(
            {"projected": (("time", "height", "y", "x"), run["u100"].values[:, None])},
            {"time": by_valid_time["time"], "height": [80], "reftime": issued},
        ).assign_coords(lat=(("y", "x"), up), lon=(("y", "x"), east))
        saved(projected, f"b{place}.nc")
    turned = data.rename(u100="turned").transpose("longitude", "step", "latitude", "time")
    saved(turned.assign_coords(step=pd.to_timedelta(LEADS, "h")), "c.nc")
    table = north("*.nc")
    for name in ("by_time", "projected", "turned"):
        assert_runs(table, name=name)


def test_axes_are_known_by_their_units_and_a_variable_without_a_place_is_mentioned():
    data = xr.Dataset(
        {"ws": (("time", "a", "b"), np.arange(24.0).reshape(6, 2, 2)), "count": ("time", range(6))},
        {
            "time": HOURS,
            "a": ("a", [54.0, 55.0], {"units": "degrees_north"}),
            "b": ("b", [-4.0, -3.0], {"units": "degrees_east"}),
        },
    )
    table = north(saved(data))
    assert (table.numbers["ws"].tolist(), table.lead) == ([2, 6, 10, 14, 18, 22], None)
    assert "'count'" in table.warnings[0]
    with pytest.raises(InputError, match="no variable with a time"):
        north(saved(data.drop_vars("time")))


def test_each_level_is_a_column():
    levels = {"typeOfLevel": "heightAboveGround", "step": 3}
    messages = [
        grids.grib_message(np.full((4, 5), height / 10), shortName="u", **levels, level=height)
        for height in (80, 120)
    ]
    Path("levels.gz").write_bytes(gzip.compress(b"".join(messages)))
    assert {n: v.tolist() for n, v in north("levels.gz").numbers.items()} == {
        "u_80m": [8],
        "u_120m": [12],
    }


def test_stations_are_series_and_unwritten_cells_are_missing():
    speed = np.arange(24.0).reshape(6, 2, 2)
    speed[1, 0, 0] = 9.969209968386869e36  # NetCDF's default for a cell that was never written
    data = xr.Dataset(
        {"ws": (("time", "station", "height"), speed)},
        {
            "time": HOURS,
            "station": ["07005", "07110"],
            "height": ("height", [10, 80], {"units": "m"}),
        },
    )
    columns = inspect(saved(data, encoding={"ws": {"_FillValue": None}}), series="7005")["columns"]
    assert (columns["ws_10m"]["count"], columns["ws_80m"]["mean"]) == (5, 11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "a grid of 20 points, from latitude 54.25 to 55 .* --coordinates"),
        ({"coordinates": "-3.77,54.98"}, "no values at latitude -3.77.* the latitude comes first"),
    ],
)
def test_a_grid_needs_a_place_on_it(options, message):
    with pytest.raises(InputError, match=message):
        inspect(WRITERS["GRIB 2"](RUNS), **options)


@pytest.mark.parametrize("form", ["GRIB 2", "classic"])
def test_a_download_that_broke_off_is_refused(form):
    pattern = WRITERS[form](RUNS)
    last = max(Path().glob(pattern))
    last.write_bytes(last.read_bytes()[:-40])
    with pytest.raises(InputError, match=f"{last.name}: .* damaged"):
        north(pattern)


def test_the_limit_on_values_counts_only_the_points_taken(monkeypatch):
    monkeypatch.setattr(assembly, "MAX_VALUES", 20)  # a run has 8 at the point, of 160
    with pytest.raises(InputError, match=r"run_2024010200\.nc: The limit is"):
        north(WRITERS["classic"](RUNS))


def test_the_child_reads_many_files_and_its_death_is_an_error(monkeypatch):
    samples, read_so_far = process.GridProcess.samples, []

    def dying(self, request):
        if len(read_so_far) == 2:
            self._pool.submit(os.abort)
        read_so_far.append(samples(self, request))
        return read_so_far[-1]

    monkeypatch.setattr(process.GridProcess, "samples", dying)
    with pytest.raises(InputError, match=r"run_2024010200\.grib: .* crashed or hung"):
        north(WRITERS["GRIB 2"](RUNS), columns=["u100"])
    assert read_so_far[1].rows["value"].tolist() == RUNS.at("north", "u100")[1, 0].tolist()


def test_a_missing_extra_is_named_before_the_child_starts(monkeypatch):
    Path("run").write_bytes(b"GRIB\0\0\0\2")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"GRIB file.*pip install 'windtune\[grids\]'"):
        inspect("run")


@pytest.mark.parametrize("axis", ["valid_datetime", "valid_time"])
def test_hours_ahead_may_be_an_axis_that_is_named_like_a_time(axis):
    wind = np.arange(12.0).reshape(3, 4)
    data = xr.Dataset({"ws": (("ref_datetime", axis), wind)}, {"ref_datetime": ISSUED, axis: LEADS})
    found = read(saved(data), WeatherConfig())
    assert (found.lead / 3600).tolist() == LEADS * 3
    assert found.numbers["ws"].tolist() == wind.ravel().tolist()


def test_a_long_axis_that_may_count_hours_ahead_is_refused_until_it_is_named():
    data = xr.Dataset({"ws": (("time", "n"), np.ones((3, 40)))}, {"time": ISSUED})
    with pytest.raises(InputError, match="'n' may count levels or hours ahead"):
        read(saved(data), WeatherConfig())
    assert len(read(saved(data.rename(n="level")), WeatherConfig()).numbers) == 40


def test_a_later_file_corrects_an_earlier_one_but_its_gaps_hide_nothing():
    for name, speeds in (("a.nc", [1.0, 2, 3]), ("b.nc", [5, np.nan, 6, 7])):
        place = {"time": HOURS[: len(speeds)], "latitude": 55.0, "longitude": -3.75}
        saved(xr.Dataset({"ws": ("time", speeds)}, place), name)
    assert north("?.nc").numbers["ws"].tolist() == [5, 2, 6, 7]
    assert north("?.nc", duplicates="first").numbers["ws"].tolist() == [1, 2, 3, 7]


@pytest.mark.parametrize("kind", ["an", "fc"])
def test_steps_that_never_overlap_may_be_a_reanalysis(kind):
    variable = ("time", "step"), np.arange(36.0).reshape(3, 12), {"GRIB_dataType": kind}
    data = xr.Dataset({"ws": variable}, {"time": ISSUED, "step": range(1, 13)})
    found = read(saved(data), WeatherConfig())
    assert "reanalysis" in " ".join(found.warnings)
    assert (found.lead is None) == found.plan.reanalysis == (kind == "an")
    assert found.numbers["ws"].tolist() == list(range(36))
