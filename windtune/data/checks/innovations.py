"""Statistical signs that a column holds the target's future.

The tests ask how much of the target's *innovations* a column explains, which is the variance that
the target's own past leaves. A real forecast gets the level right, and not each step's gusts. All
arrays here have one value for each step, and NaN where that is missing.
"""

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.clock import DAY
from windtune.io.durations import duration
from windtune.io.table import listed

_MIN_ROWS = 100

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
_CHANGES_ALIKE = (
    0.2  # anemometers' changes correlate more with the target's, even under curtailment
)
# A load has a daily cycle, and a forecaster knows the holidays that its past cannot tell.
_DAILY_CYCLE = 0.6
_EXPLAINS_ALL = 0.95
# Steps before and after a row: enough to undo a running mean, centred or trailing.
_STEPS_BACK = 6
_STEPS_ON = 3
_LONGEST_STEP_TO_JUDGE = 3 * 3600  # means over longer steps are well forecast, changes and all

# The share of the next step's innovation that past inputs explain, if they look computed: they are
# very smooth, or add up to another. On the bundled turbine, VMD, EMD, wavelets and two-sided
# filters of the wind explain 0.26 to 0.56, those of the power 0.6 to 1, and causal filters 0.03.
# Sensors are not judged: readings at the end of each step explain 0.67 of a real farm's next mean.
_FORESEES = 0.2
_FORESEES_A_CYCLE = 0.6  # the sun's height is smooth too, and does foresee a daily cycle
_SMOOTH = 0.4  # the share of a column's changes that its own past explains; under 0.2 for sensors
_ADDS_UP = 1e-3  # the variance of a weighted sum of standardised columns, which is 0 but for noise
_ROWS_PER_COEFFICIENT = 5  # with fewer, a regression explains anything
_MAX_COEFFICIENTS = 300


def sign_of_measurement(values: Array, target: Array, step: int) -> str | None:
    """How a column follows the target too well to be a forecast, if it does. It ends a sentence."""
    day = max(DAY // step, 1)
    level = _correlation(values, target)
    if abs(level) > _EQUAL or _is_a_noisy_copy(values, target, day):
        return f"all but equals the target (r = {level:.3f})"
    if _is_mean_of(target, values):
        return "is the target's mean over its own period"
    is_near = _strongest(values, target, range(-_STEPS_ON, _STEPS_ON + 1)) > _CHANGES_ALIKE
    if step > _LONGEST_STEP_TO_JUDGE or not is_near:
        return None
    too_much = _EXPLAINS_MINUTES if step < 3600 else _EXPLAINS_HOURS
    if _has_daily_cycle(target, day):
        too_much = _EXPLAINS_ALL
    share = _explained_at_the_same_step(values, target, day)
    if share <= too_much:
        return None
    return (
        f"follows the target from step to step, as no forecast does: it explains {share:.0%} of "
        "what the target's own past cannot"
    )


def sign_of_later_rows(values: Array, target: Array, step: int, first_lead: int) -> str | None:
    """How a past input was taken from later rows, if it was. It ends a sentence.

    A shift that does not reach the ``first_lead`` gives nothing away that is scored.
    """
    if _is_mean_of(target, values):
        return "is the target's mean over a period that has not ended"
    lead = _best_lead(values, target)
    if lead < first_lead:
        return None
    in_place = _earlier(values, lead)
    is_target = _correlation(_changes(in_place), _changes(target)) > _EQUAL
    is_far = lead * step > _LONGEST_STEP_TO_JUDGE  # a sensor upwind leads by less
    if is_target or (is_far and sign_of_measurement(in_place, target, step)):
        return f"was measured {duration(lead * step)} after its row"
    return None


def _best_lead(values: Array, target: Array) -> int:
    """By how many steps the column leads the target, where their changes are most alike."""
    size = 2 * len(target)
    ours, theirs = (np.fft.rfft(np.nan_to_num(_changes(own)), size) for own in (values, target))
    alike = np.abs(np.fft.irfft(theirs * ours.conj(), size))
    return int(np.fft.fftfreq(size, 1 / size)[alike.argmax()].round())


def _is_mean_of(target: Array, values: Array) -> bool:
    """Whether the column holds one value for each stretch of rows, which is the target's mean."""
    stretch = np.cumsum(_changes(values) != 0)
    if not _MIN_ROWS // 10 <= stretch[-1] <= len(values) / 2:
        return False
    means = pd.Series(target).groupby(stretch).transform("mean").to_numpy()
    fit = _correlation(values, means)
    # Another meter of the same power also equals the means, where both of them rest.
    return fit > _EQUAL and 1 - _correlation(values, target) > 10 * (1 - fit) + 1e-3


def sign_of_decomposition(past: dict[str, Array], target: Array, step: int) -> str | None:
    """A sentence, if these past inputs together foresee the next step as no measurement does."""
    candidates = {
        name: _earlier(values, 1)
        for name, values in past.items()
        if np.isfinite(values).mean() > 0.5 and not _comes_before(values, target)
    }
    computed = candidates
    if not _adds_up([_earlier(target, 1), *candidates.values()]):
        computed = {name: values for name, values in candidates.items() if _is_smooth(values)}
    if not computed:
        return None

    day = max(DAY // step, 1)
    own_past = _own_past(target, day)
    sensors = _windows([values for name, values in candidates.items() if name not in computed])
    share = _explained(target, [*own_past, *sensors], _windows(list(computed.values())))
    if share <= (_FORESEES_A_CYCLE if _has_daily_cycle(target, day) else _FORESEES):
        return None
    alone = {name: _explained(target, own_past, _windows([own])) for name, own in computed.items()}
    names = [name for name in alone if alone[name] >= max(alone.values()) / 10] or list(alone)
    return (
        f"The inputs hold the future, above all {listed(names)}: they explain {share:.0%} of the "
        "next step's change. That happens when the whole series is decomposed or smoothed."
    )


def _is_smooth(values: Array) -> bool:
    changes = _changes(values)
    before = [_earlier(changes, lag) for lag in range(1, _STEPS_BACK + 1)]
    return _explained(changes, [np.ones(len(values))], before) > _SMOOTH


def _comes_before(values: Array, target: Array) -> bool:
    """Whether the target follows the column, as it does an upwind sensor.

    A filter that looks ahead looks back as well, and so also follows the target.
    """
    before = _strongest(values, target, range(1, _STEPS_BACK + 1))
    return before > 1.5 * _strongest(values, target, range(-_STEPS_BACK, 1))


def _strongest(values: Array, target: Array, lags: range) -> float:
    """The highest correlation of their changes, with the column so many steps earlier."""
    ours = _changes(values)
    theirs = _changes(target)
    return max(abs(_correlation(_earlier(ours, lag), theirs)) for lag in lags)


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
    if abs(level) <= _NEARLY_EQUAL or np.isfinite(ours + theirs).sum() < _MIN_ROWS // 2:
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
