"""Lengths of time, as settings give them and as messages show them."""

import re

from windtune.errors import InputError

_SECONDS = {"s": 1, "sec": 1, "min": 60, "m": 60, "h": 3600, "hour": 3600, "d": 86400, "day": 86400}


def seconds(text: str) -> int:
    """A duration such as ``10min`` or ``1h``."""
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)?\s*([a-z]+?)s?\s*", text.lower())
    length = float(match[1] or 1) * _SECONDS.get(match[2], 0) if match else 0
    if length < 1 or length % 1:
        raise InputError(f"{text!r} is not a duration. Write it like 30s, 10min, 1h or 1d.")
    return int(length)


def duration(length: int) -> str:
    units = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
    unit, size = next(u for u in units if length % u[1] == 0 or length > 3 * u[1] > 180)
    return f"{round(length / size, 1):g} {unit}"
