"""A known series in random dialects comes back as it was, and damaged files raise no traceback."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import fuzz_reading
from benchmarks.dialects import written
from windtune import InputError
from windtune.io import read
from windtune.io.options import Reading


def read_as_told(settling):
    """The table, after adding the option that a refusal names, if there is one."""
    try:
        return read("data", Reading())
    except InputError as error:
        named = {k: v for k, v in settling.items() if f"--{k.replace('_', '-')} {v}" in str(error)}
        assert named, error
        return read("data", Reading.parse(named))


def check_round_trip(seed):
    file = written(seed)
    Path("data").write_bytes(file.content)
    table = read_as_told(file.settling)
    (values,) = table.numbers.values()
    assert pd.to_datetime(table.time, unit="s").tolist() == file.series.index.tolist()
    np.testing.assert_array_equal(values, file.series)


@pytest.mark.parametrize("seed", range(70))
def test_a_known_series_comes_back(seed):
    check_round_trip(seed)


@pytest.mark.parametrize("seed", range(70))
def test_a_damaged_file_is_read_or_refused(seed):
    assert fuzz_reading.outcome(fuzz_reading.text_case(seed), Path("data")) in ("read", "refused")
