"""Takes samples from NetCDF, classic and 4, reading only the points that are asked for."""

import itertools
import math
from collections.abc import Hashable

import netCDF4
import numpy as np
import xarray as xr

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.grids.axes import Axes, axes_of, is_coordinate, is_level, level_names
from windtune.io.grids.points import check_size, nearest_points
from windtune.io.grids.samples import (
    LONE,
    MAX_POINTS,
    Collector,
    Field,
    SampleRequest,
    marks_a_reanalysis,
    plain_unit,
)
from windtune.io.table import check_width

_VERSIONS = "expver"  # ERA5's final and preliminary data, of which each time has one
_MANY_LEVELS = 10  # more than a wind forecast has heights
_Selection = tuple[list[str], dict[Hashable, int]]
"""The names of some series, and the indices that pick them."""


def collect(request: SampleRequest, collector: Collector) -> None:
    # SciPy notices a classic file that was cut short, where the C library would read zeros.
    engine = "scipy" if request.format == "NetCDF classic" else "netcdf4"
    if engine == "netcdf4":
        _check_dimensions(request.path)
    with xr.open_dataset(request.path, engine=engine, decode_timedelta=False, cache=False) as data:
        located: dict[tuple[Hashable, ...], list[_Selection] | None] = {}
        for name in map(str, data.data_vars):
            if is_coordinate(data, name) or not collector.wants(name):
                continue
            variable = data.variables[name]
            numeric = variable.dtype.kind in "iufb" and variable.size
            axes = axes_of(data, name, request) if numeric else None
            if axes is None or not variable.dims:
                if variable.dims and variable.dtype.kind in "iufb":
                    collector.found.left_out.add(name)
                continue
            if variable.dims not in located:
                located[variable.dims] = _selections(axes, request, collector)
            if located[variable.dims] is None:
                collector.found.left_out.add(name)
            for selection in located[variable.dims] or ():
                _add(data, name, axes, selection, collector)
    collector.found.has_times = bool(located or collector.found.unread)
    if located and all(selections is None for selections in located.values()):
        raise InputError("It gives no latitudes and longitudes. Leave out the coordinates.")


def _check_dimensions(path: str) -> None:
    """xarray loads each dimension's coordinates on opening, however many a file claims."""
    with netCDF4.Dataset(path) as file:
        for name, dimension in file.dimensions.items():
            if len(dimension) > MAX_POINTS:
                raise InputError(
                    f"Its dimension {name!r} has {len(dimension):,} steps, and the limit is "
                    f"{MAX_POINTS:,}. Cut out a part."
                )
        if file.groups and not file.variables:
            raise InputError(
                f"Its variables are in groups ({', '.join(file.groups)}), which are not read. Save "
                "one group as a file of its own."
            )


def _selections(
    axes: Axes, request: SampleRequest, collector: Collector
) -> list[_Selection] | None:
    """None if places are asked for, and the variable does not say where it is."""
    has_places = axes.latitude is not None and axes.longitude is not None
    if axes.stations is not None and not (request.places and has_places):
        return [(axes.stations.values.tolist(), {})]
    if axes.latitude is None or axes.longitude is None:
        return None if request.places else [([LONE], {})]
    # WRF repeats its coordinates at every time.
    latitude, longitude = (
        axis.isel(dict.fromkeys(set(axis.dims) & set(axes.valid.dims), 0))
        for axis in (axes.latitude, axes.longitude)
    )
    sizes = {**latitude.sizes, **longitude.sizes}
    check_size(math.prod(sizes.values()))
    north, east = (
        np.asarray(axis.to_base_variable().set_dims(sizes).values) for axis in (latitude, longitude)
    )
    found = nearest_points(north, east, request.places)
    collector.found.points |= {name: point for name, (_, point) in found.items()}
    return [([name], dict(zip(sizes, at, strict=True))) for name, (at, _) in found.items()]


def _add(
    data: xr.Dataset, name: str, axes: Axes, selection: _Selection, collector: Collector
) -> None:
    """Add a variable's values at one selection, as a field for each of its levels."""
    series, indices = selection
    variable = data.variables[name].isel(indices)
    collector.make_room(variable.size)
    coordinates = {
        key: getattr(axes, key).isel(indices, missing_dims="ignore")
        for key in ("issued", "valid", "member")
    }
    station_dims = () if axes.stations is None else axes.stations.dims
    first = [dim for dim in station_dims if dim not in indices]
    spanned = {_VERSIONS, *first}.union(*(axis.dims for axis in coordinates.values()))
    levels = [str(dim) for dim in variable.dims if dim not in spanned]
    if len(long := [dim for dim in levels if variable.sizes[dim] > 1]) > 1:
        raise InputError(
            f"{name} spreads over {' and '.join(long)}, for which the file gives no latitudes and "
            "longitudes. Add them, or cut out one point."
        )
    check_width(math.prod(variable.sizes[dim] for dim in levels))
    collector.found.unexplained |= {
        dim for dim in long if variable.sizes[dim] > _MANY_LEVELS and not is_level(dim)
    }
    keys = (variable.attrs.get(f"GRIB_{key}") for key in ("dataType", "marsClass"))  # of cfgrib
    if marks_a_reanalysis(*keys) and (coordinates["valid"] > coordinates["issued"]).any():
        collector.found.is_reanalysis = True
    rest = [dim for dim in variable.dims if dim not in levels and dim not in first]
    loaded = xr.Variable(variable.dims, _measured(variable)).transpose(*levels, *first, *rest)
    sizes = {dim: variable.sizes[dim] for dim in (*first, *rest)}
    spread = {
        key: axis.to_base_variable().set_dims(sizes).values for key, axis in coordinates.items()
    }
    fixed = [
        level_names(data, str(key))[0]
        for key, other in data[name].coords.items()
        if not other.dims and is_level(str(key))
    ]
    unit = plain_unit(str(variable.attrs.get("units", "")))
    for steps in itertools.product(*(enumerate(level_names(data, dim)) for dim in levels)):
        values = loaded.values[tuple(place for place, _ in steps)]
        level = "_".join([label for _, label in steps] or fixed)
        collector.add(Field(name, level, unit), series, values if first else values[None], **spread)


def _measured(variable: xr.Variable) -> Array:
    """The unpacked values, with two kinds of missing value that xarray leaves in blanked."""
    values = variable.values.astype(float)
    attrs = variable.attrs
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    packed = values
    if stored.kind in "iu":
        packed = np.round(
            (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        )
    # Cells that were never written hold the library's default, which bytes are too small to spare.
    if encoding.get("_FillValue") is None and stored.itemsize > 1:
        values[packed == stored.type(netCDF4.default_fillvals[stored.str[1:]])] = np.nan
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    for limit, beyond in zip(
        np.ravel(np.array(limits, object)), (np.less, np.greater), strict=False
    ):
        if isinstance(limit, int | float | np.number) and "_Unsigned" not in encoding:
            # The conventions give it in packed units, and NOAA's older files in unpacked ones.
            is_packed = isinstance(limit, int | np.integer)
            values[beyond(packed if is_packed else values, limit)] = np.nan
    return values
