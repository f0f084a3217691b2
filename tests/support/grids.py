"""Invented weather runs on a small grid, written as GRIB, as NetCDF and as the equal CSV.

    runs = invented_runs(pd.date_range("2024-01-01", periods=60, freq="12h"))
    weather = {"path": write_grib(runs, folder), "coordinates": PLACES}
    equal = {"path": write_csv(runs, folder), "series_column": "series"}

Every value is a multiple of 1/64, which all three formats hold exactly.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

LATITUDES = np.array([55.0, 54.75, 54.5, 54.25])  # from the north, as the global models have it
LONGITUDES = np.array([356.0, 356.25, 356.5, 356.75, 357.0])
PLACES = {"north": [54.98, -3.77], "south": [54.3, -3.05]}
NEAREST = {"north": (0, 1), "south": (3, 4)}
"""The row and column of each place's nearest point."""
_PARAMETERS = {"u100": 228246, "v100": 228247}  # ECMWF's numbers
_PACKING = {"dtype": "int16", "scale_factor": 1 / 64, "add_offset": 4.0, "_FillValue": -32767}


@dataclass(frozen=True)
class Runs:
    """``fields`` has u100 and v100, each by run, member, lead, latitude and longitude."""

    issued: pd.DatetimeIndex
    leads: list[int]
    fields: dict[str, np.ndarray]

    @property
    def members(self):
        return self.fields["u100"].shape[1]

    def at(self, place, name):
        """A field at a place's nearest point, by run, member and lead."""
        return self.fields[name][(..., *NEAREST[place])]


def true_wind(times, row, column):
    """The eastward and northward wind that the runs try to forecast, at one point of the grid."""
    hours = np.asarray((times - pd.Timestamp("2024-01-01")) / pd.Timedelta("1h"))
    east = 6 + 4 * np.sin(hours / 7.3 + row) + 2 * np.sin(hours / 2.9 + column)
    return east, 3 * np.cos(hours / 11.1 + row - column)


def invented_runs(issued, leads=range(1, 25), *, members=1, seed=0):
    """`true_wind` with noise, for each time of issue and each lead in hours."""
    rng, leads = np.random.default_rng(seed), list(leads)
    valid = issued.to_numpy()[:, None] + np.array(leads, "m8[h]")
    shape = (len(issued), members, len(leads), len(LATITUDES), len(LONGITUDES))
    fields = {name: rng.normal(0, 0.5, shape) for name in _PARAMETERS}
    for point in np.ndindex(shape[-2:]):
        winds = true_wind(pd.DatetimeIndex(valid.ravel()), *point)
        for values, wind in zip(fields.values(), winds, strict=True):
            values[(..., *point)] += wind.reshape(len(issued), 1, len(leads))
    return Runs(issued, leads, {name: np.round(v * 64) / 64 for name, v in fields.items()})


def write_csv(runs, folder):
    """The first member at `PLACES`, in long form. Returns the path."""
    rows = pd.MultiIndex.from_product([runs.issued, runs.leads], names=["issued", "lead"])
    tables = {
        place: pd.DataFrame(
            {f"{name} (m/s)": runs.at(place, name)[:, 0].ravel() for name in runs.fields}, rows
        )
        for place in PLACES
    }
    path = Path(folder, "runs.csv")
    pd.concat(tables, names=["series"]).to_csv(path, date_format="%Y-%m-%dT%H:%MZ")
    return str(path)


def as_dataset(runs):
    """All runs in one xarray dataset, with the names that ECMWF's converters use."""
    import xarray as xr

    dims = ("time", "number", "step", "latitude", "longitude")
    data = xr.Dataset(
        {name: (dims, values, {"units": "m s**-1"}) for name, values in runs.fields.items()},
        {
            "time": ("time", runs.issued, {"standard_name": "forecast_reference_time"}),
            "number": np.arange(runs.members),
            "step": ("step", runs.leads, {"units": "hours"}),
            "latitude": LATITUDES,
            "longitude": LONGITUDES,
        },
    )
    return data if runs.members > 1 else data.isel(number=0, drop=True)


def write_netcdf(runs, folder, *, classic=False):
    """A file of packed values for each run. Returns the pattern of their paths."""
    data = as_dataset(runs)
    for place, issued in enumerate(runs.issued):
        data.isel(time=place).to_netcdf(
            Path(folder, f"run_{issued:%Y%m%d%H}.nc"),
            engine="scipy" if classic else "netcdf4",
            encoding=dict.fromkeys(runs.fields, _PACKING),
        )
    return str(Path(folder, "run_*.nc"))


def grib_message(values, *, edition=2, **keys):
    """One field on the grid, with NaN where it is missing. ``keys`` are those of ecCodes."""
    import eccodes

    grid = {
        "Ni": len(LONGITUDES),
        "Nj": len(LATITUDES),
        "latitudeOfFirstGridPointInDegrees": LATITUDES[0],
        "latitudeOfLastGridPointInDegrees": LATITUDES[-1],
        "longitudeOfFirstGridPointInDegrees": LONGITUDES[0],
        "longitudeOfLastGridPointInDegrees": LONGITUDES[-1],
        "iDirectionIncrementInDegrees": 0.25,
        "jDirectionIncrementInDegrees": 0.25,
        "bitsPerValue": 16,
        "bitmapPresent": int(np.isnan(values).any()),
    }
    message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
    try:
        for key, value in (grid | keys).items():
            eccodes.codes_set(message, key, value)
        eccodes.codes_set_values(message, np.nan_to_num(values, nan=9999).ravel())
        return eccodes.codes_get_message(message)
    finally:
        eccodes.codes_release(message)


def write_grib(runs, folder, *, edition=2):
    """A file for each run. Returns the pattern of their paths."""
    ensemble = {"productDefinitionTemplateNumber": 1} if runs.members > 1 and edition == 2 else {}
    for place, issued in enumerate(runs.issued):
        run = {"dataDate": int(f"{issued:%Y%m%d}"), "dataTime": int(f"{issued:%H%M}")}
        messages = [
            grib_message(
                values[place, member, step],
                edition=edition,
                **ensemble,
                **run,
                **({"number": member} if runs.members > 1 else {}),
                paramId=_PARAMETERS[name],
                step=runs.leads[step],
            )
            for member, step in np.ndindex(runs.members, len(runs.leads))
            for name, values in runs.fields.items()
        ]
        Path(folder, f"run_{issued:%Y%m%d%H}.grib").write_bytes(b"".join(messages))
    return str(Path(folder, "run_*.grib"))
