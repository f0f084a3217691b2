"""The usual way to tune an LSTM: Optuna's TPE, stored windows and ``model.fit`` on all cores.

It gets windtune's own inputs, split and search space, and prints each trial's settings as JSON.
"""

import json
import sys
from typing import Any

import keras
import numpy as np
import optuna

from windtune.data.config import DataConfig
from windtune.data.loading import load
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.features.windows import windows_of
from windtune.models.scaling import TargetScale
from windtune.objectives.task import ForecastTask


class StoredWindows:
    """The training and validation windows of an experiment's ``[data]``, as plain arrays."""

    def __init__(self, table: dict[str, Any]) -> None:
        data = load(DataConfig.parse(table))
        self._panel, self._split = panel, split = data.panel, data.split
        self._windows = windows_of(
            Features.fit(panel, split.train, Inputs.chosen({}, panel)), panel
        )
        self.target = TargetScale.fit(panel, split.train)
        self.width, self.leads = self._windows.width, panel.horizon

    def of(self, lookback: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The windows and the scaled targets of training, and those of validation."""
        return [
            (
                self._windows.gather(part, lookback),
                self.target.scaled(self._panel.truth(part), part),
            )
            for part in (self._split.train, self._split.validation)
        ]


def objective(trial: optuna.Trial, data: StoredWindows, epochs: int, seed: int) -> float:
    settings = ForecastTask.parse({"model": {"name": "lstm"}}).search_space().suggest(trial)
    train, validation = data.of(settings["lookback"])
    keras.backend.clear_session()
    keras.utils.set_random_seed(seed)
    model = keras.Sequential([keras.Input(train[0].shape[1:])])
    for layer in range(1, settings["layers"] + 1):
        model.add(
            keras.layers.LSTM(
                settings[f"units_{layer}"], return_sequences=layer < settings["layers"]
            )
        )
        model.add(keras.layers.Dropout(settings["dropout"]))
    model.add(keras.layers.Dense(data.leads))
    model.compile(keras.optimizers.Adam(settings["learning_rate"]), "mse")
    losses = model.fit(
        *train,
        validation_data=validation,
        batch_size=settings["batch_size"],
        epochs=epochs,
        verbose=0,
    ).history["val_loss"]
    value = float(np.sqrt(min(losses)) * data.target.scale[0])
    print(json.dumps(trial.params))
    return value


if __name__ == "__main__":
    stored = StoredWindows(json.loads(sys.argv[1]))
    trials, epochs, seed = map(int, sys.argv[2:])
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(lambda trial: objective(trial, stored, epochs, seed), trials)
