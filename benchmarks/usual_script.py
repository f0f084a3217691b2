"""The usual way to tune an LSTM: Optuna's TPE, stored windows and ``model.fit`` on all cores.

It gets windtune's own inputs, split and search space, and prints each trial's settings as JSON.
"""

import json
import sys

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

data = load(DataConfig.parse(json.loads(sys.argv[1])))
trials, epochs, seed = map(int, sys.argv[2:])
task = ForecastTask.parse({"model": {"name": "lstm"}})
panel, split = data.panel, data.split
windows = windows_of(Features.fit(panel, split.train, Inputs.chosen({}, panel)), panel)
target = TargetScale.fit(panel, split.train)


def objective(trial: optuna.Trial) -> float:
    settings = task.search_space().suggest(trial)
    train, validation = (
        (windows.gather(part, settings["lookback"]), target.scaled(panel.truth(part), part))
        for part in (split.train, split.validation)
    )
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
    model.add(keras.layers.Dense(panel.horizon))
    model.compile(keras.optimizers.Adam(settings["learning_rate"]), "mse")
    losses = model.fit(
        *train,
        validation_data=validation,
        batch_size=settings["batch_size"],
        epochs=epochs,
        verbose=0,
    ).history["val_loss"]
    value = float(np.sqrt(min(losses)) * target.scale[0])
    print(json.dumps(trial.params))
    return value


optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)).optimize(objective, trials)
