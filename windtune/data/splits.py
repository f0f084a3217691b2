"""Training, validation and test. A forecast belongs to the period that holds all its steps."""

import itertools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.clock import DAY, moment, wall_clock
from windtune.data.config import DataConfig
from windtune.data.panel import Panel
from windtune.errors import InputError
from windtune.io.durations import seconds
from windtune.io.table import stamp

MIN_TRAINING_WINDOWS = 30
KEPT_VALUES = 30_000
"""The most forecast values that are kept of each validation block, which is 120 kB."""
_MIN_KEPT_CASES = 100  # however long the horizon, fewer forecasts rank nothing
_USUAL_FOLDS = 3  # with the usual split, each block is then as long as the validation period
# A fold that learns from less favours other settings than the whole data does. With under six
# months, it made the forecaster up to 4% worse than the validation period alone.
_MIN_FOLD_SECONDS = 200 * DAY
_MIN_FOLD_CASES = 1000


@dataclass(frozen=True)
class Fold:
    """Cases to fit on, at any offset, and later ones to score, at the times of issue."""

    train: Cases
    validation: Cases


@dataclass(frozen=True, kw_only=True)
class Split:
    """The cases of the three periods, and ``known``: all to fit on before the test period."""

    train: Cases
    validation: Cases
    test: Cases
    known: Cases


def boundaries_by_share(config: DataConfig, time: Array) -> tuple[int, int]:
    """When validation and test begin. Shares count the file's stamps, so gaps empty no period."""
    rows = np.minimum(np.cumsum(config.split[:2]) * len(time) + 1e-6, len(time) - 1)
    first, second = time[rows.astype(int)].tolist()
    return first, second


def boundaries_by_date(config: DataConfig, time: Array, zone: str | None) -> tuple[int, int]:
    """When validation and test begin, if the split gives their dates on the clock of ``zone``."""
    first, second = (moment(str(date), zone) for date in config.split)
    if not time[0] < first < second <= time[-1]:
        raise InputError(
            f"The dates of the split must be in order, and between {stamp(time[0], zone)} and "
            f"{stamp(time[-1], zone)}, where the data begins and ends."
        )
    return first, second


def split_cases(panel: Panel, cases: Cases, starts: tuple[int, int]) -> Split:
    """Divide the panel's ``cases`` at the rows on which validation and test begin."""
    edges = itertools.pairwise([0, *starts, len(panel.time)])
    periods = [cases.within(start, end) for start, end in edges]
    known = cases.within(0, starts[1])
    if panel.plan.config.shuffle:
        places = np.concatenate([period.places_in(cases) for period in periods])
        cuts = np.cumsum([len(period) for period in periods[:2]])
        shuffled = np.random.default_rng(0).permutation(places)
        periods = [cases[np.sort(part)] for part in np.split(shuffled, cuts)]
        known = cases[np.sort(shuffled[: cuts[1]])]
    train, validation, test = periods
    return Split(
        train=train,
        validation=_scored(panel, validation),
        test=_scored(panel, test),
        known=known,
    )


def _scored(panel: Panel, cases: Cases) -> Cases:
    """Those of a period's cases that would have been issued."""
    return panel.at_issue_times(panel.with_recent_target(cases))


def earlier_folds(panel: Panel, train: Cases) -> list[Fold]:
    """The folds that ``data.folds`` asks for, but for the last, which is the validation period.

    By default they are the last two thirds of training, as far as enough comes before each to
    learn from.
    """
    config = panel.plan.config
    if config.folds != "auto":
        folds = expanding_folds(panel, train, config.folds)
    elif config.shuffle:
        folds = []
    else:
        candidates = expanding_folds(panel, train, _USUAL_FOLDS)
        folds = [fold for fold in candidates if _is_large_enough(panel, fold)]
    return [Fold(fold.train, kept_sample(fold.validation)) for fold in folds]


def _is_large_enough(panel: Panel, fold: Fold) -> bool:
    return bool(
        len(fold.train) >= _MIN_FOLD_CASES
        and np.ptp(panel.time[fold.train.origins]) >= _MIN_FOLD_SECONDS
        and len(fold.validation) >= _MIN_KEPT_CASES
    )


def expanding_folds(panel: Panel, train: Cases, blocks: int) -> list[Fold]:
    """A fold for each of so many equal blocks of ``train`` but the first.

    Each trains on all that came before its block, as in Shao et al. (2021).
    """
    folds = []
    for block in np.array_split(np.arange(len(train)), blocks)[1:]:
        if not len(block):
            continue
        before = train.within(0, train.origins[block[0]] + 1)
        scored = _scored(panel, train[block])
        # A series that has hardly begun is unknown to the fold's models, and would swamp its score.
        scored = scored[well_known(before, panel)[scored.series]]
        folds.append(Fold(before, scored))
    return folds


def kept_sample(cases: Cases) -> Cases:
    """Those of a validation block's cases whose forecasts are stored with each trial."""
    return cases.thinned(max(KEPT_VALUES // len(cases.leads), _MIN_KEPT_CASES))


def well_known(cases: Cases, panel: Panel) -> Array:
    """(series,), whether each has enough of ``cases`` for a model to learn it."""
    return np.bincount(cases.series, minlength=len(panel.names)) >= MIN_TRAINING_WINDOWS


def refit_interval(text: str) -> pd.DateOffset:
    """``"1mo"`` as calendar months, or a duration such as ``"7d"``."""
    if months := re.fullmatch(r"\s*([1-9]\d*)?\s*mo(?:nths?)?\s*", text.lower()):
        return pd.DateOffset(months=int(months[1] or 1))
    if re.fullmatch(r"\s*\d*\s*m[se]?\s*", text.lower()):  # a month to pandas, a minute to others
        raise InputError(f"{text!r} is ambiguous. Write 1mo for a month, and 1min for a minute.")
    try:
        return pd.DateOffset(seconds=seconds(text))
    except InputError:
        raise InputError(f"{text!r} is no interval. Write it like 7d or 1mo.") from None


def refit_rows(panel: Panel, first: int, test: Cases, every: str | None) -> list[int]:
    """The rows before which the models are fitted anew, from row ``first``, where the test begins.

    A fit serves the forecasts whose steps begin at its row or later. One that would serve none
    is left out.
    """
    if every is None:
        return [first]
    zone = panel.plan.clock
    start = pd.Timestamp(wall_clock(panel.time[[first]], zone)[0], unit="s")
    interval = refit_interval(every)
    rows = [first]
    count = 1
    while (due := moment(start + count * interval, zone)) <= panel.time[test.origins[-1] + 1]:
        rows.append(int(np.searchsorted(panel.time, due)))
        count += 1
    serving = np.searchsorted(rows, test.origins + 1, side="right") - 1
    return [rows[place] for place in np.unique(serving)]
