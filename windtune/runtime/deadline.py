"""The time by which the work in hand should end. Long loops look at it, and end early."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

_deadline = contextvars.ContextVar("deadline", default=math.inf)


@dataclass(frozen=True, kw_only=True)
class TimeLeft:
    """What remains of an experiment's ``time_limit``. The defaults stand for no limit.

    Attributes:
        seconds: Until all training must have ended.
        reserve: The last part of the limit, which is kept for the final fit.
    """

    seconds: float = math.inf
    reserve: float = 0.0

    @property
    def for_search(self) -> float:
        return self.seconds - self.reserve


@contextlib.contextmanager
def ending_in(seconds: float) -> Iterator[None]:
    """Within this block, the deadline is so many seconds from now, unless it was sooner."""
    token = _deadline.set(min(time.monotonic() + seconds, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float:
    return _deadline.get() - time.monotonic()


def has_passed() -> bool:
    return seconds_left() <= 0
