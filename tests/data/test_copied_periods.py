"""A file that was padded with a copy of its own rows gives scores that flatter."""

import numpy as np
import pytest

from tests.support.series import prepared, turbine


def copies(frame):
    return [text for text in prepared(frame).warnings if "repeats its values" in text]


@pytest.mark.parametrize(("period", "start"), [("validation", 600), ("test", 800)])
def test_a_period_that_copies_earlier_rows_is_named_with_their_distance(period, start):
    frame = turbine(1000)
    frame.iloc[start : start + 200] = frame.iloc[start - 240 : start - 40].to_numpy()
    (warning,) = copies(frame)
    assert f"In the {period} period, power largely repeats its values of 10 d before" in warning


def test_calms_and_coarse_values_are_no_copies():
    frame = turbine(5000)
    frame["power"] = np.round(frame["power"] / 400)
    frame.iloc[np.arange(5000) % 100 < 40, 0] = 0
    assert not copies(frame)
