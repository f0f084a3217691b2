"""Standstills and curtailment are told from the plant's own power curve."""

import numpy as np
import pandas as pd
import pytest

from tests.support.series import prepared
from windtune import inspect
from windtune.data.checks.curtailment import (
    has_power_curve,
    held_back,
    suspect_rows,
    without_suspect_rows,
)

OUTAGE = list(range(100, 130))
CURTAILED = list(range(1000, 1040))


def sound_plant():
    random = np.random.default_rng(0)
    speed = random.weibull(2, 3000) * 8
    for rows in (OUTAGE, CURTAILED, [500, 501]):
        speed[rows] = random.uniform(10.5, 14, len(rows))
    speed[800:830] = random.uniform(26, 29, 30)  # a storm
    speed[900:950] = random.uniform(0, 2, 50)  # a calm
    felt = speed * random.normal(1, 0.04, 3000)
    power = np.where(speed < 25, np.clip((felt - 3) / 9, 0, 1) ** 3 * 2000, 0)
    time = pd.date_range("2023", periods=3000, freq="h")
    return pd.DataFrame({"power": power, "ws": speed}, time)


def troubled_plant():
    frame = sound_plant()
    frame.iloc[[*OUTAGE, 500, 501], 0] = -2  # the last two are a restart
    frame.iloc[CURTAILED, 0] = np.random.default_rng(1).uniform(200, 400, 40)
    return frame


def found(frame, unit=1):
    kinds = held_back(frame["power"].to_numpy() / unit, frame["ws"].to_numpy() * unit, 3600)
    return [np.flatnonzero(rows).tolist() for rows in kinds]


@pytest.mark.parametrize("unit", [1, 3.6])
def test_an_outage_and_curtailment_are_found_but_no_restart_storm_or_calm(unit):
    assert found(sound_plant(), unit) == [[], []]
    assert found(troubled_plant(), unit) == [OUTAGE, CURTAILED]


def test_the_curve_survives_curtailment_in_most_of_the_strong_winds():
    frame = sound_plant()
    capped = np.arange(3000) < 1800
    frame.iloc[:1800, 1] = np.sort(frame["ws"].to_numpy()[:1800])  # so that winds last
    possible = np.clip((frame["ws"].to_numpy() - 3) / 9, 0, 1) ** 3 * 2000
    frame["power"] = np.where(capped, np.minimum(possible, 600), possible)
    curtailed = found(frame)[1]
    assert set(np.flatnonzero(capped & (frame["ws"] > 13))) <= set(curtailed)
    assert possible[curtailed].min() > 600 and max(curtailed) < 1800


def test_without_a_power_curve_nothing_is_suspect():
    frame = troubled_plant()
    assert found(frame.assign(power=0.0)) == found(frame.assign(power=np.nan)) == [[], []]
    unrelated = prepared(frame.assign(ws=frame["ws"].to_numpy()[::-1])).panel
    assert not suspect_rows(unrelated).any.any()
    assert not has_power_curve(prepared(frame[["power"]]).panel.plan)


def test_no_later_row_has_any_effect():
    frame = troubled_plant()
    early = suspect_rows(prepared(frame).panel, 1002).any
    assert np.flatnonzero(early).tolist() == OUTAGE  # two rows are too few to tell
    frame.iloc[1002:, 0] *= 3
    np.testing.assert_array_equal(suspect_rows(prepared(frame).panel, 1002).any, early)


@pytest.mark.parametrize(
    ("clean", "lost"), [("none", []), ("standstills", OUTAGE), ("curtailment", OUTAGE + CURTAILED)]
)
def test_clean_chooses_the_targets_that_are_not_learned(clean, lost):
    data = prepared(troubled_plant())
    every = data.split.train
    kept = without_suspect_rows(data.panel, every, clean)
    assert sorted(set(every.rows[every.mask]) - set(kept.rows[kept.mask])) == lost
    assert kept.mask.any(axis=1).all()


def test_inspect_and_training_say_the_same():
    frame = troubled_plant()
    (warning,) = prepared(frame).warnings
    assert inspect(frame)["warnings"] == [warning]
    assert "(ws) in 1.0%" in warning and "power curve in 1.3% of the rows" in warning
    assert "from 2023-02-11T16:00:00, is 40 h" in warning


def test_a_code_among_the_speeds_is_missing_and_a_storm_is_not():
    frame = sound_plant()
    frame.iloc[200:206, 1] = [90, 90, 99, 90, 85, 90]
    speeds = prepared(frame).panel.values[0, :, 1]
    assert np.flatnonzero(np.isnan(speeds)).tolist() == list(range(200, 206))
