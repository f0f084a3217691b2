"""Finds inputs that hold the future: measurements that pose as forecasts, and decompositions.

Both tests ask how much of the target's *innovations* the columns explain, which is the variance
that the target's own past leaves. A real forecast gets the level right, and not each step's gusts.
"""

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.column_roles import ColumnRoles
from windtune.data.building.source_tables import Tables
from windtune.data.cleaning import Column, possible_values, weather_file
from windtune.data.clock import DAY
from windtune.data.config import DataConfig
from windtune.data.plan import PanelPlan
from windtune.data.weather import USUAL_DELAY
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.durations import seconds
from windtune.io.table import listed, step_of
from windtune.io.weather_runs import PREVIOUS_DAY

_MIN_ROWS = 100
_MAX_ROWS = 20_000  # the latest of training; more would only take longer

_NEARLY_EQUAL = 0.98
_EQUAL = 0.9995  # a published load forecast comes to 0.995, and only a copy nearer
_NOISE_PERSISTS = 0.5  # a sensor's errors come and go, and a forecast's last for hours
# The share of a target's innovations that a column explains. At hourly steps it is at most 0.22 for
# real forecasts, and from 0.77 up for anemometers, however smoothed. Shorter steps have more noise:
# there it is at most 0.09 for forecasts, and 0.61 for the anemometer of a much curtailed farm.
_EXPLAINS_HOURS = 0.7
_EXPLAINS_MINUTES = 0.55
# Curtailment makes jumps that no wind explains, and they would hide a measured one.
_OUTLIERS = 0.2  # of the rows
_ROWS_TO_TRIM = 1000  # with fewer, leaving rows out lets a regression explain too much
# A load has a daily cycle, and a forecaster knows the holidays that its past cannot tell.
_DAILY_CYCLE = 0.6
_EXPLAINS_ALL = 0.95
# Steps before and after a row: enough to undo a running mean, centred or trailing.
_STEPS_BACK = 6
_STEPS_ON = 3
_LONGEST_STEP_TO_JUDGE = 3 * 3600  # means over longer steps are well forecast, changes and all

# The share of the next step's innovation that past inputs explain. A reading at the end of each
# step explains 0.46 of a random walk's next mean, and nothing that is measured in place does more.
_FORESEES = 0.6
# The same for columns that look computed, since they are very smooth or add up to another. On the
# bundled turbine, VMD, EMD, wavelets and two-sided filters of the wind explain 0.26 to 0.56 of the
# power's innovations, and those of the power itself 0.6 to 1. Causal filters explain 0.03.
_COMPUTED_FORESEE = 0.2
_SMOOTH = 0.4  # the share of a column's changes that its own past explains; under 0.2 for sensors
_ADDS_UP = 1e-3  # the variance of a weighted sum of standardised columns, which is 0 but for noise
_ROWS_PER_COEFFICIENT = 5  # with fewer, a regression explains anything
_MAX_COEFFICIENTS = 300


def checked_leaks(
    config: DataConfig,
    tables: Tables,
    roles: ColumnRoles | PanelPlan,
    until: int,
) -> list[str]:
    """The reasons why these columns leak the future, if ``data.allow`` lets them.

    It looks at the rows before the moment ``until``, in the series that has most targets there.

    Raises:
        InputError: They leak, and that is not allowed.
    """
    target = roles.columns[0]

    def measured_rows(name: str) -> int:
        table = tables.data[name]
        return int(np.isfinite(possible_values(target, table)[0][table.time < until]).sum())

    series = max(tables.data, key=measured_rows)
    data = tables.data[series]
    files = {weather_file(source): tables.weather_of(source, series) for source in tables.weather}
    found = []
    for file, table in {"data": data, **files}.items():
        if table is None or table.lead is not None:  # runs say when they were known
            continue
        columns = [column for column in roles.columns if column.file == file]
        found += _made_too_late(config, table, columns, step_of(data.time))

        step = max(step_of(data.time), step_of(table.time))
        last = int(data.time[data.time < until][-1])
        count = min((last - int(data.time[0])) // step + 1, _MAX_ROWS)
        truth = _step_means(target, data, last, step, count)
        inputs: dict[str, dict[str, Array]] = {"ahead": {}, "past": {}}
        for column in columns:
            if column.role in inputs and column.kind != "direction":
                inputs[column.role][column.name] = _step_means(column, table, last, step, count)
        found += _measured_columns(inputs["ahead"], roles.components, truth, step)
        found += _derived_columns(inputs["past"], truth, step)

    found += _copies(tables, until)
    if found and "leaks" not in config.allow:
        text = "\n".join(f"{reason} {remedy}" for reason, remedy in found)
        raise InputError(
            f"{text}\nSo the scores would be too good. To go on all the same, with results that "
            'are marked as leaking, run the experiment with allow = ["leaks"] in [data].'
        )
    return [reason for reason, _ in found]


def _made_too_late(
    config: DataConfig, table: Table, columns: list[Column], data_step: int
) -> list[tuple[str, str]]:
    """A reason and a remedy for known-ahead columns of which the file says that they were not."""
    ahead = [column.name for column in columns if column.role == "ahead"]
    if ahead and table.plan.reanalysis:
        reason = f"The known-ahead columns {listed(ahead)} are a reanalysis, made afterwards."
        return [(reason, "Use archived forecasts, or leave known_ahead out.")]

    # Open-Meteo's plain column is the newest run for its hour, if it has older ones beside it.
    reach = config.horizon * (seconds(config.step) if config.step else data_step)
    if config.delivery:
        reach = 2 * DAY - config.issue_seconds[0]
    with_ages = {PREVIOUS_DAY.sub("", name) for name in table.numbers if PREVIOUS_DAY.search(name)}
    late = []
    for name in ahead:
        age = PREVIOUS_DAY.search(name)
        days = int(age[1]) if age else 0
        if PREVIOUS_DAY.sub("", name) in with_ages and days * DAY < reach + seconds(USUAL_DELAY):
            late.append(name)
    if not late:
        return []
    reason = f"The known-ahead columns {listed(late)} come from runs after the time of issue."
    return [(reason, "Give their file as [data.weather], where each is used once it was made.")]


def _copies(tables: Tables, until: int) -> list[tuple[str, str]]:
    """A reason, if copied values were kept that will be scored."""
    scored = sum(int(np.sum(copies.time >= until)) for copies in tables.kept_copies)
    if not scored:
        return []
    return [(f"{scored:,} values of the target after training are copies of earlier ones.", "")]


def _step_means(column: Column, table: Table, last: int, step: int, count: int) -> Array:
    """The column's means over ``count`` steps, of which the last is at the moment ``last``."""
    rows = np.round((table.time - last) / step).astype("int64") + count - 1
    inside = (rows >= 0) & (rows < count)
    values = pd.Series(possible_values(column, table)[0][inside])
    return values.groupby(rows[inside]).mean().reindex(range(count)).to_numpy()


def _measured_columns(
    ahead: dict[str, Array], components: list[tuple[str, str]], target: Array, step: int
) -> list[tuple[str, str]]:
    """A reason and a remedy for each known-ahead column that follows the target too well."""
    inputs = {repr(name): values for name, values in ahead.items()}
    for u, v in components:
        if u in ahead and v in ahead:
            inputs[f"{u!r}, as a speed with {v!r},"] = np.hypot(ahead[u], ahead[v])
    day = max(DAY // step, 1)
    too_much = _EXPLAINS_MINUTES if step < 3600 else _EXPLAINS_HOURS
    if _has_daily_cycle(target, day):
        too_much = _EXPLAINS_ALL
    found = []
    for name, values in inputs.items():
        level = _correlation(values, target)
        if abs(level) > _EQUAL or _is_a_noisy_copy(values, target, day):
            sign = f"all but equals the target (r = {level:.3f})"
        elif step > _LONGEST_STEP_TO_JUDGE:
            continue
        elif (share := _explained_at_the_same_step(values, target, day)) > too_much:
            sign = (
                "follows the target from step to step, as no forecast does: it explains "
                f"{share:.0%} of what the target's own past cannot"
            )
        else:
            continue
        remedy = "A measured column is a past input, so take it out of known_ahead."
        found.append((f"The known-ahead column {name} {sign}.", remedy))
    return found


def _derived_columns(past: dict[str, Array], target: Array, step: int) -> list[tuple[str, str]]:
    """A reason and a remedy, if past inputs were computed from later rows than their own."""
    remedy = (
        "Leave such columns out, or choose the others with inputs. model.transform decomposes "
        "only what was known at each time of issue."
    )
    candidates = {}
    for name, values in past.items():
        for lead in range(1, _STEPS_BACK + 1):
            if _correlation(_changes(_earlier(values, lead)), _changes(target)) > _EQUAL:
                return [(f"The input {name!r} is the target of a later row.", remedy)]
        if np.isfinite(values).mean() > 0.5 and not _comes_before(values, target):
            candidates[name] = _earlier(values, 1)
    if not candidates:
        return []

    day = max(DAY // step, 1)
    own_past = _own_past(target, day)
    share = _explained(target, own_past, _windows(list(candidates.values())))
    if share <= _FORESEES:
        # The sun's height and the hour are smooth too, and they do foresee a daily cycle.
        if _has_daily_cycle(target, day) or share <= _COMPUTED_FORESEE:
            return []
        if not _adds_up([_earlier(target, 1), *candidates.values()]):
            smooth = {name: values for name, values in candidates.items() if _is_smooth(values)}
            sensors = _windows([candidates[name] for name in candidates if name not in smooth])
            gain = _explained(target, [*own_past, *sensors], _windows(list(smooth.values())))
            if gain <= _COMPUTED_FORESEE:
                return []
            candidates = smooth

    alone = {
        name: _explained(target, own_past, _windows([own])) for name, own in candidates.items()
    }
    names = [name for name in alone if alone[name] >= max(alone.values()) / 10] or list(alone)
    reason = (
        f"The inputs hold the future, above all {listed(names)}: they explain {share:.0%} of the "
        "next step's change. That happens when the whole series is decomposed or smoothed."
    )
    return [(reason, remedy)]


def _is_smooth(values: Array) -> bool:
    changes = _changes(values)
    before = [_earlier(changes, lag) for lag in range(1, _STEPS_BACK + 1)]
    return _explained(changes, [np.ones(len(values))], before) > _SMOOTH


def _comes_before(values: Array, target: Array) -> bool:
    """Whether the target follows the column, as it does an upwind sensor.

    A filter that looks ahead looks back as well, and so also follows the target.
    """

    def strongest(lags: range) -> float:
        return max(abs(_correlation(_changes(_earlier(values, n)), _changes(target))) for n in lags)

    return strongest(range(1, _STEPS_BACK + 1)) > 1.5 * strongest(range(-_STEPS_BACK, 1))


def _adds_up(columns: list[Array]) -> bool:
    """Whether one of the columns is a weighted sum of several others."""
    correlations = pd.DataFrame(np.column_stack(columns)).corr().fillna(0).to_numpy(copy=True)
    np.fill_diagonal(correlations, 1)
    is_twin = np.tril(np.abs(correlations) > 1 - 10 * _ADDS_UP, k=-1).any(axis=1)
    return bool(np.linalg.eigvalsh(correlations[~is_twin][:, ~is_twin])[0] < _ADDS_UP)


def _windows(columns: list[Array]) -> list[Array]:
    """Each column's last few steps: as many as a regression on these rows can bear."""
    if not columns:
        return []
    most = min(len(columns[0]) // (2 * _ROWS_PER_COEFFICIENT), _MAX_COEFFICIENTS)
    steps = int(np.clip(most // len(columns), 1, _STEPS_BACK))
    return [_earlier(values, lag) for values in columns for lag in range(steps)]


def _has_daily_cycle(target: Array, day: int) -> bool:
    """Whether it changes as it did a day before. A wind's level may last as long, but not that."""
    changes = _changes(target, max(day // 8, 1))
    return _correlation(changes, _earlier(changes, day)) > _DAILY_CYCLE


def _is_a_noisy_copy(values: Array, target: Array, day: int) -> bool:
    """Whether they are nearly equal apart from the daily cycle, with errors that do not last."""
    ours = _changes(values, day)
    theirs = _changes(target, day)
    level = _correlation(ours, theirs)
    if abs(level) <= _NEARLY_EQUAL:
        return False
    errors = theirs / np.nanstd(theirs) - level * ours / np.nanstd(ours)
    return _correlation(errors, _earlier(errors, 1)) < _NOISE_PERSISTS


def _explained_at_the_same_step(values: Array, target: Array, day: int) -> float:
    """The share of the target's innovations that the column's nearby steps explain."""
    both = np.isfinite(values) & np.isfinite(target)
    if both.sum() < _MIN_ROWS:
        return 0.0
    # Matching quantiles undoes the power curve, which is possible between rest and full power.
    low, high = np.quantile(target[both], [0.02, 0.98])
    at_part_load = np.abs(target - (low + high) / 2) < 0.47 * (high - low)
    levels = np.linspace(0, 1, 101)
    curve = np.quantile(values[both], levels)
    if _correlation(values, target) <= 0:
        curve = curve[::-1]
    undone = np.interp(target, np.quantile(target[both], levels), curve)

    is_judged = (pd.Series(at_part_load).rolling(3).sum() == 3).to_numpy()
    nearby = [_earlier(values, lag) for lag in range(-_STEPS_ON, _STEPS_BACK + 1)]
    judged = np.where(is_judged, undone, np.nan)
    return _explained(judged, _own_past(undone, day), nearby, trimmed=True)


def _own_past(target: Array, day: int) -> list[Array]:
    """The target's last steps, and those of a day and a week before."""
    cycles = [cycle for cycle in (day, 7 * day) if len(target) > 4 * cycle]
    lags = [*range(1, _STEPS_BACK + 1), *(cycle + n for cycle in cycles for n in (0, 1))]
    return [np.ones(len(target)), *(_earlier(target, lag) for lag in lags)]


def _explained(
    target: Array, known: list[Array], added: list[Array], *, trimmed: bool = False
) -> float:
    """The partial R² of the ``added`` regressors, adjusted for their number.

    If ``trimmed``, each regression leaves out the rows that it fits worst.
    """
    table = np.column_stack([*known, *added, target])
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < max(_MIN_ROWS, _ROWS_PER_COEFFICIENT * len(added)):
        return 0.0
    truth = table[:, -1]

    def variance_left(count: int) -> float:
        kept = np.ones(len(truth), bool)
        for _ in range(3 if trimmed and len(truth) >= _ROWS_TO_TRIM else 1):
            weights = np.linalg.lstsq(table[kept, :count], truth[kept])[0]
            squares = (truth - table[:, :count] @ weights) ** 2
            variance = squares[kept].sum() / (kept.sum() - count)
            kept = squares <= np.quantile(squares, 1 - _OUTLIERS)
        return float(variance)

    before = variance_left(len(known))
    if before <= 1e-9 * np.var(truth):  # a formula, whose innovations are only rounding
        return 0.0
    return 1 - variance_left(len(known) + len(added)) / before


def _correlation(first: Array, second: Array) -> float:
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < _MIN_ROWS // 10 or not np.ptp(first[both]) or not np.ptp(second[both]):
        return 0.0
    return float(np.corrcoef(first[both], second[both])[0, 1])


def _earlier(values: Array, steps: int) -> Array:
    """At each row, the value of so many steps before."""
    return pd.Series(values).shift(steps).to_numpy()


def _changes(values: Array, steps: int = 1) -> Array:
    return values - _earlier(values, steps)
