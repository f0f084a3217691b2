"""What a forecaster's inputs were like in training, so that it can tell when they go wrong."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from windtune.arrays import Array
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.forecaster.serving.relations import Relations
from windtune.models.plain import Floats, PlainData

SPANS = (24, 168, 720)
"""Steps over which a column's level is compared: in hours, a day, a week and a month."""
_PART_LOAD = (0.2, 0.8)  # of the peak; here the power curve is steep, and so pins the speed down
_MIN_AT_PART_LOAD = 12
_NEAR_A_LIMIT = 0.03  # of the range; a column may rest there for long, as power does in a calm


class Signal(NamedTuple):
    """A column, or the speed of two wind components, which has the ``place`` of the first."""

    name: str
    place: int
    kind: str
    values: Floats


def signals(plan: PanelPlan, values: Floats) -> Iterator[Signal]:
    """From (rows, the plan's columns)."""
    names = [column.name for column in plan.columns]
    for place, column in enumerate(plan.columns):
        is_component = any(column.name in pair for pair in plan.components)
        yield Signal(
            column.name, place, "component" if is_component else column.kind, values[:, place]
        )
    for u, v in plan.components:
        speed = np.hypot(values[:, names.index(u)], values[:, names.index(v)])
        yield Signal(f"{u} with {v}", names.index(u), "speed", speed)


def repeats(values: Floats) -> tuple[Array, Floats]:
    """The length and the value of each run of equal values. Missing ones are passed over."""
    known = values[np.isfinite(values)]
    starts = np.flatnonzero(np.diff(known, prepend=np.nan) != 0)
    return np.diff(starts, append=len(known)), known[starts]


def speed_at_part_load(speed: Floats, power: Floats, peak: float) -> float | None:
    """The median, if there are enough such rows. Unlike the mean speed, it has no seasons."""
    chosen = speed[(power > _PART_LOAD[0] * peak) & (power < _PART_LOAD[1] * peak)]
    chosen = chosen[np.isfinite(chosen)]
    return float(np.median(chosen)) if len(chosen) >= _MIN_AT_PART_LOAD else None


class ColumnProfile(PlainData):
    """One series' values of one column.

    Attributes:
        missing: The share of rows without a value.
        low, high: Its range, without the most extreme values.
        size: The mean absolute value.
        sizes: For each of `SPANS` that training had, the least and the most of that mean.
        usual_run: Runs of equal values away from the limits are hardly ever longer.
        longest_run: Of any equal values.
        part_load: For a wind speed beside power, see `speed_at_part_load`.
    """

    missing: float
    low: float
    high: float
    size: float
    sizes: dict[int, tuple[float, float]]
    usual_run: int
    longest_run: int
    part_load: float | None = None

    @classmethod
    def of(cls, values: Floats) -> Self:
        known = values[np.isfinite(values)].astype(float)
        low, high = np.quantile(known, [0.002, 0.998])
        totals = np.cumsum(np.abs(np.append(0, known)))
        means = {
            span: (totals[span:] - totals[:-span]) / span for span in SPANS if span <= len(known)
        }
        lengths, repeated = repeats(known)
        free = lengths[~_near_a_limit(repeated, low, high)]
        return cls(
            missing=1 - len(known) / (np.ptp(np.flatnonzero(np.isfinite(values))) + 1),
            low=low,
            high=high,
            size=totals[-1] / len(known),
            sizes={span: (mean.min(), mean.max()) for span, mean in means.items()},
            usual_run=np.quantile(free if len(free) else lengths, 0.999, method="higher"),
            longest_run=lengths.max(),
        )

    def rests_at(self, value: float) -> bool:
        """Whether ``value`` is at one end of the column's range."""
        return bool(_near_a_limit(np.array(value), self.low, self.high))


def _near_a_limit(values: Floats, low: float, high: float) -> Array:
    margin = _NEAR_A_LIMIT * (high - low)
    return (values <= low + margin) | (values >= high - margin)


def run_ages(panel: Panel, series: Array, origins: Array) -> Array:
    """How many steps before each origin its newest weather run became known."""
    assert panel.runs is not None
    rows = origins + panel.horizon
    place = series % len(panel.runs.known_from)
    newest = [
        panel.runs.known_from[place, row, panel.runs.latest(series, row, origins)]
        for row in (origins + panel.plan.leads[0], rows)
    ]
    return origins - np.maximum(*newest)


class Profile(PlainData):
    """All columns of all series.

    Attributes:
        columns: For each series, by the names that `signals` gives.
        run_age: The age in steps that the newest weather run seldom exceeded at a time of issue.
            Only for data that release 2.0 prepared; see `PanelPlan.run_ages`.
        relations: For each series, what stands in for a missing input. Release 2.0 has none.
        measured_rows: The number of rows in which any series' target was measured.
    """

    columns: list[dict[str, ColumnProfile]]
    run_age: int | None = None
    relations: list[Relations | None] = []
    measured_rows: int | None = None

    @classmethod
    def of(cls, panel: Panel, rows: int) -> Self:
        """From the first ``rows`` rows."""
        plan, columns = panel.plan, []
        for values in panel.values[:, :rows]:
            own = dict[str, ColumnProfile]()
            for signal in (s for s in signals(plan, values) if np.isfinite(s.values).any()):
                own[signal.name] = profile = ColumnProfile.of(signal.values)
                if (
                    signal.kind == "speed"
                    and plan.target.kind != "speed"
                    and plan.target.name in own
                ):
                    speed = speed_at_part_load(
                        signal.values, values[:, 0], own[plan.target.name].high
                    )
                    own[signal.name] = profile.model_copy(update={"part_load": speed})
            columns.append(own)
        cases = panel.at_issue_times(panel.issuable).within(0, rows)
        whole = cls(
            columns=columns,
            relations=[Relations.fit(panel, cases, n, rows) for n in range(len(panel.names))],
            measured_rows=int(np.isfinite(panel.target[:, :rows]).any(axis=0).sum()),
        )
        if panel.runs is None or not len(cases) or plan.run_ages:
            return whole
        age = np.quantile(run_ages(panel, cases.series, cases.origins), 0.95, method="higher")
        return whole.model_copy(update={"run_age": int(age)})
