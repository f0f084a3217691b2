"""Pareto fronts: their order, the search for them, and the report of them."""

import json
from pathlib import Path

import numpy as np
import optuna
import pytest
from pytest import approx

import windtune
from windtune.sampler import create_sampler
from windtune.sampler.pareto import pareto_costs, pareto_front


def trade_off(trial):
    """The front is the line on which the two sum to 1, where y and z are 0.3."""
    x, y, z = (trial.suggest_float(name, 0, 1) for name in "xyz")
    waste = abs(y - 0.3) + abs(z - 0.3)
    trial.set_user_attr("metrics", {"effort": 1 - x + waste})
    return x + waste


def area_beaten(points):
    """Of the unit square. The whole front beats half of it."""
    grid = np.stack(np.meshgrid(*[np.linspace(0.005, 0.995, 100)] * 2), axis=-1)
    return (grid[:, :, None] >= np.array(points)).all(axis=-1).any(axis=-1).mean()


def test_the_front_keeps_ties_and_drops_what_is_beaten():
    values = np.array([[1, 5], [2, 2], [2, 2], [2, 3], [4, 1], [5, 5]])
    assert sorted(pareto_front(values)) == [0, 1, 2, 4]


def test_a_cost_is_the_front_plus_crowding():
    values = np.array([[0.0, 4], [1, 2], [4, 0], [5, 5]])
    assert pareto_costs(values) == approx([0, 0.5 / (1 + 4 / 4 + 4 / 4), 0, 1])


@pytest.mark.parametrize("name", ["auto", "ga"])
def test_the_search_finds_more_of_the_front_than_chance_does(name):
    def both(trial):
        return trade_off(trial), -trial.user_attrs["metrics"]["effort"]

    sampler = create_sampler(name, n_trials=60, seed=0)
    study = optuna.create_study(directions=["minimize", "maximize"], sampler=sampler)
    study.optimize(both, 60)
    x, y, z = np.random.default_rng(0).random((3, 9, 60))
    waste = abs(y - 0.3) + abs(z - 0.3)
    chance = np.median([area_beaten(run) for run in np.stack([x + waste, 1 - x + waste], axis=-1)])
    assert area_beaten([(t.values[0], -t.values[1]) for t in study.trials]) > chance

    sampler = create_sampler(name, n_trials=60, seed=0, also_minimize=["effort"])
    by_attribute = optuna.create_study(sampler=sampler)
    by_attribute.optimize(trade_off, 15)
    assert [t.params for t in by_attribute.trials] == [t.params for t in study.trials[:15]]


def test_an_objective_that_no_trial_has_is_named():
    study = optuna.create_study(sampler=create_sampler("auto", also_minimize=["efort"]))
    with pytest.raises(windtune.InputError, match="also_minimize names 'efort'"):
        study.optimize(trade_off, 3)


LIMITED = """
def cost(trial):
    n = trial.suggest_int("n", 0, 5)
    trial.set_constraint("at least two", 2 - n)
    trial.set_user_attr("effort", [9, 8, 7, 4, 5, 1][n])
    return n
"""


def test_the_status_the_views_and_the_front_leave_out_infeasible_trials(storage, monkeypatch):
    Path("limited.py").write_text(LIMITED)
    monkeypatch.syspath_prepend(Path.cwd())
    search = {"trials": 6, "also_minimize": ["effort"]}
    summary = windtune.run(objective="limited:cost", storage=storage, workers=1, search=search)
    (study,) = summary["studies"]
    assert (study["best_value"], study["best_params"], study["infeasible"]) == (2, {"n": 2}, 2)
    trials = windtune.query("trials", storage=storage).sort_values("value")
    assert trials["feasible"].tolist() == [0, 0, 1, 1, 1, 1]
    assert windtune.query("best_so_far", storage=storage)["best_value"].min() == 2

    windtune.write_report("cost", out="out", storage=storage)
    front = json.loads(Path("out/report.json").read_text())["pareto_front"]
    assert [list(row["values"].values()) for row in front] == [[2, 7], [3, 4], [5, 1]]
    assert "Trade-offs" in Path("out/report.html").read_text()
