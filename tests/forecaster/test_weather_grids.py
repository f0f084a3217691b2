"""A fleet on weather runs as weather services publish them."""

import numpy as np
import pandas as pd
import pytest

from tests.support import grids
from tests.support.fitting import fitted
from tests.support.series import prepared

pytestmark = pytest.mark.xdist_group("fitting")
ISSUED = pd.date_range("2024-01-01", periods=30, freq="12h")
RUNS = grids.invented_runs(ISSUED, range(1, 17))


def power():
    time = pd.date_range(ISSUED[0], ISSUED[-1], freq="h")
    speeds = {name: np.hypot(*grids.true_wind(time, *at)) for name, at in grids.NEAREST.items()}
    return pd.DataFrame(speeds, time.tz_localize("UTC").rename("time")).clip(upper=11) ** 3


def forecasts(path, **options):
    """The test forecasts, and the saved forecaster's from the end of the data."""
    weather = {"delay": "0h", **options}
    fit = fitted(power(), path, target=list(grids.PLACES), horizon=4, weather_options=weather)
    # The forecaster's id depends on its reading plan, and so on the files' format.
    return fit.forecasts, fit.forecaster.predict(power(), path).drop(columns="forecaster")


def test_the_datas_coordinates_serve_the_weather(tmp_path):
    weather = {"path": grids.write_netcdf(RUNS, tmp_path), "delay": "0h"}
    data = prepared(
        power(), weather_options=weather, target="north", coordinates=grids.PLACES["north"]
    )
    np.testing.assert_array_equal(
        data.panel.known_ahead(0, np.array([12]), 3)[0, 0], RUNS.at("north", "u100")[1, 0, 2]
    )


def test_grib_and_netcdf_give_the_forecasts_of_the_equal_csv(tmp_path):
    expected = forecasts(grids.write_csv(RUNS, tmp_path), series_column="series")
    assert expected[0]["forecast"].corr(expected[0]["actual"]) > 0.9
    for write in (grids.write_grib, grids.write_netcdf):
        found = forecasts(write(RUNS, tmp_path), coordinates=grids.PLACES)
        for ours, theirs in zip(found, expected, strict=True):
            pd.testing.assert_frame_equal(ours, theirs)
