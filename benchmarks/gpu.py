"""Trials a minute on a GPU, beside the usual script on the same card and beside all the cores.

It first checks a trial against the CPU's result. It needs JAX but no TensorFlow, no network and no
database server, and its rows get seven minutes. Without a GPU, the CPU stands in for one.

Every trial has the same epochs on the bundled turbine, with random settings and no pruner. A trial
that is under way counts by its epochs. Each clock starts with the first trial, so building and
compiling networks count. Compiling weighs less in a real search, and with more --seconds.
"""

import argparse
import contextlib
import functools
import logging
import math
import os
import sqlite3
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import optuna
import pandas as pd

import windtune
from windtune.runtime import batching, devices
from windtune.runtime.pool import Pool

EPOCHS = 12
DATA = {"target": "power", "partial_cases": False, "folds": 1}
_SUN = tomllib.loads((Path(windtune.__file__).parent / "recipes/sun2022.toml").read_text())
SPACES: dict[str, dict[str, Any]] = {
    "lstm": {"model": {"name": "lstm", "path": "none"}},
    "Sun": {"model": _SUN["model"], "space": _SUN["space"]},
}
_TOLERANCE = 0.01  # a GPU sums in another order, and an epoch of training amplifies that
_FOR_THE_CORES = 2.6  # times --seconds, since one core may take 10 s for an epoch in Sun's space


def _turbine() -> pd.DataFrame:
    return pd.read_csv(windtune.bundled_turbine())


def _values_of_two_trials() -> list[float]:
    optuna.logging.set_verbosity(optuna.logging.WARNING)

    def value(units: int) -> float:
        space = {"layers": 1, "units_1": units, "dropout": 0.0, "lookback": 12}
        space |= {"learning_rate": 0.003, "batch_size": 128}
        objective = windtune.ForecastObjective(
            _turbine()[:3000], space=space, training={"epochs": 1}, **DATA
        )
        return objective(optuna.create_study(sampler=optuna.samplers.RandomSampler(0)).ask())

    return batching.run_together([functools.partial(value, units) for units in (20, 32)])


def check_against_the_cpu(gpu: str | None) -> None:
    with Pool(1, gpu=gpu) as card, Pool(1) as core:
        futures = [pool.submit(_values_of_two_trials) for pool in (card, core)]
        on_card, on_core = (future.result(devices.OPENING_SECONDS) for future in futures)
        if gpu and not card.submit(_has_gpu).result():
            raise SystemExit(f"JAX cannot use GPU {gpu}.")
    print(f"The RMSE of two trials: {on_card}, and on the CPU {on_core}", flush=True)
    pairs = zip(on_card, on_core, strict=True)
    if not all(math.isclose(*pair, rel_tol=_TOLERANCE) for pair in pairs):
        raise SystemExit("They differ, so the speed is not worth measuring.")


def _has_gpu() -> bool:
    from windtune.models.devices import uses_gpu

    return uses_gpu()


def windtunes_rate(space: str, seconds: float, **machine: Any) -> float | None:
    """None if no epoch ended in time. ``machine`` is for `windtune.work`."""
    end = time.monotonic() + seconds
    first_seen: dict[int, float] = {}  # by the number of epochs done, once a trial has started

    def watch(_: object) -> None:
        with contextlib.closing(sqlite3.connect(file)) as connection:
            (epochs,) = connection.execute("SELECT COUNT(*) FROM windtune_curves").fetchone()
            if connection.execute("SELECT 1 FROM windtune_trials").fetchone():
                first_seen.setdefault(epochs, time.monotonic())
        if time.monotonic() > end:
            raise TimeoutError

    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(TimeoutError):
        file = f"{folder}/windtune.db"
        windtune.submit(
            _turbine(),
            storage=file,
            data=DATA,
            training={"epochs": EPOCHS, "patience": 0},
            search={"samplers": "random", "trials": 10**6, "pruner": "none", "warm_start": False},
            forecaster={"blend": False},
            **SPACES[space],
        )
        windtune.work(storage=file, on_progress=watch, **machine)
    if len(first_seen) < 2:
        return None
    first, *_, last = first_seen
    return 60 * (last - first) / EPOCHS / (first_seen[last] - first_seen[first])


def _scripts_rate(space: str, seconds: float) -> float:
    """The same networks by ``model.fit`` on stored windows, one trial after another."""
    import keras

    from benchmarks.usual_script import StoredWindows
    from windtune.models.networks.base import Shape
    from windtune.models.networks.blueprint import Blueprint
    from windtune.objectives.task import ForecastTask

    data = StoredWindows({"path": str(windtune.bundled_turbine()), **DATA})
    shape = Shape(
        features=data.width, own=data.width, leads=data.leads, future_steps=0, target_channel=0
    )
    search_space = ForecastTask.parse(SPACES[space]).search_space()
    start = time.monotonic()
    ends: list[float] = []

    def note_epoch(*_: object) -> None:
        ends.append(time.monotonic() - start)
        if ends[-1] > seconds:
            raise TimeoutError

    def objective(trial: optuna.Trial) -> float:
        settings = search_space.suggest(trial)
        train, validation = data.of(settings["lookback"])
        model = Blueprint(settings=settings, shape=shape).build()
        model.compile(keras.optimizers.Adam(settings["learning_rate"]), "mse")
        history = model.fit(
            *train,
            validation_data=validation,
            batch_size=settings["batch_size"],
            epochs=EPOCHS,
            verbose=0,
            callbacks=[keras.callbacks.LambdaCallback(on_epoch_end=note_epoch)],
        )
        return min(history.history["val_loss"])

    with contextlib.suppress(TimeoutError):
        optuna.create_study(sampler=optuna.samplers.RandomSampler(0)).optimize(objective)
    return 60 * len(ends) / EPOCHS / ends[-1]


def scripts_rate(space: str, seconds: float, gpu: str | None) -> float | None:
    with Pool(1, gpu=gpu, quiet=True) as pool, contextlib.suppress(TimeoutError):
        # It stops only after an epoch, and must first import its libraries.
        return pool.submit(functools.partial(_scripts_rate, space, seconds)).result(2 * seconds)
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=13, help="For a row. Some get more.")
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 16, 64, 256])
    parser.add_argument("--spaces", nargs="+", choices=list(SPACES), default=list(SPACES))
    arguments = parser.parse_args()
    seconds = arguments.seconds
    os.environ["KERAS_BACKEND"] = "jax"
    logging.getLogger("windtune").setLevel(logging.ERROR)  # each row would note the same data
    gpu = next(iter(devices.chosen_gpus(None)), None)
    cores = min(devices.cores().amount, devices.memory().amount // devices.BYTES_PER_WORKER)
    print(f"GPU {gpu}" if gpu else "No GPU, so the CPU stands in for one", f"and {cores} cores")
    check_against_the_cpu(gpu)
    for space in arguments.spaces:
        script = scripts_rate(space, seconds, gpu)
        print(f"{space}, the usual script: {_shown(script)} trials a minute", flush=True)
        on_cores = windtunes_rate(space, _FOR_THE_CORES * seconds, gpus="none", workers=cores)
        print(f"{space}, {cores} cores: {_shown(on_cores)}", flush=True)
        for size in arguments.sizes:
            machine = {"gpus": gpu or "none", "workers": 1, "batch_trials": size}
            rate = windtunes_rate(space, _seconds_for(size, seconds), **machine)
            if rate is None:
                print(f"{space}, --batch-trials {size}: {_shown(rate)}", flush=True)
                continue
            print(
                f"{space}, --batch-trials {size}: {_shown(rate)}, which is {_shown(rate, script)} "
                f"times the script and {_shown(rate, on_cores)} times the cores",
                flush=True,
            )


def _seconds_for(size: int, seconds: float) -> float:
    """A worker must start, and build a whole batch of networks before its first epoch."""
    return seconds * (1.3 + math.sqrt(size) / 5)


def _shown(rate: float | None, unit: float | None = 1) -> str:
    return f"{rate / unit:.1f}" if rate and unit else "(too slow for --seconds)"


if __name__ == "__main__":
    main()
