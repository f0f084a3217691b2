"""Lengths of time, as settings give them and as messages show them."""

import re

import pandas as pd

from windtune.errors import InputError

DAY = 86400


def seconds(text: str) -> int:
    """A duration such as ``10min`` or ``1h``, which must be whole seconds.

    ``1m`` is a minute. ``1M`` is refused, since it is a month to many.
    """
    refusal = InputError(f"{text!r} is not a duration. Write it like 30s, 10min, 1h or 1d.")
    match = re.fullmatch(r"\s*([\d.]*)\s*([A-Za-z]+)\s*", text)
    if match is None or match[2] == "M":
        raise refusal
    unit = match[2].lower()
    unit = {"d": "D", "w": "W", "mins": "min", "secs": "s"}.get(unit, unit)  # as pandas spells them
    try:
        length = pd.Timedelta(f"{match[1] or 1} {unit}").total_seconds()
    except (ValueError, OverflowError):
        raise refusal from None
    if length < 1 or length % 1:
        raise refusal
    return int(length)


def duration(length: int) -> str:
    """Seconds in the largest unit that suits them, such as ``10 min`` or ``4.5 h``."""
    for unit, size in (("d", DAY), ("h", 3600), ("min", 60)):
        may_round = size > 60 and length > 3 * size
        if length % size == 0 or may_round:
            return f"{round(length / size, 1):g} {unit}"
    return f"{length:g} s"
