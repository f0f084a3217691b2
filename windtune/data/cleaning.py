"""What each used column is, and its possible values on the grid."""

import re
from typing import Literal

import numpy as np
import pydantic

from windtune.arrays import Array
from windtune.data.grid import Placement
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.columns import find, kind_of, possible_range, words

Role = Literal["target", "past", "ahead", "rival"]

MIN_AVAILABILITY = 0.25
"""Below this share, a plant's output says too little about the whole, and is not learned from."""
# Power beyond these multiples is a code or a fault, and no gust or standby load.
OF_CAPACITY = (-0.5, 1.5)
_OF_USUAL_PEAK = 10
# A few days may have been calm throughout, and then say little about full power.
_ROWS_FOR_A_PEAK = 100
_OF_A_SHORT_PEAK = 100
# An input's speed beyond both of these is a code, such as 90. A typhoon had twice the usual peak.
_OF_USUAL_PEAK_SPEED = 3
_HURRICANE = 40.0  # in m/s
# The spreads of two components are no wind of their own.
_SPREAD = re.compile(r"\b(spread|sprd|std|stdev|stddev|sd|sigma|var|variance|iqr)\b")
_COMPONENT_WORDS = {
    "u": "v",
    "ugrd": "vgrd",
    "uwnd": "vwnd",
    "uwind": "vwind",
    "ua": "va",
    "uas": "vas",
    "eastward": "northward",
    "zonal": "meridional",
    "x wind": "y wind",
}


def weather_file(source: str) -> str:
    """A source's key in a plan, and its name in messages: ``weather``, ``weather ecmwf``."""
    return f"weather {source}".strip()


class Column(pydantic.BaseModel):
    """A column that an experiment uses.

    Attributes:
        role: The ``target``, a ``past`` input that is measured, or one that is known ``ahead``;
            or a ``rival``, which is someone else's forecast and no input.
        source: The name of the weather source that it is from, if it has one.
        kind: What it measures, as `windtune.io.columns.kind_of` says.
        low, high: Values outside these are impossible.
    """

    name: str
    role: Role
    from_weather: bool
    source: str = ""
    kind: str
    unit: str
    low: float | None
    high: float | None

    @property
    def file(self) -> str:
        """``data``, or what `weather_file` calls its source."""
        return weather_file(self.source) if self.from_weather else "data"

    @property
    def channels(self) -> list[str]:
        """The names of what a model sees of it."""
        return [f"{self.name} sin", f"{self.name} cos"] if self.kind == "direction" else [self.name]

    def with_limits(self, samples: list[Array], capacity: float | None) -> "Column":
        """A copy whose limits allow for each series' training values in ``samples``."""
        low, high = possible_range(self.kind, self.unit)
        is_short = max(map(len, samples), default=0) < _ROWS_FOR_A_PEAK
        peak = max(map(peak_of, samples), default=0.0)
        if self.role == "target" and capacity:
            low = max(low, OF_CAPACITY[0] * capacity)
            high = min(high, OF_CAPACITY[1] * capacity)
        elif (self.kind == "power" or self.role == "target") and np.isinf(high):
            factor = _OF_A_SHORT_PEAK if is_short else _OF_USUAL_PEAK
            high = factor * peak or np.inf
            low = max(low, -high)
        elif self.kind == "speed" and self.role != "target" and not is_short:
            high = min(high, max(_OF_USUAL_PEAK_SPEED * peak, _HURRICANE))
        limits = {"low": low, "high": high}
        return self.model_copy(update={k: v if np.isfinite(v) else None for k, v in limits.items()})


def peak_of(values: Array) -> float:
    """The largest size, but for a few spikes; or 0 if there is no value."""
    known = values[np.isfinite(values)]
    sample = known[:: len(known) // 100_000 + 1]
    return float(np.quantile(np.abs(sample), 0.99, method="lower")) if len(known) else 0.0


def describe(
    name: str,
    unit: str,
    role: Role,
    training: Array,
    *,
    directions: list[str] | None,
    source: str | None,
) -> Column:
    """What a column is, judged by its name and its ``training`` values. It has no limits yet.

    ``source`` is None for a column of the data file.
    """
    kind = kind_of(
        name.removeprefix(f"{source} ") if source else name,
        unit,
        training if role != "target" else training[:0],
    )
    if directions is not None:
        kind = "direction" if name in directions else kind.replace("direction", "other")
    return Column(
        name=name,
        role=role,
        from_weather=source is not None,
        source=source or "",
        kind=kind,
        unit=unit,
        low=None,
        high=None,
    )


def why_useless(training: Array) -> str | None:
    """Why a column is not worth taking as an input unasked, if it is not."""
    known = training[np.isfinite(training)]
    if len(known) <= len(training) / 2:
        return "mostly missing"
    changes = np.diff(known)
    if not changes.any():
        return "constant"
    return "a counter" if len(known) > 50 and np.mean(changes < 0) < 0.001 else None


def wind_components(names: list[str]) -> list[tuple[str, str]]:
    """The pairs of an eastward and a northward wind among ``names``, such as U100 and V100."""
    by_words = {words(name): name for name in names if not _SPREAD.search(words(name))}
    pairs = []
    for text, name in by_words.items():
        twins = (re.sub(rf"(?<![a-z]){u}\b", v, text, count=1) for u, v in _COMPONENT_WORDS.items())
        if twin := next((t for t in twins if t != text and t in by_words), None):
            pairs.append((name, by_words[twin]))
    return pairs


def possible_values(column: Column, table: Table) -> tuple[Array, Array]:
    """The column's values with the impossible ones missing, and a mask of those.

    Directions are in degrees.
    """
    name = find(column.name, table.numbers, partly=False)
    if column.unit and table.units[name] and table.units[name].lower() != column.unit.lower():
        raise InputError(f"{name} is in {table.units[name]}, and was in {column.unit} in training.")
    values = table.numbers[name]
    low = -np.inf if column.low is None else column.low
    impossible = (values < low) | (values > (np.inf if column.high is None else column.high))
    if impossible.any():
        values = np.where(impossible, np.nan, values)
    in_radians = column.kind == "direction" and column.unit.lower().startswith("rad")
    return np.degrees(values) if in_radians else values, impossible


def shares(column: Column, table: Table) -> Array:
    """The table's availability.

    Raises:
        InputError: It is no share.
    """
    values = possible_values(column, table)[0]
    check_shares(column.name, values)
    return values


def check_shares(name: str, values: Array) -> None:
    """Refuse an availability that is not from 0 to 1."""
    outside = values[(values < 0) | (values > 1 + 1e-6)]
    if len(outside):
        raise InputError(
            f"The availability {name!r} must be from 0 to 1, or true and false, and it has "
            f"{outside[np.argmax(np.abs(outside))]:g}. Divide a percentage by 100."
        )


def on_grid(column: Column, values: Array, placement: Placement) -> Array:
    """``values`` as one for each grid row. Directions are averaged on the circle."""
    place = placement.measured if column.role == "target" else placement.held
    if column.kind != "direction":
        return place(values)
    if not placement.averages:
        return place(values) % 360
    angle = np.radians(values)
    return np.degrees(np.arctan2(place(np.sin(angle)), place(np.cos(angle)))) % 360
