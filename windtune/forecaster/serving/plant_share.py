"""How much of a plant a forecast is for: the models learn it whole, at one size."""

import numpy as np

from windtune.data.building.source_tables import about
from windtune.data.cases import Cases
from windtune.data.grid import last_seen
from windtune.data.panel import Panel
from windtune.models.plain import Floats


def known_share(panel: Panel, cases: Cases) -> Floats:
    """(cases, leads), the plant's size, times its availability if ``known_ahead`` lists that.

    A backtest scales both the forecasts and the targets by it.
    """
    where = cases.series[:, None], cases.rows
    share = np.ones(cases.mask.shape) if panel.size is None else panel.size[where]
    column = panel.plan.availability
    if column and column.role == "ahead" and panel.availability is not None:
        share = share * np.nan_to_num(panel.availability[where], nan=1.0)
    return share


def expected_share(panel: Panel, cases: Cases, end: int, notes: list[str]) -> Floats:
    """(cases, leads), the plant's size times the availability that each origin had to expect.

    The availability of later rows is known if ``known_ahead`` lists it, or if they come after the
    ``end`` of the measurements. Beyond the last known value that one goes on, with a note.
    """
    plan, where = panel.plan, (cases.series[:, None], cases.rows)
    size = np.ones(cases.mask.shape) if panel.size is None else panel.size[where]
    if plan.availability is None or panel.availability is None:
        return size
    series, origins, given = cases.series[:, None], cases.origins[:, None], panel.availability
    seen = last_seen(np.isfinite(given))
    sees_ahead = (origins >= end) | (plan.availability.role == "ahead")
    latest = np.where(sees_ahead, seen[where], seen[series, origins])
    # A blank beside measured power, or between two entries, means that all was available.
    measured = last_seen(np.isfinite(panel.values[:, :, 0]))[series, origins]
    is_open = ~sees_ahead | (latest == seen[series, -1])
    carried = is_open & (latest >= np.maximum(measured - plan.config.fill_limit, 0))
    share = np.where(carried | (latest == cases.rows), given[series, latest], 1.0)
    assumed = (share < 1) & (latest < cases.rows) & panel.delivered(cases.origins)
    for place in np.unique(cases.series[assumed.any(axis=1)]):
        case, lead = np.argwhere(assumed & (series == place))[-1]
        notes.append(
            f"{about(panel.names[place])}{plan.availability.name} is {share[case, lead]:g} at "
            f"{plan.stamp(panel.time[latest[case, lead]])}, and is taken to stay so. If the outage "
            "ends sooner, say so in rows after the last measured one."
        )
    return size * share
