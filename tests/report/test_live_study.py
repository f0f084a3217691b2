"""What the live study rests on: a fair clock, and its paired table."""

import time

import numpy as np
import optuna
import pandas as pd
import pytest

from benchmarks.live_study_tables import against_tpe, gains, within_budgets
from tests.support.series import turbine
from windtune import ForecastObjective


@pytest.mark.parametrize(
    ("clock", "timer"), [("wall", "perf_counter"), ("processor", "process_time")]
)
def test_a_trials_seconds_are_those_of_the_chosen_clock(monkeypatch, clock, timer):
    training, space = {"epochs": 1, "clock": clock}, {"layers": 1, "units_1": 2, "lookback": 2}
    objective = ForecastObjective(turbine(), target="power", training=training, space=space)
    trial = optuna.create_study().ask()
    monkeypatch.setattr(time, timer, lambda: 5.0)
    objective(trial)
    assert trial.user_attrs["seconds"] == 0


def test_samplers_are_paired_with_tpe_within_each_data_set_and_repeat():
    keys = {"budget": ["15 trials", "equal time"], "experiment": ["kW", "MW"], "repeat": range(6)}
    rows = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    error = np.where(rows["experiment"] == "kW", 1000, 1) * (1 + rows["repeat"])
    studies = pd.concat(
        rows.assign(sampler=name, validation=factor * error, test=error / factor)
        for name, factor in {"tpe": 1, "sa": 1.25}.items()
    )
    table = against_tpe(studies).set_index(["budget", "period", "sampler"]).sort_index()
    validation, test = (table.loc["15 trials", period, "sa"] for period in ("validation", "test"))
    assert validation[["rank", "percent"]].tolist() == pytest.approx([2, 25])
    assert test[["rank", "percent"]].tolist() == pytest.approx([1, -20])
    assert validation["p"] == pytest.approx(2 / 2**12)


def test_equal_time_is_what_the_cheapest_study_took():
    trials = pd.DataFrame(
        {"study": [*"aaa", *"bbb"], "number": [0, 1, 2] * 2, "seconds": [1, 1, 1, 2, 1, 5]}
    )
    within = within_budgets(trials)
    assert within["equal time"].index.tolist() == [0, 1, 2, 3, 4]
    assert within["1 trials"].index.tolist() == [0, 3]


def test_a_poor_first_trial_earns_a_sampler_no_larger_gain():
    errors = {("1 trials", "sa"): 400, ("1 trials", "tpe"): 100}
    errors |= {("15 trials", "sa"): 150, ("15 trials", "tpe"): 100}
    studies = pd.DataFrame(
        {"experiment": name, "budget": budget, "sampler": sampler}
        | dict.fromkeys(["found", "validation", "test"], unit * error)
        for name, unit in {"kW": 1000, "MW": 1}.items()
        for (budget, sampler), error in errors.items()
    )
    assert gains(studies)["test"].tolist() == pytest.approx([-25, -50])
