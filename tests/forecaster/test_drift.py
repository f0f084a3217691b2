"""A forecaster scales its forecasts by its recent errors, and only by those that it could know."""

import dataclasses

import numpy as np
import pytest

from tests.support.series import prepared, turbine
from windtune.forecaster.serving.drift import drift_factor
from windtune.forecaster.serving.intervals import Intervals
from windtune.models.quantiles import ANCHORS, Forecast, normal_scores
from windtune.models.scaling import TargetScale

UNBOUNDED = TargetScale(mean=[0], offset=[0], scale=[1], low=[-np.inf], high=[np.inf])
HOURS, LEADS = 24 * 120, 6
EXPECTED = 10 + 5 * np.sin(np.arange(HOURS + LEADS) / 9)


def corrected(truth, *, drift=True, first_row=0, fitted_row=0):
    """The finished forecasts of a model that always says `EXPECTED`, by their origin."""
    panel = prepared(turbine(200)[["power"]], horizon=LEADS).panel
    time = panel.time[0] + 3600 * np.arange(len(truth))
    target = truth[None, first_row:]
    panel = dataclasses.replace(
        panel, time=time[first_row:], target=target, values=target[..., None]
    )
    cases = panel.complete_cases
    point = EXPECTED[first_row + cases.rows]
    intervals = Intervals(level=0.8, levels=[0.5], fitted_until=int(time[fitted_row]), drift=drift)
    forecast = Forecast(point, point[..., None] + normal_scores(ANCHORS))
    return intervals.around(forecast, panel, intervals.recent(panel, cases, 1), UNBOUNDED).forecast


def test_the_factor_is_least_squares_shrunk_by_its_error_between_blocks():
    # Twenty blocks of one value, 1.0 and 1.4 in turn, give 1.2 with
    # a variance of 20 * 0.2**2 / 20**2.
    truth, blocks = np.tile([1.0, 1.4], 10), np.arange(20)
    factor = drift_factor(np.ones(20), truth, blocks, median=False)
    assert factor == pytest.approx(1 + 0.2 * 0.0025 / (0.0025 + 0.002))
    assert drift_factor(np.ones(20), truth, blocks // 4, median=False) == 1  # too few blocks


def test_a_median_is_not_drawn_to_the_mean_of_skewed_errors():
    truth, blocks = np.tile([1.0, 1.0, 1.6], 30), np.arange(90) // 3
    assert drift_factor(np.ones(90), truth, blocks, median=True) == 1
    assert drift_factor(np.ones(90), truth, blocks, median=False) == pytest.approx(1.2)


@pytest.mark.parametrize("fitted_row", [0, -1], ids=["unseen", "fitted to"])
def test_a_lasting_fall_is_followed_with_its_quantiles(fitted_row):
    truth = EXPECTED * np.where(np.arange(len(EXPECTED)) < 24 * 60, 1, 0.8)
    forecast = corrected(truth, fitted_row=fitted_row)
    factor = forecast.point[:, 0] / EXPECTED[1 : HOURS + 1]
    assert factor[: 24 * 60] == pytest.approx(1) and factor[24 * 92 :] == pytest.approx(0.8)
    np.testing.assert_allclose(forecast.at([0.5])[..., 0], forecast.point)


def test_no_forecast_depends_on_a_later_value_or_on_where_the_file_begins():
    truth = EXPECTED * np.random.default_rng(0).normal(0.9, 0.2, len(EXPECTED))
    origin, whole = 24 * 70, corrected(truth).point
    changed = corrected(np.where(np.arange(len(truth)) <= origin, truth, 0)).point
    np.testing.assert_array_equal(whole[: origin + 1], changed[: origin + 1])
    assert (changed[-1] < 0.6 * whole[-1]).all()
    np.testing.assert_allclose(corrected(truth, first_row=24 * 80 + 5).point[-24:], whole[-24:])


def test_nothing_is_followed_where_it_is_off_or_the_past_target_is_no_input():
    np.testing.assert_array_equal(
        corrected(0.8 * EXPECTED, drift=False).point[-1], EXPECTED[-LEADS:]
    )
    panel = prepared(turbine(200), past_target=False, known_ahead="nwp").panel
    intervals = Intervals(level=0.8, fitted_until=0, drift=True)
    assert not intervals.recent(panel, panel.complete_cases, 1).judged.any()
