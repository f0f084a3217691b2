"""The earlier forecasts from whose errors a forecast's interval adapts, and drift is followed."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.clock import DAY
from windtune.data.grid import last_seen
from windtune.data.panel import Panel

_RECENT_SECONDS = 30 * DAY  # several spells of weather, and still one season
_RECENT_STEPS = (100, 2000)  # with fewer a quantile is noise, and more would slow a forecast down
_BLOCKS = 30  # the window moves on by a block, so once a day, and forecasts between share the work
# Neighbouring origins make nearly the same errors. These strides do not fall in step with the day.
_STRIDES = (1, 5, 11)

log = logging.getLogger("windtune")


def recent_steps(step: int) -> int:
    """Over how many steps of ``step`` seconds the recent errors are taken."""
    return int(np.clip(_RECENT_SECONDS // step, *_RECENT_STEPS))


def block_steps(step: int) -> int:
    """By how many steps the window of recent errors moves on at a time."""
    return recent_steps(step) // _BLOCKS


@dataclass(frozen=True, kw_only=True, eq=False)
class Recent:
    """Some cases, and the earlier forecasts by which they adapt.

    Attributes:
        to_forecast: ``cases`` and those earlier ones, which ``judged`` marks.
        starts, ends: For each of ``cases``, the rows between which errors count.
        drift_starts: In place of ``starts``, for following drift.
        too_short: Whether some case has the stored interval because the data begins too late.
    """

    cases: Cases
    to_forecast: Cases
    judged: Array
    starts: Array
    ends: Array
    drift_starts: Array
    too_short: bool

    @classmethod
    def without_history(cls, cases: Cases) -> Self:
        """For cases that do not adapt."""
        rows = np.zeros(len(cases), int)
        return cls(
            cases=cases,
            to_forecast=cases,
            judged=np.zeros(len(cases), bool),
            starts=rows,
            ends=rows,
            drift_starts=rows,
            too_short=False,
        )

    @classmethod
    def of(
        cls, panel: Panel, cases: Cases, *, lookback: int, fitted_until: int, drift: bool
    ) -> Self:
        """For models that read ``lookback`` steps, and were fitted up to a moment."""
        step = panel.plan.step
        length = recent_steps(step)
        # Counted from 1970, so that nothing depends on where the file begins.
        ticks = np.round(panel.time / step).astype(int)
        ends = last_seen(ticks % block_steps(step) == 0)[cases.origins]
        last_fitted = int(np.searchsorted(panel.time, fitted_until, side="right")) - 1
        starts = np.maximum(ends - length, last_fitted)
        too_short = (starts < lookback - 1) & (cases.origins > last_fitted)
        starts = np.where(too_short, ends, np.minimum(starts, ends))
        drift_starts = ends
        if drift:
            drift_starts = np.where(ends - length < lookback - 1, ends, ends - length)
            too_short |= drift_starts == ends

        every = panel.complete_cases
        if panel.plan.config.issue_at:
            earlier = panel.at_issue_times(every)
        else:
            stride = max(stride for stride in _STRIDES if stride <= len(cases.leads))
            earlier = every[ticks[every.origins] % stride == 0]
        earliest = np.minimum(starts, drift_starts)
        earlier = earlier[(earlier.origins >= earliest.min()) & (earlier.origins < ends.max())]
        to_forecast = earlier.union(cases)
        judged = np.zeros(len(to_forecast), bool)
        judged[earlier.places_in(to_forecast)] = True
        # The weather may begin later than the data, and without it there were no forecasts.
        first_origin = every.origins[0] if len(every) else np.inf
        too_short |= (earliest < ends) & (first_origin > earliest + block_steps(step))
        return cls(
            cases=cases,
            to_forecast=to_forecast,
            judged=judged,
            starts=starts,
            ends=ends,
            drift_starts=drift_starts,
            too_short=bool(too_short.any()),
        )

    def note_if_too_short(self, step: int, lookback: int) -> None:
        """Log how much history a file needs, if this one has less."""
        if self.too_short:
            log.warning(
                "Note: the intervals are the stored ones, or drift is not followed. With %d steps "
                "of history, of the data and of any weather, both adapt to recent errors.",
                recent_steps(step) + block_steps(step) + lookback,
            )

    def samples(
        self, judged: Cases, starts: Array
    ) -> Iterator[tuple[Array, int, int, tuple[Array, Array]]]:
        """Each group of ``cases`` that share their recent errors.

        Yields:
            The group's places in ``cases``, the rows at which its errors start and end, and the
            places of those errors in an array of (``judged``, leads).
        """
        for series in np.unique(self.cases.series):
            judged_places = np.flatnonzero(judged.series == series)
            earlier = judged[judged_places]
            places = np.flatnonzero(self.cases.series == series)
            firsts = np.unique(self.ends[places], return_index=True)[1]
            for group in np.split(places, firsts[1:]):
                start = int(starts[group[0]])
                end = int(self.ends[group[0]])
                part = slice(*np.searchsorted(earlier.origins, [start, end]))
                case, lead = np.nonzero(earlier.mask[part] & (earlier[part].rows <= end))
                yield group, start, end, (judged_places[part][case], lead)
