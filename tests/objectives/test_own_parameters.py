"""The parameters of a user's code in ``[space]`` and ``[ablations]``, and what stands alone."""

import numpy as np
import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from tests.support.series import prepared, turbine
from windtune import ForecastObjective, InputError
from windtune.models._tensorflow import keras
from windtune.models.learners import learner_named
from windtune.models.networks import NETWORKS, label
from windtune.models.own_code import OwnTrial
from windtune.objectives import own_code
from windtune.objectives.task import ForecastTask
from windtune.runtime.user_code import Plugins

pytestmark = pytest.mark.xdist_group("tensorflow")
DATA = prepared(turbine(300))


def network(trial, shape):
    model = keras.Sequential([keras.layers.Flatten()])
    for size in trial.suggest_categorical("sizes", [(4,), (4, 2)]):
        model.add(keras.layers.Dense(size))
    if trial.suggest_categorical("wide", [True, False]):
        model.add(keras.layers.Dense(trial.suggest_int("units", 2, 64, log=True)))
    model.add(keras.layers.Dense(shape.outputs))
    model.compile(keras.optimizers.Adam(trial.suggest_float("learning_rate", 1e-4, 1, log=True)))
    return model


def allowed(function=network):
    return Plugins(objects={"mine:network": function}).active()


def task_with(**tables):
    return ForecastTask.parse({"model": {"name": "mine:network"}, **tables})


def test_every_network_but_seq2seq_stands_alone_unless_a_path_is_set():
    for name in [*NETWORKS.keys() - {"seq2seq"}, "mine:network"]:
        task = ForecastTask.parse({"model": {"name": name}})
        space = task.search_space(DATA)
        assert space.entries["path"] == "none"
        assert label(space.settings(task.first_trial(DATA))) == name
    task = ForecastTask.parse({"model": {"name": "lstm", "path": "linear"}})
    assert label(task.search_space(DATA).settings(task.first_trial(DATA))) == "lstm + ridge"


def test_a_network_that_is_blind_forecasts_a_constant():
    def blind(trial, shape):
        layers = keras.layers
        return keras.Sequential(
            [layers.Flatten(), layers.Rescaling(0), layers.Dense(shape.outputs)]
        )

    with allowed(blind):
        fitted = learner_named("mine:network").fit(DATA.panel, DATA.split.train, {"epochs": 1})
        assert not np.ptp(fitted.predict(DATA.panel, DATA.split.test).point, axis=0).any()


def test_the_space_narrows_or_fixes_a_parameter_of_the_code():
    table = {"units": {"low": 8, "high": 16}, "wide": True}
    table |= {"learning_rate": {"low": 0.01, "high": 0.1}, "sizes": {"choices": [[4, 2]]}}
    space = task_with(space=table).resolved(DATA).search_space(DATA)
    with allowed():
        drawn = own_code.draw(space, trial := optuna.create_study().ask(), DATA)
    assert trial.distributions["units"] == IntDistribution(8, 16, log=True)
    assert trial.distributions["own.learning_rate"] == FloatDistribution(0.01, 0.1, log=True)
    assert trial.distributions["sizes"] == CategoricalDistribution(["[4, 2]"])
    assert not {"wide", "learning_rate"} & trial.params.keys()
    widths = [layer.units for layer in drawn.model.layers[1].layers[1:]]
    assert widths == [4, 2, trial.params["units"], 2]
    assert space.settings(trial.params) == drawn.settings


def test_tuples_can_be_chosen_in_a_study_that_a_database_holds():
    study = optuna.create_study(storage="sqlite:///study.db")
    objective = ForecastObjective(DATA, model=network)
    for wanted in ("[4]", "[4, 2]"):
        study.enqueue_trial({"sizes": wanted})
        assert objective.suggest(study.ask())["params"]["sizes"] == wanted
    replayed = OwnTrial.replaying({"sizes": "[4, 2]"})
    assert replayed.suggest_categorical("sizes", [(4,), (4, 2)]) == (4, 2)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"space": {"unit": 8}}, "Did you mean 'units'"),
        ({"ablations": {"thin": {"wider": False}}}, "Did you mean 'wide'"),
        ({"space": {"wide": True, "units": 2.5}}, "units: 2.5 is not a whole number"),
        ({"space": {"sizes": [3]}}, r"your code's choices are '\[4\]', '\[4, 2\]'"),
        ({"ablations": {"bare": {"sizes": []}}}, "your code's choices are"),
        ({"ablations": {"decayed": {"weight_decay": 0.1}}}, "compiles its own optimizer"),
    ],
)
def test_a_key_that_the_code_cannot_follow_is_refused(tables, message, monkeypatch):
    monkeypatch.setattr(own_code, "_DRAWS_TO_FIND_A_PARAMETER", 4)
    with allowed(), pytest.raises(InputError, match=message):
        own_code.check(task_with(**tables), DATA, export=False)


@pytest.mark.parametrize(
    ("ablations", "message"),
    [
        ({"ridge": {"dropout": 0.0}}, "Another model is scored under this name"),
        ({"same": {}}, "changes nothing"),
        ({"a": {"dropot": 0.0}}, "Did you mean 'dropout'"),
        ({"a": {"dropout": 2}}, "not a rate"),
        ({"a": {"dropout": {"low": 0.0, "high": 0.1}}}, "takes one value"),
        ({"a": {"transform": "none"}}, "has no transform"),
    ],
)
def test_a_mistaken_ablation_is_refused(ablations, message):
    with pytest.raises(InputError, match=message):
        ForecastTask.parse({"model": {"name": "lstm"}, "ablations": ablations})


def test_an_ablation_changes_a_setting_a_parameter_or_the_transform():
    ablations = {"deep": {"layers": 2, "loss": "Huber"}, "few": {"modes": 2}}
    ablations["raw"] = {"transform": "none"}
    model = {"name": "lstm", "transform": "mine:modes"}
    task = ForecastTask.parse({"model": model, "ablations": ablations})
    best = task.search_space(DATA).settings({**task.first_trial(DATA), "modes": 5})
    assert task.ablated(best, "deep") == best | {"layers": 2, "units_2": 24, "loss": "huber"}
    assert task.ablated(best, "few") == best | {"params": {"modes": 2}}
    assert best.keys() - task.ablated(best, "raw").keys() == {"transform", "history"}


def test_a_network_that_gains_a_parameter_is_fitted_again_with_its_middle_value():
    def grown(trial, shape):
        rate = trial.suggest_float("rate", 0.0, 0.4)
        return keras.Sequential([keras.layers.Dropout(rate), network(trial, shape)])

    params = {"sizes": "[4]", "wide": False, "learning_rate": 0.01}
    learner = learner_named("mine:network")
    with allowed():
        old = learner.fit(DATA.panel, DATA.split.train, {"params": params, "epochs": 1})
        assert old.is_current()
    with allowed(grown):
        assert not old.is_current()
        new = learner.fit(DATA.panel, DATA.split.train, old.settings)
        assert new.keras_network.layers[1].layers[0].rate == 0.2


def test_without_tree_trials_there_are_no_trees():
    forecaster = ForecastTask.parse({"forecaster": {"tree_trials": 0}}).forecaster
    assert forecaster.tuned_learners == ["ridge"]
    assert forecaster.all_baselines == ["persistence", "mean", "ridge"]
