"""Tells impossible values that are a code or a spike from those that are in another unit.

The first kind is made missing. Doing so with the second would leave only the calm hours to score.
"""

import numpy as np

from windtune.arrays import Array
from windtune.data.building.source_tables import Tables, about
from windtune.data.building.to_panel import possible_in
from windtune.data.cleaning import Column, describe, peak_of, possible_values
from windtune.data.clock import DAY
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.grid import stretches
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.columns import find
from windtune.io.names import same_name
from windtune.io.table import stamp

_MANY = 0.02  # of a column's values
_MANY_LEVELS = 10  # a logger has fewer codes
_OF_A_RIGHT_CAPACITY = 1.2  # gusts lift a turbine a little over its rating
_OTHER_UNIT = 100  # a unit's prefix changes values by 1,000, and a calm season by under 10
_MIN_ROWS_IN_A_UNIT = 72
_AS_WIND_PERSISTS = 0.7  # the correlation of one row with the next
_LEAST_OF_CAPACITY = 0.02  # any plant gives more at some time
_ROWS_TO_REACH_IT = 500  # a shorter file may be one calm


def check_units(plan: PanelPlan, tables: Tables) -> None:
    """Refuse a target, a known-ahead column or a capacity that seems to be in another unit.

    A gap in any other column leaves the same rows to be scored.
    """
    for series, capacity in zip(plan.series, plan.given_capacity, strict=True):
        for column in plan.columns:
            table = tables.weather_of(column.source, series)
            if not column.from_weather:
                table = tables.data[series]
            if table is None or column.role not in ("target", "ahead"):
                continue
            values = table.numbers[find(column.name, table.numbers, partly=False)]
            impossible = possible_in(plan, column, table, series)[1]
            limit = capacity if column.role == "target" else np.nan
            if not plan.capacity_column:
                impossible = impossible | (values > _OF_A_RIGHT_CAPACITY * limit)
            _check_column(plan.config, series, column, values, impossible, limit)
            if column.role == "target":
                _check_unit_stays(plan.config, series, column.name, table, values)
    targets = [possible_values(plan.target, tables.data[name])[0] for name in plan.series]
    _check_capacity_is_reached(plan.target, targets, plan.given_capacity)


def possible_actuals(
    config: DataConfig, series: str, name: str, table: Table, findings: Findings
) -> Array:
    """The column ``name`` of measurements to score against, without its impossible values."""
    capacity = config.one_capacity
    if isinstance(config.capacity, dict):
        capacity = config.capacity.get(same_name(series, config.capacity) or "")
    values = table.numbers[name]
    column = describe(name, table.units[name], "target", values, directions=None, source=None)
    column = column.with_limits([values], capacity)
    possible, impossible = possible_values(column, table)
    _check_column(config, series, column, values, impossible, capacity or np.nan)
    _check_unit_stays(config, series, name, table, possible)
    _check_capacity_is_reached(column, [possible], np.array([capacity or np.nan]))
    if impossible.any():
        findings.note(
            f"{about(series)}{name}: {impossible.sum():,} impossible values are left out."
        )
    return possible


def _check_column(
    config: DataConfig,
    series: str,
    column: Column,
    values: Array,
    impossible: Array,
    capacity: float,
) -> None:
    count = int(impossible.sum())
    known = int(np.isfinite(values).sum())
    if "impossible" in config.allow or count <= _MANY * known:
        return
    if len(np.unique(values[impossible])) < _MANY_LEVELS:
        return
    cause = "Is some or all of it in another unit? Give a speed's in its name, as in 'wind (km/h)'."
    if column.role == "target" and column.kind != "speed":
        cause = "Does its unit change? If the plant grows, name a column in data.capacity."
    if np.isfinite(capacity):
        cause = f"Is the capacity, {capacity:g}, in the same unit?"
    raise InputError(
        f"{about(series)}{count / known:.0%} of the values of {column.name} are impossible, such "
        f"as {np.quantile(values[impossible], 0.5, method='lower'):g}, and only the others would "
        f'be scored. {cause} If they are faults, set allow = ["impossible"] in [data].'
    )


def _check_unit_stays(
    config: DataConfig, series: str, name: str, table: Table, values: Array
) -> None:
    """Refuse days on end in MW among kW. They look like a standstill, but rise and fall."""
    if "impossible" in config.allow:
        return
    peak = peak_of(values)
    known = np.isfinite(values)
    time = table.time[known]
    values = values[known]
    for start, end in stretches(np.abs(values) < peak / _OTHER_UNIT):
        if end - start < _MIN_ROWS_IN_A_UNIT or time[end - 1] - time[start] < 3 * DAY:
            continue
        small = values[start:end]
        # An idle plant's meter shows a little consumption, or noise around zero.
        if peak_of(small) < peak / _OTHER_UNIT**2 or np.mean(small * np.mean(values) > 0) < 0.5:
            continue
        has_levels = len(np.unique(small)) >= _MIN_ROWS_IN_A_UNIT / 2
        if has_levels and np.corrcoef(small[1:], small[:-1])[0, 1] > _AS_WIND_PERSISTS:
            raise InputError(
                f"{about(series)}From {stamp(time[start], table.zone)} to "
                f"{stamp(time[end - 1], table.zone)}, {name} stays under {peak_of(small):g}, and "
                f"elsewhere it reaches {peak:g}. If its unit changes, convert it. If those values "
                'are right, set allow = ["impossible"] in [data].'
            )


def _check_capacity_is_reached(column: Column, targets: list[Array], capacities: Array) -> None:
    """A capacity in kW beside a target in MW would make the normalised errors tiny."""
    shares = [
        peak_of(values) / capacity
        for values, capacity in zip(targets, capacities, strict=True)
        if np.isfinite(capacity) and np.isfinite(values).sum() >= _ROWS_TO_REACH_IT
    ]
    if shares and 0 < max(shares) < _LEAST_OF_CAPACITY:
        raise InputError(
            f"{column.name} reaches only {max(shares):.2%} of the capacity. Give the capacity in "
            "the same unit."
        )
