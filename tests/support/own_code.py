"""Code as a user would write it. It is imported as ``tests.support.own_code``."""

import json
import os
from pathlib import Path

import numpy as np
import optuna

from windtune.sampler import MetaheuristicSampler


def named(name):
    return f"{__name__}:{name}"


def network(trial, shape):
    import keras

    x = window = keras.Input((shape.steps, shape.features))
    if trial.suggest_categorical("convolve", [True, False]):
        filters = trial.suggest_int("filters", 4, 8)
        x = keras.layers.BatchNormalization()(keras.layers.Conv1D(filters, 3, padding="causal")(x))
    x = keras.layers.Bidirectional(keras.layers.LSTM(trial.suggest_int("units", 4, 8)))(x)
    return keras.Model(window, keras.layers.Dense(shape.outputs)(x))


def worst_tenth(actual, forecast):
    return np.quantile(np.abs(actual - forecast), 0.9)


def log(study, trial):
    with Path("calls.jsonl").open("a") as file:
        line = [study.study_name, trial.number, trial.state.name, trial.value, os.getpid()]
        file.write(json.dumps(line) + "\n")


def failing(study, trial):
    raise ConnectionError("The tracking server is down.")


def stop_at_three(study, trial):
    if trial.number == 2:
        study.stop()


class HillClimber(MetaheuristicSampler):
    def move(self, history, turn, rng):
        return history.best + 0.1 * rng.normal(size=len(history.best))


class BrokenSampler(optuna.samplers.RandomSampler):
    def before_trial(self, study, trial):
        raise KeyError("a slip")
