"""A user's transform, such as a decomposition, of what was known at each time of issue.

A decomposition of the whole series carries later values into earlier rows. So the user's function
is called once for each origin, and is never shown a row after it.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.panel import Panel
from windtune.errors import InputError
from windtune.io.columns import find
from windtune.models import own_code
from windtune.models.learner import Hyperparameters
from windtune.models.plain import Floats, PlainData
from windtune.runtime import user_code

MAX_VALUES = 250_000_000  # 1 GB, about what a worker needs for all else
_CACHED_VALUES = 64_000_000  # of earlier parameters, beside those that are in use
# The longest default lookback. Trials up to it keep the same rows, and so share their results.
_ROWS_KEPT = 24


class Transform(PlainData):
    """A user's transform with its parameters.

    Attributes:
        reference: The ``module:function`` that takes a trial and returns a function of the past.
        params: What it has suggested.
        history: The rows that it is given, and must return.
        rows: How many of the last of those are kept for windows.
    """

    reference: str
    params: tuple[tuple[str, Any], ...]
    history: int
    rows: int

    @classmethod
    def chosen(cls, settings: Hyperparameters, lookback: int) -> Self | None:
        """The one that a network's ``settings`` name, if any."""
        if "transform" not in settings:
            return None
        trial = own_code.OwnTrial.replaying(settings.get(own_code.PARAMS, {}))
        function_of_the_past(settings["transform"], trial)
        rows = _ROWS_KEPT * -(-lookback // _ROWS_KEPT)
        return cls(
            reference=settings["transform"],
            params=tuple(sorted(trial.params.items())),
            history=settings["history"],
            rows=min(rows, settings["history"]),
        )


def function_of_the_past(reference: str, trial: own_code.OwnTrial) -> Callable[..., Any]:
    """What the user's function ``reference`` returns for this trial."""
    function: Callable[..., Any] = own_code.call("transform", reference, trial)
    if not callable(function):
        reason = f"must return a function of the past, and returned {type(function).__name__}."
        raise own_code.refusal("transform", reference, reason)
    return function


class _Past(pd.DataFrame):
    """Finds a column as an experiment file does, so that ``power`` will do for ``Power (kW)``."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = find(key, self.columns)
        elif isinstance(key, list) and all(isinstance(name, str) for name in key):
            key = [find(name, self.columns) for name in key]
        return super().__getitem__(key)


class Transformed:
    """A transform's results on one panel, each worked out when it is first needed.

    Attributes:
        names: Those of the result's columns. Empty until there is a result.
    """

    def __init__(self, transform: Transform, panel: Panel) -> None:
        self._transform = transform
        self._panel = panel
        trial = own_code.OwnTrial.replaying(dict(transform.params))
        self._function = function_of_the_past(transform.reference, trial)
        before_the_data = panel.time[0] + panel.plan.step * np.arange(1 - transform.history, 0)
        self._stamps = panel.plan.stamps(np.concatenate([before_the_data, panel.time]))
        self._places = panel.plan.column_indices("past")
        names = [panel.plan.columns[place].name for place in self._places]
        self._has_target = panel.plan.config.past_target
        self._columns = pd.Index([panel.plan.target.name, *names] if self._has_target else names)
        self._is_done = np.zeros(panel.target.shape, bool)
        self._has_result = np.zeros(panel.target.shape, bool)
        self._values = np.empty((*panel.target.shape, transform.rows, 0), np.float32)
        self.names: list[str] = []

    @property
    def size(self) -> int:
        """How many values it has room for."""
        return self._values.size

    def at(self, series: Array, origins: Array) -> Floats:
        """(cases, rows, columns), the last rows of each case's result, with NaN for no result."""
        is_new = ~self._is_done[series, origins]
        if is_new.any():
            with own_code.seeded(0):
                for case in sorted(set(zip(series[is_new], origins[is_new], strict=True))):
                    self._work_out(*case)
        values = self._values[series, origins]
        values[~self._has_result[series, origins]] = np.nan
        return values

    def _past(self, series: int, origin: int) -> Floats:
        """(history, columns) up to the origin. Gaps are filled from within these rows alone."""
        history = self._transform.history
        rows = slice(max(origin + 1 - history, 0), origin + 1)
        known = self._panel.values[series, rows][:, self._places]
        if self._has_target:
            known = np.column_stack([self._panel.target[series, rows], known])
        past = np.full((history, known.shape[1]), np.nan)
        past[history - len(known) :] = known
        if np.isnan(past).any():
            return pd.DataFrame(past).ffill().bfill().to_numpy(copy=True)
        return past

    def _work_out(self, series: int, origin: int) -> None:
        past = self._past(series, origin)
        is_whole = not np.isnan(past).any()
        stamps = self._stamps[origin : origin + self._transform.history]
        np.random.seed(0)  # so that added noise, as in EEMD, is the same in every call
        try:
            result = self._function(_Past(past, stamps, self._columns))
        except Exception as error:
            if is_whole:  # else a sensor was dead throughout, and the inputs count as missing
                raise self._refusal(f"raised an error: {user_code.described(error)}") from error
        else:
            last_rows = self._checked(result)[-self._transform.rows :]
            self._values[series, origin] = np.where(np.isfinite(last_rows), last_rows, np.nan)
            self._has_result[series, origin] = True
        self._is_done[series, origin] = True

    def _checked(self, result: Any) -> Floats:
        """``result`` as (history, columns). The first one settles the columns."""
        history = self._transform.history
        try:
            values = np.asarray(result, float)
        except (TypeError, ValueError) as error:
            raise self._refusal(f"must return a table of numbers: {error}") from error
        if values.ndim not in (1, 2) or len(values) != history or not values.size:
            raise self._refusal(
                f"must return a row for each of the {history} rows that it is given, and returned "
                f"the shape {values.shape}. If each row is a mode, transpose it."
            )
        values = values.reshape(history, -1)
        width = values.shape[1]
        if not self.names:
            self._make_room(width)
            stem = self._transform.reference.rpartition(":")[2]
            numbered = [f"{stem} {number + 1}" for number in range(width)]
            self.names = [str(name) for name in getattr(result, "columns", numbered)]
        if width != len(self.names):
            raise self._refusal(
                f"must always return as many columns, and returned {len(self.names)} and then "
                f"{width}. Add further modes to the last, and fill missing ones with zeros."
            )
        return values

    def _make_room(self, width: int) -> None:
        origins, rows = self._is_done.size, self._transform.rows
        if origins * rows * width > MAX_VALUES:
            raise self._refusal(
                f"would keep {rows} rows of {width} columns for each of {origins:,} times of "
                f"issue, and the limit is {MAX_VALUES:,} values. Use fewer columns, a longer step "
                "or a shorter period."
            )
        self._values = np.empty((*self._is_done.shape, rows, width), np.float32)

    def _refusal(self, reason: str) -> InputError:
        return own_code.refusal("transform", self._transform.reference, reason)


_cache: dict[tuple[object, Transform, Panel], Transformed] = {}
"""The least recently used first."""
_CACHED_ENTRIES = 32  # each holds on to its panel


def transformed(transform: Transform, panel: Panel) -> Transformed:
    """The transform's results on this panel. Those of the latest parameters are kept."""
    key = user_code.load(transform.reference), transform, panel
    found = _cache.pop(key, None) or Transformed(transform, panel)
    while len(_cache) >= _CACHED_ENTRIES or sum(t.size for t in _cache.values()) > _CACHED_VALUES:
        del _cache[next(iter(_cache))]
    _cache[key] = found
    return found
