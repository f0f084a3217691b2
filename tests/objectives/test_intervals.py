import json
from statistics import NormalDist
from types import SimpleNamespace

import numpy as np
import pytest

from windtune.objectives.intervals import Intervals

ROWS = 40_000
Z80 = NormalDist().inv_cdf(0.9)


def series(truth, last=None):
    return SimpleNamespace(
        truth=lambda origins: truth[origins], last=last, target_channel=None if last is None else 0
    )


def offsets(forecast, data, *, level=0.8):
    origins = np.arange(len(forecast))
    intervals = Intervals.fit(forecast, data, origins, level=level)
    lower, upper = intervals.around(forecast, data, origins)
    return lower - forecast, upper - forecast


def noise(leads=1):
    return np.random.default_rng(0).normal(size=(ROWS, leads))


def test_few_residuals_give_the_order_statistics_that_cover_a_new_value():
    # A twentieth value falls between the 2nd and the 18th of 19 with probability 16 / 20.
    residuals = np.arange(-9.0, 10.0)[:, None]
    below, above = offsets(np.zeros((19, 1)), series(residuals))
    np.testing.assert_allclose([below, above], np.full((2, 19, 1), [[[-8.0]], [[8.0]]]))


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
def test_each_lead_gets_its_own_quantiles(level):
    below, above = offsets(np.zeros((ROWS, 2)), series(noise(2) * [1, 3]), level=level)
    expected = NormalDist().inv_cdf((1 + level) / 2) * np.array([1, 3])
    np.testing.assert_allclose([-below[0], above[0]], [expected, expected], rtol=0.03)


def test_the_width_follows_the_size_of_the_forecast():
    forecast = np.linspace(0, 100, ROWS)[:, None]
    spread = np.where((forecast > 25) & (forecast < 75), 10.0, 1.0)
    below, above = offsets(forecast, series(forecast + spread * noise()))
    np.testing.assert_allclose(above - below, 2 * Z80 * spread, rtol=0.06)


def test_the_width_follows_how_much_the_target_has_lately_moved():
    swing = np.linspace(0, 1, ROWS)
    last = swing * (-1.0) ** np.arange(ROWS)
    spread = np.where(swing > 0.5, 5.0, 1.0)[:, None]
    below, above = offsets(np.zeros((ROWS, 1)), series(spread * noise(), last))
    np.testing.assert_allclose(above - below, 2 * Z80 * spread, rtol=0.06)


def test_the_interval_holds_the_forecast_even_if_every_error_has_one_sign():
    below, above = offsets(np.zeros((ROWS, 1)), series(10 + noise()))
    assert not below.any()
    np.testing.assert_allclose(above, 10 + Z80, rtol=0.01)


def test_intervals_without_past_targets_survive_json():
    forecast, origins = np.linspace(0, 1, ROWS)[:, None], np.arange(ROWS)
    data = series(forecast * (1 + noise()))
    fitted = Intervals.fit(forecast, data, origins, level=0.8)
    loaded = Intervals.from_json(json.loads(json.dumps(fitted.to_json())))
    np.testing.assert_array_equal(
        loaded.around(forecast, data, origins), fitted.around(forecast, data, origins)
    )
