"""Training, validation and test. A forecast belongs to the period that holds all its targets."""

import datetime
import itertools

import numpy as np
import pandas as pd

from windtune.data.columns import Array
from windtune.data.config import DataConfig
from windtune.data.reading.table import stamp
from windtune.errors import InputError


def moment(text: str) -> int:
    """A date from the settings, on the same clock as the stamps."""
    return int(pd.Timestamp(datetime.datetime.fromisoformat(text)).timestamp())


def boundaries(config: DataConfig, time: Array) -> tuple[int, int]:
    """When validation and test begin. Shares count the file's rows, so gaps empty no period."""
    if len(config.split) == 3:
        rows = np.minimum(np.cumsum(config.split[:2]) * len(time) + 1e-6, len(time) - 1)
        first, second = time[rows.astype(int)]
        return int(first), int(second)
    first, second = (moment(str(date)) for date in config.split)
    if not time[0] < first < second <= time[-1]:
        raise InputError(
            f"The dates of the split must be in order, and between {stamp(time[0])} and "
            f"{stamp(time[-1])}, where the data begins and ends."
        )
    return first, second


def split_origins(config: DataConfig, origins: Array, rows: tuple[int, int]) -> list[Array]:
    edges = [0, *rows, np.inf]
    periods = [
        origins[(origins + 1 >= start) & (origins + config.horizon < end)]
        for start, end in itertools.pairwise(edges)
    ]
    if not config.shuffle:
        return periods
    shuffled = np.random.default_rng(0).permutation(np.concatenate(periods))
    return [np.sort(part) for part in np.split(shuffled, np.cumsum(list(map(len, periods[:2]))))]


def ordered_folds(
    train: Array, validation: Array, count: int, horizon: int
) -> list[tuple[Array, Array]]:
    """Shao et al. (2021): each fold trains on all that came before it. The last is validation."""
    blocks = np.array_split(train, count)[1:]
    earlier = [(train[train + horizon <= block[0]], block) for block in blocks if len(block)]
    return [*earlier, (train, validation)]
