"""Small made-up series whose structure is known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from windtune.data.config import DataConfig
from windtune.data.loading import load


def turbine(rows=900, seed=0, step="h"):
    """Power follows the wind of the step before, so a model must read the wind."""
    rng = np.random.default_rng(seed)
    wind = 8 + 2 * np.sin(np.arange(rows + 1) / 9) + rng.normal(size=rows + 1)
    columns = {
        "power": 500 + 400 * np.tanh((wind[:-1] - 8) / 2) + rng.normal(0, 5, rows),
        "wind_speed": wind[1:],
        "wind_direction": rng.uniform(0, 360, rows),
        "nwp": wind[:-1] + rng.normal(0, 1, rows),
    }
    return pd.DataFrame(columns, pd.date_range("2024-01-01", periods=rows, freq=step, name="time"))


def fleet(days=60, seed=0, sizes=(1000, 2500, 400), leads=36):
    """Hourly power of farms in one wind, in long form, and weather runs for each farm.

    A run is issued at 00:00 and 12:00 for ``leads`` hours, and its error grows with the lead.
    """
    rng, rows = np.random.default_rng(seed), 24 * days
    time = pd.date_range("2024-01-01", periods=rows + 48, freq="h", name="time")
    shared = lfilter([1], [1, -0.9], rng.normal(0, 1.3, len(time)))
    issued, lead = (
        np.repeat(np.arange(0, rows, 12), leads),
        np.tile(np.arange(1, leads + 1), 2 * days),
    )
    farms, runs = [], []
    for name, size in zip("abcdefgh", sizes, strict=False):
        wind = np.abs(8 + shared + rng.normal(0, 0.7, len(time)))
        power = size * np.minimum((wind / 12) ** 3, 1) * (wind > 3)
        measured = {"farm": name, "power": power.round(2), "wind_speed": wind.round(2)}
        farms.append(pd.DataFrame(measured, time)[:rows].reset_index())
        speed = wind[issued + lead] + rng.normal(0, 0.8 + lead / 60)
        angle = rng.uniform(0, 2 * np.pi, len(speed))
        components = {"u100": speed * np.sin(angle), "v100": speed * np.cos(angle)}
        runs.append(pd.DataFrame({"issued": time[issued], "lead": lead, "farm": name} | components))
    return pd.concat(farms, ignore_index=True), pd.concat(runs, ignore_index=True)


def prepared(frame, weather=None, *, weather_options=None, **options):
    """Unless ``weather_options`` says otherwise, the weather is a forecast without a delay."""
    if weather is not None and weather_options is None:
        weather_options = {"known_ahead": True, "delay": "0h"}
    config = {"target": "power", "horizon": 2, "weather": weather_options, **options}
    return load(DataConfig.parse(config), frame, weather)
