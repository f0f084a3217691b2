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
from tests.support.inline_worker import InlineWorker
from tests.support.stored_results import comparison_of, store_results
from windtune.cli import printing
from windtune.service.database.connection import Database
from windtune.service.workers import printed_output

ODD = ["a\0b", "\\u0000", "\\\0", "\ud800 \U0001f600", "loss: NaN"]


@pytest.mark.parametrize(
    ("values", "search", "expected"),
    [
        # All are cut where the shortest ends, and a failed trial counts as one.
        ({"sa": [[5, 4, 1]], "tpe": [[np.nan, 3]]}, {}, {("sa", 0): 4, ("tpe", 0): 3}),
        # A sampler that is less than half as far is left out, and so is such a repeat.
        ({"sa": [[5, 4, 1]], "tpe": [[3]]}, {}, {("sa", 0): 1}),
        ({"sa": [[5, 4, 1], [0]], "tpe": [[3, 3, 2], [0, 0]]}, {}, {("sa", 0): 1, ("tpe", 0): 2}),
        ({"sa": [[5, 4], [0, 0]], "tpe": [[3, 2], []]}, {}, {("sa", 0): 4, ("tpe", 0): 2}),
        # A grid that is over cuts no other short.
        (
            {"sa": [[5, 4, 1]], "grid": [[3]]},
            {"options": {"grid": {"search_space": {"x": [0]}}}},
            {("sa", 0): 1, ("grid", 0): 3},
        ),
        # No trial ended within the time.
        ({"sa": [[5]], "tpe": [[3]]}, {"study_seconds": 0.5}, {("sa", 0): -1, ("tpe", 0): -1}),
    ],
)
def test_the_view_and_the_report_cut_the_studies_alike(storage, values, search, expected):
    store_results("cut", values, storage=storage, **search)
    view = windtune.query("repeats", storage=storage).set_index(["sampler", "repeat"])
    assert view["value"].fillna(-1).to_dict() == expected
    budget = comparison_of("cut", storage).budget
    for costs in (budget.final, {name: own[:, -1] for name, own in budget.cost.items()}):
        table = pd.DataFrame(costs, index=budget.repeats).fillna(-1)
        assert table.unstack().to_dict() == expected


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


def test_a_sampler_is_not_tested_on_trials_from_stock_optuna(odd):
    comparison = comparison_of("odd", odd, by="seconds")
    (warning,) = comparison.warnings
    assert warning.startswith("1 trial in the studies of sa came from outside windtune")
    assert [row["better"] for row in comparison.rows if row["sampler"] == "sa"] == [None]


def test_the_summary_says_why_trials_failed(capsys):
    def objective(trial):
        if trial.number:
            raise LookupError("no such price" if trial.number < 3 else "no such hour")
        return 1.0

    windtune.submit(objective="sphere", search={"trials": 4})
    InlineWorker(None).finish(objective)
    printing.results(windtune.write_report("sphere"), None, json=False)
    assert (
        "3 of 4 trials failed, 2 of them with: LookupError: no such price"
        in capsys.readouterr().out
    )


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
        windtune.submit(objective="sphere", search={"samplers": "sa,tpe", "reference": "tep"})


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
