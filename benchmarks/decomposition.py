"""What the manual's decomposition gains a network, honestly and with the usual leak.

    python -m benchmarks.decomposition

One LSTM with fixed settings forecasts the next hour of the bundled turbine. It reads the power
alone, or also its modes: from each time of issue's own past, or from the whole series at once.
"""

import time
from typing import Any

import numpy as np
import pandas as pd

import windtune
from tests.support.manual import example
from windtune.data.config import DataConfig
from windtune.data.loading import load
from windtune.models.learners import LEARNERS
from windtune.runtime.user_code import Plugins

ROWS = 4000
MODES = 4
SEEDS = range(3)
SETTINGS = {"lookback": 6, "batch_size": 64, "epochs": 20}


def rmse_by_seed(frame: pd.DataFrame, learner: str, **settings: Any) -> list[float]:
    """Each fit learns from all rows before the test period, and is scored on that."""
    inputs = [name for name in frame.columns if name.startswith("mode")]
    options = {"target": "power", "horizon": 1, "inputs": inputs, "allow": ["leaks"]}
    data = load(DataConfig.parse(options), frame)
    errors = []
    for seed in SEEDS:
        fitted = LEARNERS[learner].fit(data.panel, data.split.known, {**settings, "seed": seed})
        forecast = fitted.predict(data.panel, data.split.test).point
        errors.append(
            float(np.sqrt(np.nanmean((forecast - data.panel.truth(data.split.test)) ** 2)))
        )
    return errors


def main() -> None:
    manual: dict[str, Any] = {}
    exec(example("# decomposing.py"), manual)
    frame = pd.read_csv(windtune.bundled_turbine(), usecols=[0, 1]).tail(ROWS)
    frame.columns = ["time", "power"]
    power = frame["power"].ffill().to_numpy()
    whole = manual["vmd"](power, MODES)
    leaking = frame.assign(**{f"mode{k + 1}": whole[:, k] for k in range(MODES)})
    honest = {"transform": "decomposing:modes", "history": 128, "params": {"modes": MODES}}
    with Plugins(objects={"decomposing:modes": manual["modes"]}).active():
        results = {
            "persistence": rmse_by_seed(frame, "persistence"),
            "LSTM": rmse_by_seed(frame, "lstm", **SETTINGS),
            "LSTM with the transform": rmse_by_seed(frame, "lstm", **SETTINGS, **honest),
            "LSTM with modes of the whole series": rmse_by_seed(leaking, "lstm", **SETTINGS),
        }
    for name, errors in results.items():
        print(f"{name}: RMSE {np.mean(errors):.1f} ± {np.std(errors, ddof=1):.1f} kW")
    started = time.process_time()
    for end in range(128, 628):
        manual["vmd"](power[end - 128 : end], MODES)
    print(f"One call takes {(time.process_time() - started) / 500 * 1000:.1f} ms")


if __name__ == "__main__":
    main()
