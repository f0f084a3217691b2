"""Tells the two passes of the hour that a local clock repeats in autumn.

Only the order of a series' own rows can tell them apart. So the rows around a clock change are
first grouped by series, or by weather run, however the file interleaves those.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from windtune.arrays import Array
from windtune.io.durations import DAY
from windtune.io.table import Cells, stamp

# A column that names series has about as many values as a stamp has rows. Series that begin or
# end, and the runs of two days, make it somewhat more.
_VALUES_PER_ROW_OF_A_STAMP = 5
_IN_ORDER = 0.8  # of the steps from row to row; overlapping exports jump back now and then


def in_their_passes(local: Array, first: Array, second: Array, cells: Cells) -> Array:
    """Each row's moment in UTC; NaN where the order of the rows does not tell the pass.

    Args:
        local: Each row's stamp on the local clock, in seconds.
        first: The first moment at which the clock shows that stamp.
        second: The last such moment, which is later only in the repeated hour.
        cells: The rows' columns. A warning is added if their order settles nothing.
    """
    time = first.copy()
    twice = first < second
    repeated = np.unique(local[twice])
    for change in repeated[np.diff(repeated, prepend=-np.inf) > DAY]:
        near = np.flatnonzero(np.abs(local - change) <= DAY)
        series = _series_codes(cells, near, local[near], twice[near])
        for places in pd.Series(series).groupby(series).indices.values():
            rows = near[places]
            steps = np.diff(local[rows][~twice[rows]])
            forward = np.sum(steps > 0)
            backward = np.sum(steps < 0)
            if max(forward, backward) < _IN_ORDER * (forward + backward):
                time[rows[twice[rows]]] = np.nan
                continue
            if backward > forward:
                rows = rows[::-1]
            later = rows[_in_second_pass(local[rows], twice[rows])]
            time[later] = second[later]
        if np.isnan(time[near[twice[near]]]).any():
            cells.warnings.append(
                f"The clock shows {stamp(change)} twice, and the rows are not in the order of "
                "time, so those two hours are left out. Write the timestamps with their offsets."
            )
    return time


def _series_codes(cells: Cells, rows: Array, local: Array, twice: Array) -> Array:
    """A number for each row's series, from the columns that tell apart rows with one stamp."""
    codes = np.zeros(len(rows), int)
    if twice.all():
        return codes

    def repeats(codes: Array) -> int:
        return int(pd.DataFrame({"stamp": local, "series": codes})[~twice].duplicated().sum())

    left = repeats(codes)
    most = _VALUES_PER_ROW_OF_A_STAMP * np.unique(local[~twice], return_counts=True)[1].max()
    columns = [_codes(column.take(rows)) for column in cells.columns.values()] if left else []
    for column in sorted(columns, key=np.max):  # names have fewer values than measurements
        finer = pd.factorize(codes * (column.max() + 1) + column)[0]
        if column.max() < most and repeats(column) == 0:
            return column  # it needs no help from those before, one of which may be a status
        if finer.max() < most and repeats(finer) < left:
            codes = finer
            left = repeats(finer)
    return codes


def _codes(column: pa.Array) -> Array:
    if pa.types.is_string(column.type):
        column = pc.utf8_trim_whitespace(column)
    return column.dictionary_encode(null_encoding="encode").indices.to_numpy().astype(int)


def _in_second_pass(local: Array, twice: Array) -> Array:
    """Which rows of one series around one change, the oldest first, are in the second pass."""
    second = np.zeros(len(local), bool)
    rows = np.flatnonzero(twice)
    if not len(rows):
        return second
    if len(np.unique(local[rows])) == len(rows) and np.all(np.diff(local[rows]) > 0):
        # One pass only: the first, unless the series begins in it and goes on, or unless the
        # clock went back by less than a step, as Lord Howe Island's does.
        begins_in_it = rows[0] == 0 and not twice.all() and local[~twice].min() > local[0]
        steps = np.diff(local[: rows[0] + 1])
        second[rows] = begins_in_it or (len(steps) > 1 and 0 < steps[-1] < steps[:-1].min())
        return second
    second[rows] = _later_half(local[rows])
    for block in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
        back = np.flatnonzero(np.diff(local[block]) < 0)
        if len(back) == 1:  # as the clock ran, perhaps with gaps
            second[block] = np.arange(len(block)) > back[0]
        elif len(np.unique(local[block])) < len(block):  # sorted by the stamps as written
            second[block] = _later_half(local[block])
    return second


def _later_half(local: Array) -> Array:
    same_stamp = pd.Series(local).groupby(local)
    return (same_stamp.cumcount() >= same_stamp.transform("size") / 2).to_numpy()
