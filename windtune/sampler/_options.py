"""Checks the samplers' numeric options."""

import numbers
from typing import Any

import numpy as np

from windtune.errors import InputError

_LARGEST_GENERATION = 10_000  # each proposal draws all of it; the papers have at most a few hundred


def check(name: str, value: Any, low: float, high: float = np.inf, *, whole: bool = False) -> Any:
    """``value``, if it is None or a number from ``low`` to ``high``."""
    if value is None:
        return None
    kind: Any = numbers.Integral if whole else numbers.Real
    if isinstance(value, kind) and not isinstance(value, bool) and low <= value <= high:
        return int(value) if whole else value
    limits = f"of at least {low}" if high == np.inf else f"from {low} to {high}"
    noun = "whole number" if whole else "number"
    raise InputError(f"{name} must be a {noun} {limits}, not {value!r}.")


def check_size(name: str, value: Any, low: int) -> Any:
    """``value``, if it is None or a number of trials that one generation can have."""
    return check(name, value, low, _LARGEST_GENERATION, whole=True)


def check_pair(name: str, pair: Any, high: float = np.inf) -> tuple[float, float]:
    """``pair``, if it is two numbers from 0 to ``high``."""
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"{name} must be a pair of numbers, not {pair!r}.")
    return check(name, pair[0], 0, high), check(name, pair[1], 0, high)
