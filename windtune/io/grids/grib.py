"""Takes samples from GRIB, editions 1 and 2, one message at a time.

This calls ecCodes itself, and not through xarray's cfgrib. That opens only fields of one kind of
level at a time, scans the whole file again for each kind, and skips a message that was cut short.
"""

import datetime
from pathlib import Path
from typing import Any

import eccodes
import numpy as np

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.grids.points import check_size, nearest_points
from windtune.io.grids.samples import (
    Collector,
    Field,
    Point,
    SampleRequest,
    marks_a_reanalysis,
    plain_unit,
)

_MISSING = 1e37  # in place of ecCodes' 9999, which may be a reading
_LEVEL_UNITS = {"heightAboveGround": "m", "isobaricInhPa": "hPa"}

_Located = dict[str, tuple[int, Point]]
_known_grids: dict[tuple[str, str], _Located] = {}  # every run of a model has the same grid


def collect(request: SampleRequest, collector: Collector) -> None:
    eccodes.codes_grib_multi_support_on()  # NCEP packs both components of the wind in one message
    with Path(request.path).open("rb") as file:
        try:
            while (message := eccodes.codes_grib_new_from_file(file)) is not None:
                try:
                    _add(message, request, collector)
                finally:
                    eccodes.codes_release(message)
        finally:
            eccodes.codes_grib_multi_support_reset_file(file)


def _add(message: Any, request: SampleRequest, collector: Collector) -> None:
    field = _field(message)
    if not collector.wants(field.variable):
        return
    if _get(message, "gridType") == "sh":  # spherical harmonics, which have no points
        collector.found.left_out.add(field.variable)
        return
    size = _get(message, "numberOfDataPoints", int)
    check_size(max(size, eccodes.codes_get_size(message, "values")))
    key = _get(message, "md5GridSection"), repr(request.places)
    if key not in _known_grids:
        _known_grids[key] = _locate(message, request.places)
    located = _known_grids[key]
    if not located:
        return
    eccodes.codes_set(message, "missingValue", _MISSING)
    values = eccodes.codes_get_values(message)[[index for index, _ in located.values()]]
    collector.found.points |= {name: point for name, (_, point) in located.items()}
    issued = _moment(message, "data")
    valid = _moment(message, "validity")
    if valid > issued and marks_a_reanalysis(_get(message, "dataType"), _get(message, "marsClass")):
        collector.found.is_reanalysis = True
    collector.add(
        field,
        list(located),
        np.where(values == _MISSING, np.nan, values),
        issued=issued,
        valid=valid,
        member=_get(message, "number", int) or 0,
    )


def _get(message: Any, key: str, kind: type = str) -> Any:
    defined = eccodes.codes_is_defined(message, key)
    return eccodes.codes_get(message, key, kind) if defined else None


def _field(message: Any) -> Field:
    names = (_get(message, key) for key in ("cfVarName", "shortName"))
    variable = next((name for name in names if name not in (None, "unknown", "~")), None)
    if variable is None:  # of a centre's own tables
        keys = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
        variable = "_".join(["parameter", *filter(None, (_get(message, key) for key in keys))])
    kind = _get(message, "typeOfLevel")
    height = _get(message, "level", float) or 0
    if kind in _LEVEL_UNITS:
        level = f"{height:g}{_LEVEL_UNITS[kind]}"
    else:
        level = f"{kind}{height or ''}".removesuffix(".0")
    # A mean over the step, or an ensemble's own spread, has the name of the plain variable.
    if (statistic := _get(message, "stepType")) not in (None, "instant"):
        level += f"_{statistic}"
    for key in ("derivedForecast", "percentileValue"):
        if (number := _get(message, key, int)) is not None:
            level += f"_{key}{number}"
    return Field(variable, level, plain_unit(_get(message, "units") or ""))


def _moment(message: Any, which: str) -> float:
    date, time = (_get(message, f"{which}{part}", int) for part in ("Date", "Time"))
    moment = datetime.datetime.strptime(f"{date:08}{time:04}Z", "%Y%m%d%H%M%z")
    return moment.timestamp()


def _locate(message: Any, places: dict[str, list[float]]) -> _Located:
    if not eccodes.codes_is_defined(message, "latitudes"):
        raise InputError(
            f"Its grid ({_get(message, 'gridType')}) has no latitudes and longitudes. Get the "
            "forecast on a regular grid."
        )
    latitudes = eccodes.codes_get_array(message, "latitudes")
    longitudes = eccodes.codes_get_array(message, "longitudes")
    if _get(message, "alternativeRowScanning", int):
        latitudes, longitudes = _in_alternating_row_order(
            latitudes, longitudes, _get(message, "Ni", int)
        )
    found = nearest_points(latitudes, longitudes, places)
    return {name: (index[0], point) for name, (index, point) in found.items()}


def _in_alternating_row_order(
    latitudes: Array, longitudes: Array, width: int
) -> tuple[Array, Array]:
    """The coordinates in the order of values whose every other row is stored backwards."""
    order = np.arange(len(latitudes)).reshape(-1, width)
    heading = np.sin(np.radians(longitudes[order[:2, 1]] - longitudes[order[:2, 0]]))
    if heading[0] * heading[-1] > 0:  # ecCodes has not turned them
        order[1::2] = order[1::2, ::-1].copy()
    return latitudes[order.ravel()], longitudes[order.ravel()]
