"""A made-up site, and its files as they stand on the morning of a forecast."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

RATED = 3000
ISSUED = pd.Timestamp("2022-04-20 09:00", tz="UTC")
TOMORROW = pd.date_range("2022-04-21", periods=24, freq="h", tz="UTC")
SMALL = {"training": {"epochs": 1}, "forecaster": {"tree_trials": 0, "baselines": ["ridge"]}}


def power_curve(speed):
    return RATED * np.clip((speed**3 - 27) / (11.5**3 - 27), 0, 1)


def site(days=115):
    """Power and measured wind, and two forecasts whose errors are their own."""
    rng = np.random.default_rng(3)
    stamps = pd.date_range("2022-01-01", periods=24 * days, freq="h", tz="UTC", name="time")
    wind = np.abs(8 + lfilter([1], [1, -0.93], rng.normal(0, 1, len(stamps))))
    errors = rng.normal(0, 1, (3, len(stamps)))
    columns = {
        "power": power_curve(wind + 0.2 * errors[0]),
        "wind_speed": wind,
        "wind_direction": rng.uniform(0, 360, len(stamps)),
        "forecast_wind_speed": np.abs(wind + errors[1]),
        "vendor": power_curve(wind + errors[2]),
    }
    return pd.DataFrame(columns, stamps)


SITE = site()
MEASURED = ["power", "wind_speed", "wind_direction"]


def morning(measured_until=ISSUED, forecast_until=TOMORROW[-1]):
    frame = SITE[:forecast_until].copy()
    frame.loc[frame.index > measured_until, MEASURED] = np.nan
    return frame


def changed(frame, column, rows, change):
    frame = frame.copy()
    frame.loc[rows, column] = change(frame.loc[rows, column])
    return frame


def numbers(table):
    return table[["forecast", "lower", "upper"]].to_numpy()
