"""What a model needs to know about prepared data."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Origins = NDArray[np.integer[Any]]
"""Grid rows at which forecasts are issued. The one issued at t covers t+1 .. t+horizon."""

Floats = NDArray[np.floating[Any]]

_CHUNK = 4096


class Series(Protocol):
    """The part of `windtune.data.Dataset` that models read; its attributes are described there."""

    @property
    def rows(self) -> Floats: ...
    @property
    def tail(self) -> NDArray[Any]: ...
    @property
    def target(self) -> Floats: ...
    @property
    def last(self) -> Floats: ...
    @property
    def horizon(self) -> int: ...
    @property
    def future_steps(self) -> int: ...
    @property
    def target_channel(self) -> int | None: ...
    @property
    def target_offset(self) -> float: ...
    @property
    def target_scale(self) -> float: ...

    def windows(self, origins: Any, lookback: int) -> Floats: ...
    def truth(self, origins: Any) -> Floats: ...


def chunks(origins: Origins) -> Iterator[Origins]:
    """Cut ``origins`` into pieces whose windows are small enough to hold at once."""
    for start in range(0, len(origins), _CHUNK):
        yield origins[start : start + _CHUNK]


def flat_windows(series: Series, origins: Origins, lookback: int) -> Floats:
    """One row of lagged inputs for each origin, oldest step first."""
    return series.windows(origins, lookback).reshape(len(origins), -1)


def thin(origins: Origins, most: int) -> Origins:
    """At most ``most`` origins, spread evenly over the period."""
    if len(origins) <= most:
        return origins
    return origins[np.linspace(0, len(origins) - 1, most).astype(int)]
