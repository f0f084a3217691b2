"""Checks the samplers' numeric options."""

import numbers
from typing import Any

import numpy as np

from windtune.errors import InputError


def check(name: str, value: Any, low: float, high: float = np.inf, *, whole: bool = False) -> Any:
    """``value``, if it is None or a number from ``low`` to ``high``."""
    kind: Any = numbers.Integral if whole else numbers.Real
    if value is None or (
        isinstance(value, kind) and not isinstance(value, bool) and low <= float(value) <= high
    ):
        return int(value) if whole and value is not None else value
    limits = f"of at least {low}" if high == np.inf else f"from {low} to {high}"
    noun = "whole number" if whole else "number"
    raise InputError(f"{name} must be a {noun} {limits}, not {value!r}.")
