"""Finds the point of a grid that stands for a place."""

import numpy as np

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.grids.samples import LONE, MAX_POINTS, Point

NEAR_KM = 30.0  # about a cell of the global models
_EARTH_KM = 6371.0
_BAND = 6.0  # degrees of latitude that are searched: over two cells of the coarsest reanalysis
_NEIGHBOURS = 4  # a point's neighbours on a grid, the farthest of which measures its cell


def check_size(points: int) -> None:
    if points > MAX_POINTS:
        raise InputError(
            f"Its grid has {points:,} points, and the limit is {MAX_POINTS:,}. Cut out a region."
        )


def nearest_points(
    latitudes: Array, longitudes: Array, places: dict[str, list[float]]
) -> dict[str, tuple[tuple[int, ...], Point]]:
    """For each place that the grid covers, the index of its nearest point, and that point.

    ``latitudes`` and ``longitudes`` have the grid's shape. Longitudes may run from 0 or from -180.
    Without ``places``, the grid must be a single point.
    """
    if not places:
        if latitudes.size != 1:
            raise InputError(
                f"It is a grid of {latitudes.size:,} points, from latitude "
                f"{np.nanmin(latitudes):g} to {np.nanmax(latitudes):g} and longitude "
                f"{np.nanmin(longitudes):g} to {np.nanmax(longitudes):g}. Choose one with "
                "--coordinates LATITUDE,LONGITUDE, or with coordinates in [data.weather]."
            )
        return {LONE: ((0,) * latitudes.ndim, _point(latitudes.item(), longitudes.item(), 0.0))}
    found = {}
    for name, (latitude, longitude) in places.items():
        band = np.flatnonzero((np.abs(latitudes - latitude) < _BAND) & np.isfinite(longitudes))
        if not len(band):
            continue
        north = latitudes.flat[band].astype(float)
        east = longitudes.flat[band].astype(float)
        distances = _km(north, east, latitude, longitude)
        best = int(np.argmin(distances))
        around = np.sort(_km(north, east, north[best], east[best]))[1 : _NEIGHBOURS + 1]
        if distances[best] <= (around[-1] if len(around) else NEAR_KM):
            index = tuple(map(int, np.unravel_index(band[best], latitudes.shape)))
            found[name] = index, _point(north[best], east[best], distances[best])
    return found


def _point(latitude: float, longitude: float, km: float) -> Point:
    return Point(round(latitude, 4), round((longitude + 180) % 360 - 180, 4), round(km, 1))


def _km(latitudes: Array, longitudes: Array, latitude: float, longitude: float) -> Array:
    """Distances along the surface, by the haversine formula."""
    ours = np.radians(latitude)
    theirs = np.radians(latitudes)
    across = np.sin(np.radians(longitudes - longitude) / 2) ** 2
    haversine = np.sin((theirs - ours) / 2) ** 2 + np.cos(ours) * np.cos(theirs) * across
    return 2 * _EARTH_KM * np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))
