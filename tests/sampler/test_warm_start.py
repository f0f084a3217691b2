"""A study that begins with settings from elsewhere."""

import optuna
import pytest

import windtune
from windtune.sampler import create_sampler


def objective(trial):
    trial.suggest_categorical("cell", ["lstm", "gru"])
    trial.suggest_float("dropout", 0, 0.5)
    return trial.suggest_int("units", 8, 64, step=8) * trial.suggest_float("rate", 0.1, 1, log=True)


@pytest.mark.parametrize("name", ["auto", "pso", "tpe"])
def test_settings_are_fitted_into_a_space_that_only_overlaps(name):
    settings = [
        {"cell": "gru", "units": 27, "rate": 0.5, "heads": 4},
        {"cell": "attention", "units": 512, "rate": 1e-4, "dropout": "none"},
    ]
    study = optuna.create_study(sampler=create_sampler(name, seed=0, warm_start=settings))
    study.optimize(objective, 12)
    first, second = (trial.params for trial in study.trials[:2])
    assert (first["cell"], first["units"], first["rate"]) == ("gru", 24, 0.5)
    assert (second["units"], second["rate"]) == (64, 0.1)
    borrowed = [trial.user_attrs.get("role") == "warm start" for trial in study.trials]
    assert borrowed == [True] * 2 + [False] * 10


def test_enqueued_trials_take_no_settings_away():
    borrowed = [{"units": 16}, {"units": 48}]
    study = optuna.create_study(sampler=create_sampler("auto", seed=0, warm_start=borrowed))
    for units in (8, 64):
        study.enqueue_trial({"units": units})
        study.optimize(objective, 2)
    assert [trial.params["units"] for trial in study.trials] == [8, 16, 64, 48]


def test_an_experiment_begins_with_the_best_of_the_one_that_it_names():
    def run(name, **search):
        windtune.run(objective="sphere", name=name, workers=1, search=search)
        return windtune.trials(name)

    north = run("north", samplers="random", trials=6).sort_values("value")
    south = run("south", trials=4, seed=1, warm_start="north")
    assert south["param_x0"].tolist()[:3] == north["param_x0"].tolist()[:3]
    assert south["role"].tolist()[:3] == ["warm start"] * 3
    with pytest.raises(windtune.InputError, match="Did you mean 'north'"):
        run("east", warm_start="nroth")
