"""Splits a blend's forecasts into what each group of inputs contributes.

A model takes an input that is missing to be at its training mean. The *base* is the forecast with
all inputs missing. The groups are then put back one by one, and each is credited with the change
that it brings. That is done in one order and in its reverse. The mean of the two is the Shapley
value as far as inputs interact only in pairs, and takes two passes for each group, not 2 ** groups.
"""

import dataclasses

import numpy as np

from windtune.data.cases import Cases
from windtune.data.cleaning import Role
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.data.weather import Runs
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.input_checks import without_cells
from windtune.models.plain import Floats

_MAX_SINGLE_INPUTS = 3  # of the data file's measured or known-ahead ones; more are one group
_GROUP_BY_ROLE: dict[Role, str] = {"past": "measured inputs", "ahead": "known-ahead inputs"}
_CASES_FOR_IMPORTANCES = 200  # their shares are then good to a few percent
_ROWS_FOR_IMPORTANCES = 3000  # each pass prepares all rows between its cases


def contributions(blend: Blend, panel: Panel, cases: Cases) -> tuple[Floats, dict[str, Floats]]:
    """The base and each group's contribution, all (cases, leads). They add up to the forecast."""
    panel, cases = _rows_read(panel, cases, blend.history)
    groups = input_groups(panel.plan)

    def forecast_without(names: list[str]) -> Floats:
        places = [place for name in names for place in groups[name]]
        return blend.predict(without_columns(panel, places), cases).point

    base = forecast_without(list(groups))
    whole = forecast_without([])
    found: dict[str, Floats] = {name: np.zeros(base.shape) for name in groups}
    for order in (list(groups), list(groups)[::-1]):
        before = base
        for count, name in enumerate(order, 1):
            after = forecast_without(order[count:]) if count < len(order) else whole
            found[name] += (after - before) / 2
            before = after
    return base, found


def explaining_columns(
    blend: Blend, panel: Panel, cases: Cases, finished: Floats
) -> dict[str, Floats]:
    """The columns of ``predict --explain``, which add up to the ``finished`` forecast."""
    base, by_group = contributions(blend, panel, cases)
    columns = {"base": base} | {f"from {name}": values for name, values in by_group.items()}
    return columns | {"from corrections": finished - sum(columns.values())}


def importances(blend: Blend, panel: Panel, cases: Cases) -> dict[str, float]:
    """Each group's share of the mean size of all `contributions`, on a sample of the last cases."""
    cases = cases[cases.origins > cases.origins[-1] - _ROWS_FOR_IMPORTANCES]
    cases = cases.thinned(_CASES_FOR_IMPORTANCES)
    delivered = panel.delivered(cases.origins)
    by_group = contributions(blend, panel, cases)[1]
    sizes = {name: float(np.abs(values[delivered]).mean()) for name, values in by_group.items()}
    total = sum(sizes.values()) or 1.0
    return {name: size / total for name, size in sizes.items()}


def input_groups(plan: PanelPlan) -> dict[str, list[int]]:
    """The places of each group's columns: the target's past, each rival and each weather source.

    The data file's other inputs are a group each if they are few. Wind components stay together.
    """
    groups = {f"recent {plan.target.name}": [0]} if plan.config.past_target else {}
    pair_of = {name: ", ".join(pair) for pair in plan.components for name in pair}
    for role, together in _GROUP_BY_ROLE.items():
        singles: dict[str, list[int]] = {}
        for place in plan.column_indices(role):
            column = plan.columns[place]
            if column.name in plan.rivals:
                groups[column.name] = [place]
            elif column.from_weather:
                groups.setdefault(column.file, []).append(place)
            else:
                singles.setdefault(pair_of.get(column.name, column.name), []).append(place)
        if len(singles) > _MAX_SINGLE_INPUTS:
            singles = {together: [place for places in singles.values() for place in places]}
        groups |= singles
    return groups


def without_columns(panel: Panel, places: list[int]) -> Panel:
    """The panel in which these of the plan's columns are missing."""
    gone = np.isin(np.arange(len(panel.plan.columns)), places)
    return without_cells(panel, np.broadcast_to(gone, panel.values.shape))


def _rows_read(panel: Panel, cases: Cases, history: int) -> tuple[Panel, Cases]:
    """The panel cut to the rows that these cases' forecasts read, and the cases in it."""
    first = max(int(cases.origins[0]) - history - panel.plan.config.fill_limit, 0)
    rows = slice(first, int(cases.origins[-1]) + panel.horizon + 1)
    runs = panel.runs
    if runs:
        known_from = runs.known_from[:, rows]
        has_run = known_from > known_from[:, :, -1:]  # the last vintage is empty
        runs = Runs(values=runs.values[:, rows], known_from=known_from - first * has_run)
    cut = dataclasses.replace(
        panel,
        time=panel.time[rows],
        target=panel.target[:, rows],
        values=panel.values[:, rows],
        runs=runs,
        availability=None if panel.availability is None else panel.availability[:, rows],
        size=None if panel.size is None else panel.size[:, rows],
    )
    return cut, dataclasses.replace(cases, origins=cases.origins - first)
