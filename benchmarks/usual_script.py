"""The usual way to tune an LSTM: Optuna's TPE, stored windows and ``model.fit`` on all cores.

It gets windtune's own inputs, split and search space, and prints one JSON line for each trial.
"""

import json
import sys
import time

import keras
import numpy as np
import optuna

from windtune.data.config import DataConfig
from windtune.data.fitting import prepare
from windtune.objectives.task import ForecastTask

data = prepare(DataConfig.parse(json.loads(sys.argv[1])))
trials, seed = int(sys.argv[2]), int(sys.argv[3])
task = ForecastTask()


def objective(trial: optuna.Trial) -> float:
    settings = task.search_space.suggest(trial)
    train, validation = (
        (
            data.windows(part, settings["lookback"]),
            (data.truth(part) - data.target_offset) / data.target_scale,
        )
        for part in (data.train, data.validation)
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
    model.add(keras.layers.Dense(data.horizon))
    model.compile(keras.optimizers.Adam(settings["learning_rate"]), "mse")
    losses = model.fit(
        *train,
        validation_data=validation,
        batch_size=settings["batch_size"],
        epochs=task.training.epochs,
        callbacks=[keras.callbacks.EarlyStopping(patience=task.training.patience)],
        verbose=0,
    ).history["val_loss"]
    value = float(np.sqrt(min(losses)) * data.target_scale)
    print(
        json.dumps(
            {"params": trial.params, "epochs": len(losses), "value": value, "at": time.time()}
        )
    )
    return value


optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)).optimize(objective, trials)
