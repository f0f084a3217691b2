"""Weather runs on the grid, each value with the row from which it was known."""

import re
from dataclasses import dataclass

import numpy as np

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import words

EARLIER_RUNS = 3
"""How many runs before the latest a model may see. Older ones add little."""
USUAL_DELAY = "7h"
"""Real runs arrive 1 to 7 hours after their time of issue. The longest cannot flatter a score."""
_NO_RUN = -(2**30)
_MAX_VALUES = 200_000_000  # 800 MB for one series


def names_leads(columns: list[str]) -> bool:
    """Whether columns such as ``forecast 0-wind`` and ``forecast 1-wind`` hold one run a row."""
    found = (re.search(r"\b(?:forecast|fcst|lead|f) (\d+)", words(name)) for name in columns)
    return len({match[1] for match in found if match}) > 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Runs:
    """What successive weather runs said of each grid row: its *vintages*, the newest first.

    The last vintage of every row is empty, and stands for "no run had reached this row yet".

    Attributes:
        values: (series, rows, vintages, columns). If all series share the weather, the first axis
            has length 1.
        known_from: (series, rows, vintages), the first row at which each vintage could be used.
    """

    values: Array
    known_from: Array

    def of(self, series: int) -> tuple[Array, Array]:
        """One series' ``values`` and ``known_from``."""
        place = series % len(self.values)
        return self.values[place], self.known_from[place]

    def latest(self, series: Array | int, rows: Array, known_at: Array) -> Array:
        """The newest vintage of ``rows`` that was known at ``known_at``. All three broadcast."""
        known_from = self.known_from[series % len(self.values), rows]
        return (known_from > known_at[..., None]).sum(axis=-1)

    def age(self, series: int) -> Array:
        """(rows, vintages), how many rows before its own each vintage became known; or NaN."""
        known_from = self.of(series)[1]
        ages = np.arange(len(known_from))[:, None] - known_from
        return np.where(known_from == _NO_RUN, np.nan, ages)

    @classmethod
    def place(
        cls,
        time: Array,
        *,
        issue_time: Array,
        step: int,
        issued: Array,
        lead: Array,
        values: Array,
        delay: int,
        horizon: int,
        lasts: int,
    ) -> "Runs":
        """One series' runs on the grid ``time``, whose rows are forecast from at ``issue_time``.

        ``values[i]`` was issued at ``issued[i]`` for ``lead[i]`` seconds later, and was known
        ``delay`` seconds after its issue. It holds for ``lasts`` seconds at most.
        """
        valid = issued + lead
        usable = np.flatnonzero(np.isfinite(values).any(axis=1))
        if not len(usable):
            return cls.empty(len(time), values.shape[1])
        order = usable[np.lexsort((-issued[usable], valid[usable]))]
        arrival = issued[order] + delay
        known_from = np.searchsorted(issue_time, arrival)
        # Rows before the grid count too, so that a run's age does not depend on the file's start.
        known_from -= np.maximum(issue_time[0] - arrival, 0) // step

        # For each grid row, the entries of the latest valid time up to it, as a range of `order`.
        moments = np.unique(valid)
        rows = np.arange(len(time))
        held = moments[np.maximum(np.searchsorted(moments, time, side="right") - 1, 0)]
        first = np.searchsorted(valid[order], held)
        end = np.searchsorted(valid[order], held, side="right")
        end = np.where((held <= time) & (time - held < lasts), end, first)
        first = _first_known(known_from, first, end, rows)
        oldest_needed = _first_known(known_from, first, end, rows - horizon) + EARLIER_RUNS
        count = np.minimum(oldest_needed + 1, end) - first

        vintages = np.arange(count.max() + 1)
        check_size(len(time) * len(vintages) * values.shape[1])
        entry = np.where(vintages < count[:, None], first[:, None] + vintages, -1)
        placed = np.vstack([values[order], np.full(values.shape[1], np.nan)], dtype="f4")[entry]
        for vintage in vintages[-2::-1]:  # a column that a run lacks keeps its earlier forecast
            lacking = np.isnan(placed[:, vintage])
            placed[:, vintage][lacking] = placed[:, vintage + 1][lacking]
        known_from = np.append(known_from, _NO_RUN).astype("i4")[entry]
        return cls(values=placed[None], known_from=known_from[None])

    @classmethod
    def empty(cls, rows: int, columns: int) -> "Runs":
        """Those of a series for which no run is given."""
        return cls.from_vintages(np.empty((rows, 0, columns)), np.empty((rows, 0)))

    @classmethod
    def merged(cls, sources: list["Runs"]) -> "Runs":
        """One series' runs from several sources, with their columns side by side.

        The arrival of any source's run makes a vintage, which has the latest of each.
        """
        if len(sources) == 1:
            return sources[0]
        arrivals = -np.sort(-np.hstack([runs.known_from[0] for runs in sources]))
        arrivals[:, 1:][np.diff(arrivals) == 0] = _NO_RUN
        arrivals = -np.sort(-arrivals)
        arrivals = arrivals[:, : (arrivals > _NO_RUN).sum(axis=1).max() + 1]
        check_size(arrivals.size * sum(runs.values.shape[3] for runs in sources))
        rows = np.arange(len(arrivals))[:, None]
        parts = [runs.values[0][rows, runs.latest(0, rows, arrivals)] for runs in sources]
        return cls(values=np.concatenate(parts, axis=2)[None], known_from=arrivals[None])

    @classmethod
    def from_vintages(cls, values: Array, known_from: Array) -> "Runs":
        """One series' runs from (rows, vintages, columns) and (rows, vintages), newest first."""
        empty = [(0, 0), (0, 1), (0, 0)]
        return cls(
            values=np.pad(values.astype("f4"), empty, constant_values=np.nan)[None],
            known_from=np.pad(known_from.astype("i4"), empty[:2], constant_values=_NO_RUN)[None],
        )

    @classmethod
    def stack(cls, each: list["Runs"]) -> "Runs":
        """The runs of several series, padded with empty vintages to one number."""
        most = max(runs.known_from.shape[2] for runs in each)

        def padded(array: Array, empty: float) -> Array:
            widths = [(0, most - array.shape[2] if axis == 2 else 0) for axis in range(array.ndim)]
            return np.pad(array, widths, constant_values=empty)

        return cls(
            values=np.concatenate([padded(runs.values, np.nan) for runs in each]),
            known_from=np.concatenate([padded(runs.known_from, _NO_RUN) for runs in each]),
        )


def check_size(values: int) -> None:
    """Refuse runs of one series that would not fit the memory."""
    if values > _MAX_VALUES:
        raise InputError(
            f"The weather runs would make over {_MAX_VALUES:,} values on the grid. Use a longer "
            "step, a shorter period or fewer weather columns."
        )


def _first_known(known_from: Array, first: Array, end: Array, by_row: Array) -> Array:
    """In each range of entries, newest first, the first one that was known ``by_row``."""
    padded = np.append(known_from, _NO_RUN)
    found = first.copy()
    while (late := (found < end) & (padded[found] > by_row)).any():
        found += late
    return found
