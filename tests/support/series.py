"""Small made-up series whose structure is known."""

import numpy as np
import pandas as pd

from windtune.data.config import DataConfig
from windtune.data.fitting import prepare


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


def prepared(frame, weather=None, **options):
    return prepare(DataConfig.parse({"target": "power", "horizon": 2, **options}), frame, weather)
