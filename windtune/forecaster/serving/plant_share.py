"""How much of a plant a forecast is for: the models learn it whole, at one size."""

import dataclasses

import numpy as np

from windtune.data.building.source_tables import about
from windtune.data.cases import Cases
from windtune.data.checks.curtailment import MeasuredCurves
from windtune.data.findings import Findings
from windtune.data.grid import last_seen, stretches
from windtune.data.panel import Panel
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.recent import recent_steps
from windtune.models.plain import Floats

# A plant has grown if so many recent values are so far over its limit. Gusts lift it a little.
_MIN_VALUES_OVER = 3
_OF_THE_LIMIT = 1.1
_CASES_FOR_SIZE = (10, 500)  # fewer say too little, and more would slow a forecast down


def expected_share(
    panel: Panel, cases: Cases, end: int, findings: Findings | None = None
) -> Floats:
    """(cases, leads), the plant's size times the availability that each origin had to expect.

    The availability of later rows is known if ``known_ahead`` lists it, or if they come after the
    ``end`` of the measurements. Beyond the last known value that one goes on, with a note.
    """
    plan = panel.plan
    series = cases.series[:, None]
    origins = cases.origins[:, None]
    size = np.ones(cases.mask.shape) if panel.size is None else panel.size[series, cases.rows]
    if plan.availability is None or panel.availability is None:
        return size
    seen = last_seen(np.isfinite(panel.availability))
    sees_ahead = (origins >= end) | (plan.availability.role == "ahead")
    latest = np.where(sees_ahead, seen[series, cases.rows], seen[series, origins])
    # A blank beside measured power, or between two entries, means that all was available.
    measured = last_seen(np.isfinite(panel.values[:, :, 0]))[series, origins]
    is_open = ~sees_ahead | (latest == seen[series, -1])
    carried = is_open & (latest >= np.maximum(measured - plan.config.fill_limit, 0))
    share = np.where(carried | (latest == cases.rows), panel.availability[series, latest], 1.0)
    if findings is None:
        return size * share
    assumed = (share < 1) & (latest < cases.rows) & panel.delivered(cases.origins)
    for place in np.unique(cases.series[assumed.any(axis=1)]):
        case, lead = np.argwhere(assumed & (series == place))[-1]
        findings.note(
            f"{about(panel.names[place])}{plan.availability.name} is {share[case, lead]:g} at "
            f"{plan.stamp(panel.time[latest[case, lead]])}, and is taken to stay so. If the outage "
            "ends sooner, say so in rows after the last measured one."
        )
    return size * share


def note_if_held_back(
    curves: MeasuredCurves, panel: Panel, cases: Cases, findings: Findings
) -> None:
    """Say which series stand still or are curtailed at their last time of issue."""
    plan = panel.plan
    for series in np.unique(cases.series).tolist():
        origin = int(cases.origins[cases.series == series][-1])
        first = max(origin - recent_steps(plan.step), 0)
        standstill, curtailed = curves.held_back(panel, series, slice(first, origin + 1))
        if standstill[-1] or curtailed[-1]:
            since = first + stretches(standstill | curtailed)[-1][0]
            state = "stood still in good wind" if standstill[-1] else "been far below its curve"
            findings.note(
                f"{about(panel.names[series])}The plant has {state} since "
                f"{plan.stamp(panel.time[since])}. The forecast cannot know when that ends. To "
                "tell it, train with a column in data.available."
            )


def at_trained_size(
    blend: Blend, panel: Panel, cases: Cases, findings: Findings
) -> tuple[Panel, Floats]:
    """The panel with the plants that have grown scaled back, and (cases,), the size of each.

    A plant has grown if it has lately given more than its forecasts can ever be.
    """
    plan = panel.plan
    sizes = np.ones(panel.target.shape)
    for series in np.unique(cases.series) if plan.config.past_target else ():
        origin = cases.origins[cases.series == series][-1]
        limit = float(blend.target.high[series])
        target: Floats = panel.target[series, : origin + 1]
        over = np.flatnonzero(target > _OF_THE_LIMIT * limit)
        lately = over[over > origin - recent_steps(plan.step)]
        if limit <= 0 or len(lately) < _MIN_VALUES_OVER:
            continue
        peak = float(np.sort(target[lately])[-_MIN_VALUES_OVER])
        sizes[series, over[0] :] = peak / limit
        size = _best_size(blend, panel, sizes, series, over[0], origin)
        sizes[series, over[0] :] = size
        findings.problem(
            f"{about(panel.names[series])}{plan.target.name} has lately reached {peak:g}, and was "
            f"never over {limit:g} in training, so the plant is forecast at {size:.2f} times its "
            "size. If the plant has grown, run `windtune update`, or name a column in "
            "data.capacity."
        )
    return _divided(panel, sizes), sizes[cases.series, cases.origins]


def _best_size(
    blend: Blend, panel: Panel, sizes: Floats, series: int, first: int, last: int
) -> float:
    """The factor that fits the forecasts between two rows best, or else that in ``sizes``.

    The peak alone would overstate it where only a cap was lifted.
    """
    every = panel.scorable(panel.complete_cases)
    since = every[every.series == series].within(max(first + 1, blend.history), last + 1)
    if len(since) < _CASES_FOR_SIZE[0]:
        return float(sizes[series, last])
    since = since.thinned(_CASES_FOR_SIZE[1])
    forecast = blend.predict(_divided(panel, sizes), since).point[since.mask]
    truth = panel.truth(since)[since.mask]
    factor = float(forecast @ truth) / max(float(forecast @ forecast), 1e-30)
    return float(np.clip(factor, 1, _OF_THE_LIMIT * sizes[series, last]))


def _divided(panel: Panel, sizes: Floats) -> Panel:
    if (sizes == 1).all():
        return panel
    values = panel.values.copy(order="K")
    values[:, :, 0] /= sizes
    return dataclasses.replace(panel, target=panel.target / sizes, values=values)
