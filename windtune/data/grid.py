"""The regular time grid. A row holds what was measured in the step that its stamp bounds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.clock import DAY, CalendarStep
from windtune.errors import InputError
from windtune.io.durations import duration
from windtune.io.table import commonest, stamp

MAX_ROWS = 20_000_000  # about 1 GB with ten columns
_MAX_ROWS_PER_STAMP = 100  # a grid that is emptier than this comes from a misread stamp or step
_JITTER = 0.05  # of a step: loggers write a few seconds late


def stray_stamps(time: Array, zone: str | None = None) -> str | None:
    """A message if a few stamps lie years from all the others."""
    if len(time) < 3:
        return None
    cut = int(np.argmax(np.diff(time))) + 1
    gap = time[cut] - time[cut - 1]
    fewer = min(cut, len(time) - cut)
    if gap < max(365 * DAY, 3 * np.median(np.diff(time[:1000]))) or fewer > max(len(time) / 100, 1):
        return None
    before = stamp(time[cut - 1], zone)
    after = stamp(time[cut], zone)
    flag = f"--start {after}" if cut == fewer else f"--end {before}"
    return (
        f"There is nothing between {before} and {after}, and only {fewer} of the rows lie beyond "
        f"that gap. Fix their timestamps, or add {flag}."
    )


def phase_of(time: Array, file_step: int) -> int:
    """How far past the round multiples of their step the stamps lie, as with hours at half past."""
    phase = commonest(time[:100_000] % file_step)
    if file_step >= DAY:  # an hour before midnight is another zone's midnight, and no jitter
        return phase
    return 0 if min(phase, file_step - phase) <= _JITTER * file_step else phase


def offset_from(phase: int, time: Array, step: int) -> int:
    """How far most stamps lie before the next row of a grid; 0 if that is only jitter."""
    offset = (phase - phase_of(time, step)) % step
    return 0 if min(offset, step - offset) <= _JITTER * step else offset


def last_seen(observed: Array) -> Array:
    """For each row, the latest row up to it that is observed, or -1."""
    return np.maximum.accumulate(np.where(observed, np.arange(observed.shape[-1]), -1), axis=-1)


def stretches(flags: Array) -> Array:
    """(stretches, 2): the first row of each run of true values, and the row after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


@dataclass(frozen=True, kw_only=True, eq=False)
class Grid:
    """The stamps of a panel's rows.

    Attributes:
        step: Their distance, or its mean on a calendar.
        starts: Whether a stamp begins its step, in the files and here. Otherwise it ends it.
    """

    time: Array
    step: int
    starts: bool = False

    @classmethod
    def covering(
        cls,
        time: Array,
        *,
        step: int,
        phase: int,
        file_step: int,
        calendar: CalendarStep | None = None,
        beyond: int = 0,
        starts: bool = False,
    ) -> Self:
        """From the first stamp to the last step that the stamps complete, and ``beyond`` more.

        ``file_step`` is the file's own step, and ``phase`` is what `phase_of` gave for it.
        """
        if problem := stray_stamps(time):
            raise InputError(problem)
        count = len(time)
        if calendar and file_step < step / 2:
            days = calendar.stamps(int(time[0]) - step, int(np.ptp(time)) // step + 4 + beyond)
            first = np.searchsorted(days, time[0] + starts) - starts
            end = np.searchsorted(days, time[-1] + starts * file_step, side="right") - starts
            return cls(time=days[first : max(end, first + 1) + beyond], step=step, starts=starts)
        if starts and step > file_step:  # each reading then falls in the row at or before it
            time = time[[0, -1]] - (step - file_step)
        slack = int(_JITTER * file_step) if step == file_step else 0
        first = -((phase - int(time[0]) + slack) // step)
        length = max((int(time[-1]) - phase + slack) // step - first + 1, 1)
        if length > min(MAX_ROWS, _MAX_ROWS_PER_STAMP * count + 1000):
            raise InputError(
                f"A step of {duration(step)} from {stamp(time[0])} to {stamp(time[-1])} makes "
                f"{length:,} rows from {count:,} timestamps. The limit is {MAX_ROWS:,}, or "
                f"{_MAX_ROWS_PER_STAMP} for each timestamp. Use a longer --step, or --start and "
                "--end."
            )
        if calendar:
            length = round((time[-1] - time[0]) / step) + 1
            return cls(
                time=calendar.stamps(int(time[0]), length + beyond), step=step, starts=starts
            )
        return cls(
            time=(first + np.arange(length + beyond)) * step + phase, step=step, starts=starts
        )

    @property
    def length(self) -> int:
        return len(self.time)

    def rows_of(self, time: Array, file_step: int) -> Array:
        """The first row at or after each stamp; -1 or `length` for a stamp outside the grid.

        A clock that is slightly late is forgiven. Where stamps begin their steps, a reading of a
        finer step is in the last row at or before it.
        """
        if self.starts and file_step < 0.9 * self.step:
            edges = np.append(self.time, self.time[-1] + self.step)
            return np.searchsorted(edges, time + int(_JITTER * file_step), side="right") - 1
        time = time - (int(_JITTER * file_step) if self.step == file_step else 0)
        start = int(self.time[0])
        if self.step < DAY:  # no calendar step is so short, and dividing is quicker than searching
            return np.clip(-((start - time) // self.step), -1, self.length)
        return np.where(time > start - self.step, np.searchsorted(self.time, time), -1)


class Placement:
    """Moves columns from a file's distinct stamps onto a grid. ``rows`` are the ones reached."""

    def __init__(self, grid: Grid, time: Array, file_step: int) -> None:
        rows = grid.rows_of(time, file_step)
        self._grid = grid
        self._file_step = file_step
        self._inside = (rows >= 0) & (rows < grid.length)
        self.rows = rows[self._inside]
        self._one_each = file_step >= grid.step and bool(np.all(np.diff(self.rows) > 0))
        self._time = time
        # What a reading stands for: its distance from those before, where a file's step changes.
        gaps = np.diff(time, prepend=time[0] - file_step)
        shorter_of_two = np.minimum(gaps, np.append(file_step, gaps[:-1]))
        self._spans = np.maximum(shorter_of_two, file_step)[self._inside]

    def rows_where(self, chosen: Array) -> Array:
        """The grid rows of the file's rows for which ``chosen`` is true."""
        return self.rows[chosen[self._inside]]

    @property
    def averages(self) -> bool:
        """Whether some grid row is the mean of several readings."""
        return not self._one_each

    def measured(self, values: Array) -> Array:
        """Means over each step, where at least half of that was measured, else NaN."""
        length = self._grid.length
        if self._one_each and len(values) == len(self.rows) == length:
            return values
        values = values[self._inside]
        if self._one_each:
            placed = np.full(length, np.nan)
            placed[self.rows] = values
            return placed
        known = np.isfinite(values)
        count = np.bincount(self.rows[known], minlength=length)
        covered = np.bincount(self.rows[known], self._spans[known], minlength=length)
        enough = covered >= self._grid.step / 2
        total = np.bincount(self.rows[known], values[known], minlength=length)
        return total / np.where(enough, count, np.nan)

    def held(self, values: Array) -> Array:
        """As `measured`, but a coarser series holds each value until its next is due (Du 2019)."""
        if self._file_step <= self._grid.step:
            return self.measured(values)
        now = self._grid.time
        latest = np.searchsorted(self._time, now, side="right") - 1
        fresh = (latest >= 0) & (now - self._time[latest] < self._file_step)
        return np.where(fresh, values[latest], np.nan)
