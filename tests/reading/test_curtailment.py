"""Good wind and no power."""

import numpy as np
import pandas as pd
import pytest

from windtune import inspect
from windtune.data.checks.curtailment import idle_stretches


def plant():
    speed = np.random.default_rng(0).weibull(2, 3000) * 8
    speed[100:130] = speed[500:502] = 10  # for an outage, and for a restart
    speed[800:830] = 28  # a storm
    speed[900:950] = 1  # a calm
    return np.where(speed < 25, np.clip((speed - 3) / 9, 0, 1) ** 3 * 2000, 0), speed


@pytest.mark.parametrize("unit", [1, 3.6])
def test_an_outage_is_found_but_no_restart_storm_or_calm(unit):
    power, speed = plant()
    assert idle_stretches(power, speed * unit, 3600) == []
    power[100:130] = power[500:502] = -2
    power[99] = power[130] = 500
    power[110], speed[115] = np.nan, np.nan
    assert idle_stretches(power / unit, speed * unit, 3600) == [(100, 130)]


def test_data_without_a_power_curve_has_no_stretches():
    _, speed = plant()
    assert idle_stretches(np.zeros(3000), speed, 600) == []
    assert idle_stretches(np.full(3000, np.nan), speed, 600) == []


def test_inspect_names_the_remedy():
    power, speed = plant()
    power[100:130] = 0
    frame = pd.DataFrame(
        {"power": power, "ws": speed}, pd.date_range("2023", periods=3000, freq="h")
    )
    (warning,) = (text for text in inspect(frame)["warnings"] if "no power" in text)
    assert "2023-01-05T04:00:00" in warning
    assert "data.available" in warning
