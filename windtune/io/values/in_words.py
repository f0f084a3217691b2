"""Quantities that are written in words: durations and compass points."""

import functools
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

from windtune.arrays import Array
from windtune.io.columns import kind_of
from windtune.io.table import HOURS, Cells
from windtune.io.values.numbers import blank_cells, sample_of, tidy

_READABLE = 0.9  # of a column's cells must be; the others are broken
_DURATION = re.compile(
    r"\d+ days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?|P(?=.*\d)(\d+D)?(T(\d+H)?(\d+M)?(\d+S)?)?"
)
_HOURS_AND_MINUTES = re.compile(r"(\d+):(\d\d)(:00)?")
_POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW".split()  # noqa: SIM905
_DEGREES = {point: 22.5 * place for place, point in enumerate(_POINTS)}
_CARDINALS = {"NORTH|NORD": "N", "SOUTH|SÜD|SUED": "S", "EAST|OST": "E", "WEST": "W"}
_NO_DIRECTION = re.compile(r"(?i)calm|c|var|vrb|variable|cv")


def leads_as_hours(cells: Cells, is_lead: Callable[[str], bool]) -> None:
    """Turn leads such as ``0 days 03:00:00``, ``PT3H`` or ``27:00`` into hours, in place."""
    for name, column in cells.columns.items():
        if is_lead(name) and pa.types.is_string(column.type):
            sample = sample_of(column, 100)
            if np.isfinite(list(map(_hours, sample))).sum() >= _READABLE * len(sample) > 0:
                cells.columns[name] = _converted(column, _hours)
                cells.units[name] = HOURS


def compass_points_as_degrees(cells: Cells) -> None:
    """Turn directions such as ``NNE`` or ``south-west`` into degrees, in place. A calm has none."""
    for name, column in cells.columns.items():
        if pa.types.is_string(column.type) and _holds_compass_points(name, column):
            # O is the west where E is the east, as in French, and else the east, as in German.
            points = {_abbreviated(text) for text in column.unique().to_pylist()}
            o_means = "W" if any("E" in point for point in points & _DEGREES.keys()) else "E"
            cells.columns[name] = _converted(column, functools.partial(_degrees, o_means=o_means))
            cells.units[name] = "°"
            calm = _converted(column, lambda text: bool(_NO_DIRECTION.fullmatch(text)))
            excused = blank_cells(column) | calm.to_numpy(zero_copy_only=False)
            if (broken := np.isnan(cells.columns[name].to_numpy()) & ~excused).any():
                cells.warnings.append(
                    f"{name}: no compass point, so read as missing: "
                    f"{column[int(broken.argmax())].as_py()[:40]!r} on {cells.where(broken)}."
                )


def _converted(column: pa.Array, number: Callable[[str], float]) -> pa.Array:
    encoded = column.dictionary_encode()
    values: Array = np.array([number(text.strip()) for text in encoded.dictionary.to_pylist()])
    return pa.array(values[encoded.indices.to_numpy()])


def _hours(text: str) -> float:
    if match := _HOURS_AND_MINUTES.fullmatch(text):
        return int(match[1]) + int(match[2]) / 60
    if not _DURATION.fullmatch(text):
        return np.nan
    try:
        return pd.Timedelta(text.replace(",", "")) / pd.Timedelta("1h")
    except (ValueError, OverflowError):
        return np.nan


def _abbreviated(text: str) -> str:
    """``North-northeast`` as ``NNE``."""
    text = tidy(text).upper()
    for word, letter in _CARDINALS.items():
        text = re.sub(word, letter, text)
    return re.sub(r"[-_. ]", "", text)


def _degrees(text: str, o_means: str) -> float:
    return _DEGREES.get(_abbreviated(text).replace("O", o_means), np.nan)


def _holds_compass_points(name: str, column: pa.Array) -> bool:
    """Farms may be called North and South too, so the name must say that it is the wind's."""
    is_named = kind_of(name, "", np.empty(0)) == "direction" or name.strip().lower() == "wind"
    if not is_named:
        return False
    pointing = [cell for cell in sample_of(column, 100) if not _NO_DIRECTION.fullmatch(cell)]
    known = sum(any(np.isfinite(_degrees(cell, o)) for o in "EW") for cell in pointing)
    return known >= _READABLE * len(pointing) > 0
