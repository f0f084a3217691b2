"""Optuna's samplers and pruners get what ours get."""

import contextlib
import importlib.util
import types

import numpy as np
import optuna
import pytest
from optuna import samplers
from optuna.trial import TrialState

from windtune.sampler import create_sampler
from windtune.service.experiments.pruners import create_pruner

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


def bowl(trial):
    return (trial.suggest_float("x", -9, 9) - 4) ** 2 + (trial.suggest_float("y", -9, 9) + 3) ** 2


def trained(trial, sign=1):
    """The bowl, reached along a learning curve that begins 10 higher."""
    value = bowl(trial)
    for step in range(1, 10):
        trial.report(sign * (value + 10 / step), step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return sign * value


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_cmaes_fills_its_generations_with_pruned_trials_too(direction, sign):
    sampler = create_sampler("cmaes", seed=0)
    study = optuna.create_study(
        sampler=sampler, pruner=create_pruner("median"), direction=direction
    )
    study.optimize(lambda trial: trained(trial, sign), 61)
    assert len(study.get_trials(states=[TrialState.PRUNED])) > 10
    generations = [trial.system_attrs["cma:generation"] for trial in study.trials[1:]]
    assert generations == np.repeat(range(10), 6).tolist()
    assert sign * study.best_value < 0.5


def test_optunas_gaussian_process_is_given_the_pruned_trials_estimated_values(monkeypatch):
    """Its model needs PyTorch, so this looks at what the model would be fitted to."""
    given = {}

    class Watched(samplers.GPSampler):
        def _sample_relative_impl(self, study, completed, running, space):
            given.update({trial.number: trial.value for trial in completed})
            return {}

    torch = types.SimpleNamespace(device=contextlib.nullcontext)
    monkeypatch.setattr("optuna.samplers._gp.sampler.torch", torch)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: True)
    sampler = create_sampler(Watched, seed=0)
    study = optuna.create_study(sampler=sampler, pruner=create_pruner("median"))
    study.optimize(trained, 11)
    earlier = study.trials[:10]
    complete = [trial.value for trial in earlier if trial.state == TrialState.COMPLETE]
    assert len(complete) < 9
    for trial in earlier:
        true_value = (trial.params["x"] - 4) ** 2 + (trial.params["y"] + 3) ** 2
        least = np.median(complete) if trial.state == TrialState.PRUNED else 0
        assert given[trial.number] == pytest.approx(max(true_value, least))


@pytest.mark.parametrize(
    ("sampler", "options", "random_start"),
    [
        ("tpe", {}, 10),
        ("tpe", {"n_startup_trials": 3}, 3),
        ("cmaes", {}, 7),  # one trial to learn the parameters, and a generation of six
        (samplers.NSGAIISampler, {"population_size": 5}, 5),
        ("mpso", {"population_size": 4}, 4),
        ("random", {}, 0),
    ],
)
def test_the_trials_of_a_random_start_say_so(sampler, options, random_start):
    study = optuna.create_study(sampler=create_sampler(sampler, seed=0, **options))
    study.optimize(bowl, 12)
    initial = [trial.number for trial in study.trials if trial.user_attrs.get("role") == "initial"]
    assert initial == list(range(random_start))


def test_hyperbands_brackets_follow_the_seed_and_not_the_name():
    def steps(name, seed):
        pruner = create_pruner("hyperband", (1, 9), seed=seed)
        sampler = create_sampler("random", seed=0)
        study = optuna.create_study(study_name=name, sampler=sampler, pruner=pruner)
        study.optimize(trained, 30)
        return [trial.last_step for trial in study.trials]

    assert steps("north/sa/0", 0) == steps("south/tpe/0", 0) != steps("north/sa/0", 1)
