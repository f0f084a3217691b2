"""Every figure of the report can be found again, in a view or through `windtune trial`."""

import json
import logging
import math
import sys

import numpy as np
import optuna
import pandas as pd
import pytest

import windtune
from tests.support.stored_results import store_results
from windtune.cli import printing
from windtune.report.queries import load_search
from windtune.service.database.connection import Database
from windtune.service.experiments import scores
from windtune.service.workers import printed_output

ODD = ["a\0b", "\\u0000", "\\\0", "\ud800 \U0001f600", "loss: NaN"]


def random_experiment(rng, name, storage):
    """Studies of uneven lengths, with failures, missing repeats and at times a small grid."""
    samplers, trials = ["sa", "tpe", "grid"], 6
    values = {
        sampler: [
            np.where(rng.random(n) < 0.2, np.nan, rng.integers(9, size=n))
            for n in rng.choice([0, 1, 2, 3, 5, 6, 6, 6], size=3).clip(max=most)
        ]
        for sampler, most in zip(samplers, (trials, rng.choice([2, trials]), 2), strict=True)
    }
    search = {"trials": trials, "options": {"grid": {"search_space": {"x": [0, 1]}}}}
    if rng.random() < 0.5:
        search["study_seconds"] = 6
    direction = rng.choice(["minimize", "maximize"]).item()
    seconds = lambda *_: float(rng.integers(4))  # noqa: E731
    store_results(name, values, storage=storage, seconds=seconds, direction=direction, **search)


def test_the_view_of_repeats_has_the_values_that_the_report_tests(storage):
    rng, fresh = np.random.default_rng(0), 0
    for number in range(20 if storage.startswith("sqlite") else 8):
        random_experiment(rng, name := f"e{number}", storage)
        with Database(storage) as db:
            if number % 2:
                winners = [
                    {"sampler": s.sampler, "repeat": s.repeat, "found": s.best_value}
                    | {"validation": rng.random(), "test": rng.random()}
                    for s in windtune.query("repeats", name, storage=storage)
                    .dropna(subset="best_value")
                    .itertuples()
                ]
                db.write(lambda tx: scores.replace_winners(tx, name, winners))  # noqa: B023
            comparison = db.read(lambda tx: load_search(tx, name)).comparison()
        view = windtune.query("repeats", name, storage=storage)
        if comparison is None:
            assert view.empty
            continue
        table = view.pivot(index="repeat", columns="sampler", values="value")
        tested = comparison.sign * pd.DataFrame(comparison.final, index=comparison.budget.repeats)
        pd.testing.assert_frame_equal(table, tested, check_like=True, check_names=False)
        assert view["test"].notna().all() == bool(comparison.test)
        fresh += bool(comparison.test)
    assert fresh


def test_at_equal_time_a_trial_counts_if_it_ended_within_the_budget():
    values = {"sa": [[5, 4, 3, 2, 1]], "tpe": [[6, 3.5, 0]]}
    seconds = {"sa": 2.0, "tpe": 4.0}
    store_results("timed", values, seconds=seconds.get, trials=99, study_seconds=9)
    assert windtune.query("repeats")["value"].tolist() == [2, 3.5]
    status = windtune.status("timed")
    assert (status["done"], status["budget"]) == (8, 8)


@pytest.fixture
def odd(storage):
    """One study, to which stock Optuna adds a trial with awkward choices and attributes."""

    def objective(trial):
        for place, text in enumerate(ODD):
            trial.suggest_categorical(f"choice {place}", [text])
            trial.set_user_attr(f"text {place}", text)
        others = {"low": -1.5, "nan": math.nan, "yes": True, "list": [1, "a"], "huge": 10**400}
        for name, value in {**others, "role": "\0", "metrics": {"\0": 1}}.items():
            trial.set_user_attr(name, value)
        for step, value in enumerate([3.0, math.inf, 1.0]):
            trial.report(value, step)
        return 1.0

    store_results("odd", {"sa": [[2]], "tpe": [[3]]}, storage=storage, trials=2)
    with Database(storage) as db:
        db.with_optuna(
            lambda rdb: optuna.load_study(study_name="odd/sa/0", storage=rdb).optimize(objective, 1)
        )
    return storage


def test_awkward_text_breaks_no_view(odd):
    params = windtune.query("params", storage=odd).query("number == 1")
    attributes = windtune.query("attributes", storage=odd).query("number == 1").set_index("name")
    texts = attributes["label"].filter(like="text")
    for labels in (params["label"].tolist(), texts.tolist()):
        assert labels[:3] == ["a\ufffdb", "\\u0000", "\\\ufffd"]
        assert labels[3].replace("\ufffd", "") == " \U0001f600"
    assert texts.iloc[4] == "loss: NaN"
    assert attributes["value"].dropna().to_dict() == {"low": -1.5}
    assert attributes["label"][["nan", "yes", "list"]].tolist() == ["NaN", "true", '[1, "a"]']
    curve = windtune.query("curves", storage=odd)
    np.testing.assert_equal(curve[["step", "value"]].to_numpy(), [[0, 3], [1, np.nan], [2, 1]])
    assert windtune.trials("odd", storage=odd)["attribute_low"].tolist()[1] == -1.5


def test_trials_from_stock_optuna_bring_a_warning(odd):
    result = windtune.write_report("odd", storage=odd)
    (warning,) = result["warnings"]
    assert warning.startswith("1 trial in the studies of sa came from outside windtune")
    assert warning in result["answer"]


def test_one_trial(odd, capsys):
    trial = windtune.trial("odd/sa/0", 1, storage=odd)
    json.dumps(trial, allow_nan=False)
    assert list(trial["params"].values()) == ODD
    assert [point["value"] for point in trial["curve"]] == [3, None, 1]
    printing.trial(trial)
    assert "\0" not in capsys.readouterr().out
    for study, number, options, message in [
        ("odd/sa/1", 0, {}, "Did you mean 'odd/sa/0'"),
        ("odd/sa/0", 2, {}, "Its trials are 0 to 1"),
        ("odd/sa/0", 0, {"out": "model"}, "no model to write"),
    ]:
        with pytest.raises(windtune.InputError, match=message):
            windtune.trial(study, number, storage=odd, **options)


def test_the_terminal_has_a_row_for_each_sampler(capsys):
    values = {"tpe": [[2 + r] for r in range(7)], "sa": [[r] for r in range(7)]}
    store_results("many", values, trials=1, reference="sa")
    result = windtune.write_report("many")
    printing.results(result, None, json=False)
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[3:6] == [
        ["sa", "7", "7", "3", "1.00", "-"],
        ["tpe", "7", "7", "5", "2.00", "0.016"],
        [],
    ]
    assert [row["significant"] for row in result["samplers"]] == [False, True]
    assert "tpe is worse than sa" in result["answer"][0]
    with pytest.raises(windtune.InputError, match="Did you mean 'tpe'"):
        windtune.submit(objective="sphere", name="many", search={"reference": "tep"})


def test_printed_output_keeps_its_start_and_its_end(capsys):
    handler = logging.StreamHandler(sys.stderr)
    with printed_output.recording() as output:
        handler.emit(logging.makeLogRecord({"msg": "logged"}))
        print("x" * 50_000)
        print("last")
    print("later")
    assert output.text.startswith("logged\nxxx") and output.text.endswith("x\nlast\n")
    assert "[40,013 characters are left out]" in output.text
    assert capsys.readouterr().out.endswith("last\nlater\n")
