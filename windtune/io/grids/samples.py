"""What is asked of a grid file, and the values that are taken from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import words
from windtune.io.formats.signatures import GridFormat

MAX_VALUES = 20_000_000  # joining that many takes a few GB
MAX_POINTS = 50_000_000  # the finest global models have half as many
# ERA5, ERA5-Land, ERA-Interim, ERA-40, ERA-20C, and the regional CERRA and UERRA.
_REANALYSES = ("ea", "l5", "ei", "e4", "e2", "rr", "ur")
LONE = ""
"""The name of a series that has none."""

SAMPLE = np.dtype(
    [
        ("field", "i4"),  # a place in Samples.fields
        ("series", "i4"),  # a place in Samples.series
        ("member", "i4"),
        ("issued", "f8"),  # seconds since 1970; NaN if the file names no run
        ("valid", "f8"),
        ("value", "f8"),
    ]
)


@dataclass(frozen=True, kw_only=True)
class SampleRequest:
    """A file, and what to take from it.

    Attributes:
        places: Each series' latitude and longitude. Without any, the file must hold one point,
            or named stations.
        columns: The variables to read; all, if it is empty.
        lead_seconds: The unit of leads for which the file gives none.
        room: How many values the files before this one have left of `MAX_VALUES`.
    """

    path: str
    format: GridFormat
    places: dict[str, list[float]]
    columns: list[str]
    lead_seconds: int
    room: int


class Field(NamedTuple):
    """A variable at one level, such as ``u`` at ``100m`` in ``m/s``."""

    variable: str
    level: str
    unit: str


class Point(NamedTuple):
    """The point of a grid that was read, and how far it is from the place that was asked for."""

    latitude: float
    longitude: float
    km: float


@dataclass
class Samples:
    """One file's values, and what they refer to."""

    rows: Array = field(default_factory=lambda: np.empty(0, SAMPLE))
    fields: list[Field] = field(default_factory=list)
    series: list[str] = field(default_factory=list)
    points: dict[str, Point] = field(default_factory=dict)
    unread: set[str] = field(default_factory=set)
    """The variables that were not asked for."""
    left_out: set[str] = field(default_factory=set)
    """The variables that are no series of numbers."""
    unexplained: set[str] = field(default_factory=set)
    """Long dimensions that were read as levels, though their names do not say so."""
    has_times: bool = True
    is_reanalysis: bool = False
    """Whether it says that its steps are no forecasts."""


class Collector:
    """Gathers one file's samples within the limit. ``progress`` is called after each read."""

    def __init__(self, request: SampleRequest, progress: Callable[[], None]) -> None:
        self.found = Samples()
        self._request = request
        self._progress = progress
        self._count = 0
        self._fields: dict[Field, int] = {}
        self._series: dict[str, int] = {}
        self._rows = [np.empty(0, SAMPLE)]

    def wants(self, variable: str) -> bool:
        """Whether a column that the user named may be of this variable, at any level."""
        self._progress()
        ours = f" {words(variable)} "
        theirs = [f" {words(part)} " for name in self._request.columns for part in name.split(",")]
        if not theirs or any(name in ours or ours in name for name in theirs):
            return True
        self.found.unread.add(variable)
        return False

    def make_room(self, count: int) -> None:
        """Refuse ``count`` more values before they are read, if that is too many."""
        if self._count + count > self._request.room:
            raise InputError(
                f"The limit is {MAX_VALUES:,} values from all grid files together. Choose "
                "variables with columns in [data.weather], or give fewer files or places."
            )

    def add(
        self,
        field: Field,
        series: list[str],
        values: Array,
        *,
        issued: ArrayLike,
        valid: ArrayLike,
        member: ArrayLike,
    ) -> None:
        """The first axis of ``values`` is the series. The rest is broadcast against the others."""
        self.make_room(values.size)
        numbers = [self._series.setdefault(name, len(self._series)) for name in series]
        rows = np.empty(values.shape, SAMPLE)
        rows["field"] = self._fields.setdefault(field, len(self._fields))
        rows["series"] = np.reshape(numbers, (-1,) + (1,) * (values.ndim - 1))
        rows["member"] = member
        rows["issued"] = issued
        rows["valid"] = valid
        rows["value"] = values
        self._rows.append(rows.ravel())
        self._count += rows.size
        self._progress()

    def samples(self) -> Samples:
        """All that was added."""
        rows = np.concatenate(self._rows)
        return replace(self.found, rows=rows, fields=list(self._fields), series=list(self._series))


def marks_a_reanalysis(data_type: str | None, mars_class: str | None) -> bool:
    """Whether ECMWF's keys call a field an analysis, or a part of one of its reanalyses."""
    return data_type == "an" or mars_class in _REANALYSES


def plain_unit(unit: str) -> str:
    """One spelling for metres a second, so that GRIB, NetCDF and a table's header agree."""
    spellings = ("m s 1", "ms 1", "m s", "meter second", "meters second", "meter second 1")
    return "m/s" if words(unit) in spellings else unit.strip()
