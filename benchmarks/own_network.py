"""The same trials of a user's network in windtune, KerasTuner and the usual Optuna script.

Each runs as a whole process on all cores, one after the other, with the same windows, settings and
epochs, and without pruning. windtune's time includes its final fit and its report, which the others
do not have. KerasTuner must be installed: ``pip install keras-tuner tensorboard``.
"""

import argparse
import json
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import optuna

from benchmarks.speed import DATA, run_module, run_windtune

# The others search no inputs.
_SPACE = {"path": "none", "measured": True, "lead": False, "season": False}


def network(trial: Any, shape: Any) -> Any:
    """An LSTM, with or without a convolution in front of it."""
    import keras

    model = keras.Sequential([keras.Input((shape.steps, shape.features))])
    if trial.suggest_categorical("convolve", [True, False]):
        filters = trial.suggest_int("filters", 8, 64, log=True)
        model.add(keras.layers.Conv1D(filters, kernel_size=3, padding="causal"))
        model.add(keras.layers.BatchNormalization())
    model.add(keras.layers.LSTM(trial.suggest_int("units", 8, 64, log=True)))
    model.add(keras.layers.Dense(shape.outputs))
    return model


def _drawn(count: int, seed: int) -> list[dict[str, Any]]:
    """Random settings from the space that windtune searches for that network."""
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
    for trial in (study.ask() for _ in range(count)):
        trial.suggest_int("lookback", 2, 24, log=True)
        trial.suggest_float("learning_rate", 1e-3, 3e-2, log=True)
        trial.suggest_categorical("batch_size", [128, 256, 512])
        if trial.suggest_categorical("convolve", [True, False]):
            trial.suggest_int("filters", 8, 64, log=True)
        trial.suggest_int("units", 8, 64, log=True)
    return [trial.params for trial in study.trials]


def _rival(name: str, trials: list[dict[str, Any]], epochs: int) -> None:
    import keras

    from benchmarks.usual_script import StoredWindows

    data = StoredWindows(DATA)

    def compiled(params: dict[str, Any]) -> Any:
        shape = SimpleNamespace(steps=params["lookback"], features=data.width, outputs=data.leads)
        model = network(optuna.trial.FixedTrial(params), shape)
        model.compile(keras.optimizers.Adam(params["learning_rate"]), "mse")
        return model

    def fit(model: Any, params: dict[str, Any], **options: Any) -> Any:
        train, validation = data.of(params["lookback"])
        options |= {"validation_data": validation, "batch_size": params["batch_size"]}
        return model.fit(*train, **options | {"epochs": epochs, "verbose": 0})

    if name == "optuna":

        def objective(trial: optuna.Trial) -> float:
            keras.backend.clear_session()
            params = trials[trial.number]
            return float(np.min(fit(compiled(params), params).history["val_loss"]))

        optuna.create_study().optimize(objective, len(trials))
        return
    import keras_tuner

    class Listed(keras_tuner.HyperModel):
        def build(self, hp: Any) -> Any:
            return compiled(trials[hp.Int("place", 0, len(trials) - 1, step=1)])

        def fit(self, hp: Any, model: Any, **options: Any) -> Any:
            return fit(model, trials[hp["place"]], **options)

    tuner = keras_tuner.GridSearch(Listed(), "val_loss", max_trials=len(trials))
    tuner.search(verbose=0)
    assert [trial.status for trial in tuner.oracle.trials.values()] == ["COMPLETED"] * len(trials)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["windtune", "optuna", "kerastuner"])
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    trials, seconds = _drawn(args.trials, args.seed), {}
    if args.inside:
        return _rival(args.inside, trials, args.epochs)
    for name in [args.only] if args.only else ["windtune", "optuna", "kerastuner"]:
        with tempfile.TemporaryDirectory() as folder:
            if name == "windtune":
                tables = {"model": {"name": f"{__spec__.name}:network"}, "space": _SPACE}
                seconds[name], *_ = run_windtune(folder, trials, args.epochs, tables)
                result = json.loads(Path(folder, "results/same/report.json").read_text())
                assert result["studies"][0]["complete"] == len(trials)
            else:
                flags = [f"--{key}={vars(args)[key]}" for key in ("trials", "epochs", "seed")]
                seconds[name], _ = run_module(folder, __spec__.name, *flags, "--inside", name)
        print(f"{name}: {seconds[name]:.0f} s", flush=True)
    if not args.only:
        ours = seconds.pop("windtune")
        print(f"windtune is {min(seconds.values()) / ours:.1f} times faster than the faster other")
    return None


if __name__ == "__main__":
    main()
