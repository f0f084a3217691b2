"""`check_network`: windtune's contract for networks, as a check that users can run on theirs."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from windtune.data.config import DataConfig
from windtune.data.dataset import Dataset
from windtune.data.loading import load
from windtune.errors import InputError
from windtune.models.learners import learner_named
from windtune.models.learners.network import Diverged
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.objectives.objective import ForecastObjective
from windtune.objectives.own_code import quiet_study
from windtune.objectives.task import ForecastTask
from windtune.runtime.user_code import Plugins

_HOURS = 400  # enough windows for the longest default lookback
_LEARNING_RATE = 3e-3  # for a model that is not compiled; a drawn one might diverge
_TOLERANCE = 1e-3  # of the target's spread


def check_network(network: Callable[..., Any] | str, *, trials: int = 2) -> None:
    """Check that a network of your own can be searched, fitted again, saved and served.

    Each trial draws random settings and trains briefly on a small invented site, with and without
    weather forecasts and quantiles in turn. The model must have the right shapes, train to a finite
    loss, come out the same under the same seed, and forecast alike after its export to ONNX.

    Args:
        network: A function ``(trial, shape)`` that returns a Keras model, or its ``module:name``.
        trials: How many settings to draw. Raise it to reach more branches of a conditional space.

    Raises:
        AssertionError: A check has failed. The message says which, and for which settings.

    >>> import keras
    >>> def network(trial, shape):
    ...     units = trial.suggest_int("units", 4, 16)
    ...     layers = [keras.layers.Flatten(), keras.layers.Dense(units, "relu")]
    ...     return keras.Sequential([*layers, keras.layers.Dense(shape.outputs)])
    >>> check_network(network, trials=1)
    """
    import optuna

    plugins, tables = Plugins.given(None, {"model": network})
    study = quiet_study()
    with plugins.active():
        for number in range(trials):
            trial = study.ask()
            try:
                with contextlib.suppress(optuna.TrialPruned):
                    _check_trial(trial, tables, with_weather=number % 2 == 1)
            except (AssertionError, InputError, Diverged) as error:
                raise AssertionError(f"{error} The settings were {trial.params}.") from error


def _check_trial(trial: Any, tables: dict[str, Any], *, with_weather: bool) -> None:
    dataset = _invented_site(with_weather)
    panel, split = dataset.panel, dataset.split
    space: dict[str, Any] = {"batch_size": 64}
    if with_weather:
        space["loss"] = "pinball"
    task = ForecastTask.parse({**tables, "space": space, "training": {"epochs": 2}})
    settings = task.with_training(ForecastObjective(dataset, task=task).suggest(trial), seed=0)
    settings = {**settings, "learning_rate": _LEARNING_RATE}
    learner = learner_named(settings["network"])
    first, second = (learner.fit(panel, split.train, settings) for _ in range(2))
    served = NetworkPredictor.load(first.for_serving(panel, split.test).save())
    forecast, tolerance = first.predict(panel, split.test).point, _TOLERANCE * first.target.scale[0]
    for other, fault in (
        (second, "Two trainings with one seed differ. Draw random numbers through Keras."),
        (served, "The saved network forecasts otherwise than the trained one."),
    ):
        if not np.allclose(other.predict(panel, split.test).point, forecast, atol=tolerance):
            raise AssertionError(fault)


def _invented_site(with_weather: bool) -> Dataset:
    noise = np.random.default_rng(0).normal(size=(2, _HOURS))
    wind = 8 + 3 * np.sin(np.arange(_HOURS) * 2 * math.pi / 37) + noise[0] / 2
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2024-01-01", periods=_HOURS, freq="h"),
            "power": wind**3,
            "wind": wind + 2 * noise[1],
        }
    )
    options = {"target": "power", "horizon": 3, "known_ahead": ["wind"] if with_weather else []}
    return load(DataConfig.parse(options), frame)
