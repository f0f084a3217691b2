"""Tells what a NetCDF file's coordinates are, by the CF conventions or else by their names."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import HOURS_AHEAD, MAX_HOURS_AHEAD, is_identifier, words
from windtune.io.grids.samples import SampleRequest

_ISSUED = re.compile(
    r"\b(ref|reftime|reference|init\w*|issue\w*|run|runtime|analysis|base|cycle)\b"
)
_LEAD = re.compile(
    r"steps?|lead( ?times?| hours?)?|forecast (period|hours?|step)|fhr|fxx|horizon"
    r"|prediction timedelta"
)
_UNIT_OF_TIME = re.compile(r"h|hours?|minutes?|seconds?|days?")
_MEMBER = re.compile(r"number|realization|(ens(emble)? )?members?( \d+)?|ens(emble)?( \d+)?")
_LATITUDE = re.compile(r"lat|latitude|xlat( [uvm])?|nav lat|lat \d+|degrees? n(orth)?")
_LONGITUDE = re.compile(r"lon|long|longitude|xlong( [uvm])?|nav lon|lon \d+|degrees? e(ast)?")
_LEVEL = re.compile(r"height|lev|pressure|isobaric|altitude|depth|hybrid|^z$")
_LEVEL_UNITS = {"millibars": "hPa", "mbar": "hPa", "meters": "m", "metres": "m", "1": ""}


@dataclass(frozen=True)
class Axes:
    """The coordinates of one variable. Times are in seconds since 1970."""

    valid: xr.Variable
    issued: xr.Variable
    member: xr.Variable
    latitude: xr.Variable | None
    longitude: xr.Variable | None
    stations: xr.Variable | None
    """The names along a dimension of stations or turbines."""


def is_coordinate(dataset: xr.Dataset, name: str) -> bool:
    """Whether a variable says where or when, though the file may not mark it so."""
    variable = dataset.variables[name]
    bounds = {v.attrs.get("bounds") or v.encoding.get("bounds") for v in dataset.variables.values()}
    named = any(_is(name, variable, *role) for role in _ROLES.values())
    return name in dataset.coords or name in bounds or named or _is_time(name, variable)


_ROLES = {
    "lead": ("forecast_period", _LEAD),
    "member": ("realization", _MEMBER),
    "latitude": ("latitude", _LATITUDE),
    "longitude": ("longitude", _LONGITUDE),
}


def _is(name: str, variable: xr.Variable, standard_name: str, pattern: re.Pattern[str]) -> bool:
    named = variable.attrs.get("standard_name") == standard_name or pattern.fullmatch(words(name))
    if standard_name in ("latitude", "longitude") and not named and variable.dims == (name,):
        named = pattern.fullmatch(words(str(variable.attrs.get("units", ""))))
    return bool(named) and variable.dtype.kind != "M"


def _is_time(name: str, variable: xr.Variable) -> bool:
    in_words = variable.dtype.kind in "SUO" and re.search(r"\b(date)?times?\b", words(name))
    return variable.dtype.kind == "M" or "calendar" in variable.encoding or bool(in_words)


def _counts_hours_ahead(name: str, axis: xr.Variable) -> bool:
    """Whether an axis of small numbers is named like a time, or measured in a unit of time."""
    if axis.dtype.kind not in "iuf" or np.any(axis.values > 3600 * MAX_HOURS_AHEAD):
        return False
    in_units_of_time = _UNIT_OF_TIME.fullmatch(str(axis.attrs.get("units", "")).lower())
    named = HOURS_AHEAD.fullmatch(words(name)) or words(name) in ("time", "forecast time")
    return bool(in_units_of_time or (named and np.all(axis.values <= MAX_HOURS_AHEAD)))


def axes_of(dataset: xr.Dataset, name: str, request: SampleRequest) -> Axes | None:
    """The coordinates of the variable ``name``, or None if it does not change with time."""
    dims = set(dataset.variables[name].dims)
    # A run's time of issue is often a variable of one value, on a dimension of its own.
    beside = {
        str(key): other if set(other.dims) <= dims else other.squeeze()
        for key, other in dataset.variables.items()
        if key != name and (set(other.dims) <= dims or other.size == 1)
    }
    found = {
        role: next((v for key, v in beside.items() if _is(key, v, *test)), None)
        for role, test in _ROLES.items()
    }
    times = {key: v for key, v in beside.items() if _is_time(key, v)}
    if found["lead"] is None and times:
        axes = (v for key, v in beside.items() if key in dims and _counts_hours_ahead(key, v))
        found["lead"] = next(axes, None)
    lead = None if found["lead"] is None else _lead_seconds(found["lead"], request.lead_seconds)
    valid, issued = _valid_and_issued(times, lead)
    if valid is None:
        return None
    if not valid.dims and any(_is_time(str(d), dataset[d].variable) for d in dataset.sizes):
        return None  # such as the height of the ground
    member = found["member"]
    if member is None:
        dim = next((d for d in dims if _MEMBER.fullmatch(words(str(d)))), None)
        member = xr.Variable((), 0) if dim is None else dataset[dim].variable
    if member.dtype.kind not in "iuf":
        member = xr.Variable(member.dims, np.arange(member.size).reshape(member.shape))
    across = dims - {*valid.dims, *issued.dims, *member.dims}
    stations = _stations(dataset, beside, {str(dim) for dim in across})
    return Axes(valid, issued, member, found["latitude"], found["longitude"], stations)


def _valid_and_issued(
    times: dict[str, xr.Variable], lead: xr.Variable | None
) -> tuple[xr.Variable | None, xr.Variable]:
    def says_issue(key: str) -> bool:
        standard_name = times[key].attrs.get("standard_name")
        return standard_name == "forecast_reference_time" or bool(_ISSUED.search(words(key)))

    def fullest(keys: list[str]) -> xr.Variable | None:
        plausibility = {
            key: (times[key].size, "valid" in key, times[key].dtype.kind == "M") for key in keys
        }
        return _seconds(times[max(keys, key=plausibility.__getitem__)]) if keys else None

    issues = list(filter(says_issue, times))
    if not issues and {"time", "valid_time"} <= times.keys():
        issues = ["time"]  # as ECMWF names them
    issued = fullest(issues)
    valid = fullest([key for key in times if key not in issues])
    if lead is not None and valid is not None and issued is None:
        # A time that has a dimension of leads beside it is the run's.
        if set(lead.dims) <= set(valid.dims):
            return valid, valid - lead
        return valid + lead, valid
    if issued is None:
        return valid, xr.Variable((), np.nan)
    if lead is not None and (valid is None or not set(lead.dims) <= set(valid.dims)):
        return issued + lead, issued
    return issued if valid is None else valid, issued


def _seconds(times: xr.Variable) -> xr.Variable:
    values: Array | list[str] = times.values.ravel()
    if times.dtype.kind != "M":  # text, or the dates of a model's own calendar
        values = [re.sub(r"(?<=\d)_(?=\d)", " ", text) for text in _texts(times.values.ravel())]
    try:
        moments = pd.to_datetime(values, utc=True, format="ISO8601")
    except ValueError as error:
        raise InputError(f"Its times are no real dates: {str(error)[:80]}") from None
    seconds = (moments - pd.Timestamp(0, tz="UTC").as_unit("s")).total_seconds()
    return xr.Variable(times.dims, np.round(seconds.to_numpy()).reshape(times.shape))


def _lead_seconds(lead: xr.Variable, otherwise: int) -> xr.Variable:
    unit = str(lead.attrs.get("units", "")).lower().split()[:1]
    length = pd.Timedelta(f"1{unit[0]}").value / 1e9 if unit not in ([], ["1"]) else otherwise
    return xr.Variable(lead.dims, np.round(lead.values.astype(float) * length))


def _texts(values: Array) -> list[str]:
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist())
    return [f"{v:.15g}" if isinstance(v, float) else str(v).strip() for v in texts]


def _stations(
    dataset: xr.Dataset, beside: dict[str, xr.Variable], across: set[str]
) -> xr.Variable | None:
    def plausibility(key: str) -> tuple[bool, bool]:
        return beside[key].attrs.get("cf_role") == "timeseries_id", beside[key].dtype.kind in "SUO"

    along = [key for key, v in beside.items() if v.ndim == 1 and v.dims[0] in across]
    keys = [key for key in along if is_identifier(key) or any(plausibility(key))]
    if keys:
        names = beside[max(keys, key=plausibility)]
    elif dim := next(filter(is_identifier, sorted(across)), None):
        names = dataset[dim].variable
    else:
        return None
    return xr.Variable(names.dims, np.array(_texts(names.values), object))


def level_names(dataset: xr.Dataset, dim: str) -> list[str]:
    """Such as ``100m``, for each step along a dimension."""
    unit = str(dataset[dim].attrs.get("units", ""))
    values = np.atleast_1d(dataset[dim].values)
    texts = [f"{value:g}" for value in values] if values.dtype.kind == "f" else _texts(values)
    return [text + _LEVEL_UNITS.get(unit, unit) for text in texts]


def is_level(name: str) -> bool:
    return bool(_LEVEL.search(words(name)))
