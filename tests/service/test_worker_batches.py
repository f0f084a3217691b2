"""Several trials in one process, which share their calls to a device."""

import functools
import os
import signal
import time
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support.processes import started, until
from windtune.runtime import batching

OBJECTIVE = "tests.service.test_worker_batches:training"


def test_calls_are_joined_by_key_and_short_ones_go_first():
    made = []

    def compute(items):
        made.append(items)
        return [item.upper() for item in items]

    def job(*items):
        call = functools.partial(batching.shared_call, compute=compute)
        return [call(item[0], item=item, is_short=item[0] == "v") for item in items]

    jobs = [("e1", "v1", "e1"), ("e2", "e2"), ("x3",)]
    results = batching.run_together([functools.partial(job, *items) for items in jobs])
    assert results == [["E1", "V1", "E1"], ["E2", "E2"], ["X3"]]
    assert made == [["e1", "e2"], ["x3"], ["v1"], ["e2", "e1"]]
    assert (job("e4"), batching.size()) == (["E4"], 1)


def test_a_job_is_charged_its_own_time_and_its_share_of_a_call(monkeypatch):
    ticks = []

    def clock():
        return sum(ticks)

    def job(seconds):
        ticks.append(seconds)
        batching.shared_call("epoch", lambda items: ticks.append(10) or items, None)
        return batching.own_time(clock)

    monkeypatch.setattr(batching, "_CLOCKS", (clock,))
    assert batching.run_together([lambda: job(1), lambda: job(100)]) == [6, 105]


def training(trial):
    """Trains for 2 to 4 epochs, and notes how many trials shared each."""

    def epoch(items):
        if Path("kill").exists() and any(number == 5 for number in items):
            Path("kill").unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return [(number, len(items)) for number in items]

    x = trial.suggest_float("x", 0, 1)
    sizes = []
    for step in range(2 + trial.number % 3):
        number, size = batching.shared_call("epoch", epoch, trial.number)
        print(number, end="")
        sizes.append(size)
        trial.set_user_attr("sizes", sizes)
        trial.report(number + step / 10, step)
        if number == 1:
            raise optuna.TrialPruned
        if number == 2:
            raise ArithmeticError("It diverged.")
    return x


def search(storage):
    options = {"samplers": "random", "trials": 9, "tries": 1}
    windtune.run(
        objective=training, name="b", storage=storage, search=options, workers=1, batch_trials=4
    )
    return [windtune.trial("b/random/0", number, storage=storage) for number in range(9)]


STATES = ["complete", "pruned", "failed", *["complete"] * 6]


def test_each_member_is_an_ordinary_trial_and_a_new_one_takes_its_place():
    trials = search(None)
    assert [trial["state"] for trial in trials] == STATES
    assert [point["value"] for point in trials[4]["curve"]] == [4, 4.1, 4.2]
    assert [trial["output"] for trial in trials[:5]] == ["00", "1", "2", "33", "444"]
    assert all(trial["value"] == trial["params"]["x"] for trial in trials[3:])
    assert [trial["attributes"]["sizes"] for trial in trials[:5]] == [
        *([4, 4], [4], [4], [4, 4]),
        [4, 4, 4],
    ]


def test_a_kill_in_the_middle_of_a_batch_loses_no_trial_and_no_try(storage, caplog):
    Path("kill").touch()
    trials = search(storage)
    assert [trial["state"] for trial in trials] == STATES
    assert not Path("kill").exists() and "--batch-trials falls to 2" in caplog.text
    assert [point["value"] for point in trials[5]["curve"]] == [5, 5.1, 5.2, 5.3]
    assert {trial["attributes"]["tries"] for trial in trials} == {1}
    assert len(windtune.trials("b", storage=storage)) == 9


def test_a_trial_that_hangs_a_batch_is_found_out_and_fails_alone(caplog):
    def hanging(trial):
        batching.shared_call("epoch", list, None)
        while trial.number == 1:
            time.sleep(1)
        return 1.0

    search = {"trials": 3, "tries": 1, "trial_timeout": 3}
    windtune.run(objective=hanging, search=search, workers=1, batch_trials=4)
    assert windtune.query("trials")["state"].tolist() == ["complete", "failed", "complete"]
    assert "--batch-trials falls to 1" in caplog.text


def test_a_waiting_worker_gives_the_next_experiment_the_full_batch_again():
    def sizes_in(name):
        windtune.submit(objective=OBJECTIVE, name=name, search={"samplers": "random", "trials": 40})
        until(lambda: windtune.status(name)["state"] == "finished")
        trials = [windtune.trial(f"{name}/random/0", number) for number in range(30, 40)]
        return {size for trial in trials for size in trial["attributes"]["sizes"]}

    Path("kill").touch()
    flags = ["--wait", "--workers", 1, "--batch-trials", 4, "--objective", OBJECTIVE]
    with started("worker", *flags):
        assert max(sizes_in("fatal")) == 2
        assert max(sizes_in("next")) == 4


@pytest.mark.parametrize("size", [0, 100_000])
def test_an_absurd_batch_is_refused(size):
    with pytest.raises(windtune.InputError, match="--batch-trials must be from 1 to 1,024"):
        windtune.run(objective="sphere", batch_trials=size)
