"""What a submission may say, and what a later one may change."""

import json
import tomllib
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from tests.support.objectives import quick
from windtune import InputError
from windtune.service.database.connection import Database
from windtune.service.experiments.experiment_file import load_experiment

SMALL_SWARM = {"name": "MPSO", "label": "MPSO-3.a", "options": {"population_size": 3}}


def definition(name):
    return json.loads(windtune.query("experiments", name)["definition"][0])


@pytest.fixture
def site():
    lines = windtune.bundled_turbine().read_text().splitlines(keepends=True)
    Path("site.csv").write_text("".join(lines[:900]))

    def submit(data=None, **tables):
        return windtune.submit("site.csv", data={"target": "power", **(data or {})}, **tables)

    return submit


def test_one_sampler_runs_twice_under_two_labels():
    search = {"samplers": ["mpso", SMALL_SWARM], "trials": 7, "reference": "mpso-3.A"}
    windtune.submit(objective="sphere", search=search)
    InlineWorker().finish(quick)
    trials = windtune.trials("sphere")
    generations = trials.groupby("study")["generation"].value_counts()
    assert generations["sphere/MPSO-3.a/0"].tolist() == [3, 3, 1]
    assert generations["sphere/mpso/0"].tolist() != [3, 3, 1]
    assert definition("sphere")["search"]["reference"] == "MPSO-3.a"


def test_labels_survive_the_experiment_file_that_is_written():
    tables = {"objective": "sphere", "search": {"samplers": ["tpe", SMALL_SWARM]}}
    experiment, _ = load_experiment(None, tables)
    Path("again.toml").write_text(experiment.to_toml())
    assert load_experiment("again.toml", {})[0].tables() == experiment.tables()
    written = tomllib.loads(experiment.to_toml())["search"]
    assert written["options"] == {"MPSO-3.a": {"population_size": 3}}


@pytest.mark.parametrize(
    ("samplers", "message"),
    [
        (["mpso", {"name": "mpso", "options": {"population_size": 3}}], "Two samplers are called"),
        (["tpe", {"name": "mpso", "label": "TPE"}], "Two samplers are called"),
        ([{"name": "mpso", "label": "a/b"}], "cannot hold a slash"),
        ([{"name": "mpso", "lable": "a"}], "Did you mean 'label'"),
        ([{"label": "a"}], "name: This key is required"),
    ],
)
def test_a_mistaken_entry_is_refused(samplers, message):
    with pytest.raises(InputError, match=message):
        windtune.submit(objective="sphere", search={"samplers": samplers})


def test_a_label_keeps_its_sampler_and_its_options():
    windtune.submit(objective="sphere", search={"samplers": [SMALL_SWARM]})
    for change in ({"name": "ga"}, {"options": {"population_size": 4}}):
        with pytest.raises(InputError, match=r"MPSO-3\.a: was"):
            windtune.submit(objective="sphere", search={"samplers": [SMALL_SWARM | change]})


def test_comparisons_of_different_problems_have_different_seeds():
    def seed(name, objective, **search):
        windtune.submit(name=name, objective=objective, search={"samplers": "sa,tpe", **search})
        return definition(name)["search"]["seed"]

    assert seed("a", "sphere") == seed("b", "sphere") != seed("c", "ackley")
    assert seed("a", "sphere", seed=seed("b", "sphere")) == seed("a", "sphere")
    assert seed("d", "sphere", seed=7) == 7
    assert seed("e", "sphere", samplers="sa") == 0
    assert seed("e", "sphere") == 0  # a sampler that is added joins the stored experiment


def test_dropping_a_setting_is_a_change(site):
    site({"shuffle": True})
    with pytest.raises(InputError, match=r"data\.shuffle: was true, now false"):
        site()
    site(name="fixed", space={"lookback": 4})
    with pytest.raises(InputError, match=r"space\.lookback: was 4"):
        site(name="fixed")


def test_a_limit_and_the_forecaster_follow_the_latest_submission(site):
    site(search={"timeout": 60}, forecaster={"members": 2})
    site(forecaster={"interval": 0.9})
    tables = definition("site")
    assert "timeout" not in tables["search"]
    assert (tables["forecaster"]["members"], tables["forecaster"]["interval"]) == (5, 0.9)


def test_an_experiment_keeps_the_defaults_that_it_began_with(site):
    site()
    tables = definition("site")
    tables["training"]["epochs"] = 7  # as if these had been the defaults then
    tables["space"]["dropout"] = 0.25
    tables["forecaster"]["members"] = 2
    with Database(None) as db:
        db.write(lambda tx: tx.run("UPDATE wt_catalog SET definition = :d", d=json.dumps(tables)))
    site(search={"trials": 50})
    tables["search"]["trials"] = 50
    assert definition("site") == tables


def test_without_tree_trials_only_the_network_is_searched(site):
    site(forecaster={"tree_trials": 0})
    assert optuna.get_all_study_names("sqlite:///windtune.db") == ["site/auto/0"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_experiment_file_is_read_as_windows_saves_it(encoding):
    Path("e.toml").write_text('name = "Süd"\nobjective = "sphere"', encoding)
    assert load_experiment("e.toml", {})[0].name == "Süd"


def test_a_trial_that_breaks_a_constraint_is_never_the_best(storage):
    """A sampler's ``constraints_func`` stores a list, and ``set_constraint`` single numbers."""
    lists = [[0.5], [-1.0, 1e-05], [0.0, 10], None, [float("inf")], [True], [0.0, -0.5, 0], []]
    windtune.submit(objective="sphere", storage=storage, search={"trials": len(lists) + 2})

    def objective(trial):
        if trial.number < len(lists):
            trial.storage.set_trial_system_attr(trial._trial_id, "constraints", lists[trial.number])
        else:
            trial.set_constraint("size", 100.0 if trial.number == len(lists) else -100.0)
        return trial.suggest_int("number", trial.number, trial.number)

    InlineWorker(storage).finish(objective)
    feasible = windtune.query("trials", storage=storage)["feasible"].tolist()
    assert feasible == [0, 0, 0, 0, 0, 0, 1, 1, 0, 1]
    (study,) = windtune.status("sphere", storage=storage)["studies"]
    assert (study["best_value"], study["best_params"]) == (6, {"number": 6})
