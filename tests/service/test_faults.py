"""Real processes on real databases, and what goes wrong with them."""

import contextlib
import os
import signal
import time
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support.chaos import chaos
from tests.support.inline_worker import InlineWorker
from tests.support.objectives import are_whole, broken
from tests.support.postgres import free_port
from tests.support.processes import (
    answer,
    cli,
    dashboard_token,
    is_gone,
    objective,
    started,
    starts,
    until,
)
from windtune.service.database.connection import Database

GATED = objective("gated")


def gated_run(storage, trials=3, **environment):
    windtune.submit(objective=GATED, storage=storage, search={"samplers": "tpe", "trials": trials})
    words = "worker", "--objective", GATED, "--workers", 1
    return started(*words, WINDTUNE_STORAGE=storage, **environment)


def finished(storage):
    return until(lambda: windtune.status("gated", storage=storage)["state"] == "finished")


def states(storage):
    return windtune.query("trials", storage=storage)["state"].tolist()


def test_four_workers_start_at_once_on_an_empty_database(storage):
    with contextlib.ExitStack() as stack:
        words = "worker", "--wait", "--objective", GATED, "--workers", 1, "--storage", storage
        workers = [stack.enter_context(started(*words)) for _ in range(4)]
        windtune.submit(
            objective=GATED, storage=storage, search={"samplers": "pso,random", "trials": 10}
        )
        assert len({pid for pid, _, _ in starts(4)}) == 4
        assert [
            study["running"] for study in windtune.status("gated", storage=storage)["studies"]
        ] == [2, 2]
        Path("open").touch()
        assert finished(storage)
        assert [worker.poll() for worker in workers] == [None] * 4
    assert states(storage) == ["complete"] * 20


def test_a_killed_trial_runs_again_and_costs_no_budget(storage):
    with gated_run(storage):
        os.kill(int(starts(1)[0][0]), signal.SIGKILL)
        first, second = starts(2)
        Path("open").touch()
        assert finished(storage)
    assert first[1:] == second[1:]
    assert windtune.query("trials", storage=storage)["tries"].tolist() == [2, 1, 1]
    assert states(storage) == ["complete"] * 3


@pytest.mark.parametrize(
    ("storage", "signum", "code"),
    [("sqlite", signal.SIGINT, 130), ("postgres", signal.SIGTERM, 143), ("sqlite", 9, -9)],
    indirect=["storage"],
)
def test_an_interrupted_run_leaves_no_process_and_resumes(storage, signum, code):
    with gated_run(storage) as run:
        ((pid, _, x),) = starts(1)
        run.send_signal(signum)
        assert run.wait(30) == code
    until(lambda: is_gone(int(pid)))
    assert states(storage) == ["running" if signum == signal.SIGKILL else "waiting"]
    Path("open").touch()
    with gated_run(storage, WINDTUNE_GRACE="2"):
        assert finished(storage)
    trials = windtune.trials("gated", storage=storage)
    assert trials["state"].tolist() == ["complete"] * 3
    assert trials["param_x"][0] == float(x)


def test_a_schedulers_signal_to_every_process_costs_no_try():
    with gated_run("sqlite:///windtune.db") as run:
        pid = int(starts(1)[0][0])
        run.suspend()  # so that the worker is dead first, however busy the machine is
        os.kill(pid, signal.SIGTERM)
        until(lambda: is_gone(pid))
        run.resume()
        time.sleep(0.3)
        run.terminate()
        assert run.wait(60) == 143
    (trial,) = optuna.load_study(study_name=None, storage="sqlite:///windtune.db").trials
    assert (trial.state.name, trial.user_attrs.get("faults")) == ("WAITING", None)


def test_a_result_is_delivered_after_the_database_comes_back(postgres):
    url = postgres.new_database()
    with gated_run(url, WINDTUNE_GRACE="1"):
        starts(1)
        postgres.sql(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname LIKE 'test%'"
        )
        postgres.stop()
        try:
            Path("open").touch()
            time.sleep(1.5)  # longer than the grace
        finally:
            postgres.start()
        assert finished(url)
    assert [number for _, number, _ in starts(3)] == ["0", "1", "2"]
    assert states(url) == ["complete"] * 3


def test_a_paused_worker_drops_its_result_and_goes_on(storage):
    with gated_run(storage, trials=1, WINDTUNE_GRACE="1"):
        paused = int(starts(1)[0][0])
        os.kill(paused, signal.SIGSTOP)
        until(lambda: states(storage) == ["waiting"])
        with started("worker", "--objective", GATED, "--workers", 1, "--storage", storage):
            other = int(starts(2)[1][0])
            os.kill(other, signal.SIGSTOP)
            windtune.submit(
                objective=GATED, storage=storage, search={"samplers": "tpe", "trials": 2}
            )
            Path("open").touch()
            os.kill(paused, signal.SIGCONT)
            assert starts(3)[2][0] == str(paused)
            os.kill(other, signal.SIGCONT)
            assert finished(storage)
    with Database(storage) as db:
        trials = optuna.load_study(study_name="gated/tpe/0", storage=db.optuna_storage()).trials
    assert [trial.state.name for trial in trials] == ["COMPLETE"] * 2
    assert trials[0].user_attrs["faults"][0].endswith("stopped answering.")


def test_faulty_trials_fail_with_their_reasons_and_the_search_goes_on(postgres):
    storage = postgres.new_database()
    search = {"samplers": "sa", "trials": 8, "trial_timeout": 2, "tries": 2}
    windtune.run(objective=objective("faulty"), storage=storage, workers=2, search=search)
    trials = windtune.query("trials", storage=storage)
    assert trials["state"].tolist() == ["complete", *["failed"] * 5, "complete", "complete"]
    for error, cause in zip(
        trials["error"][1:6], ["SIGSEGV", "hung", "memory", "MemoryError", "nan"], strict=True
    ):
        assert cause in error
    assert trials["tries"].tolist() == [1, 2, 2, 2, 1, 1, 1, 1]


def test_a_search_in_which_all_fails_stops_early_and_can_be_mended(postgres):
    def outcome(trials):
        windtune.submit(objective="sphere", storage=storage, search={"trials": trials})
        InlineWorker(storage).finish(broken)
        return windtune.status("sphere", storage=storage)["reason"]

    storage = postgres.new_database()
    reason = outcome(12)
    assert (
        reason
        in cli("worker", "--name", "sphere", "--workers", 1, "--storage", storage, code=1).stderr
    )
    assert "no such sensor in trial 0" in reason
    assert states(storage) == ["failed"] * 10
    Path("mended").touch()
    assert outcome(12) is None
    assert states(storage) == ["complete"] * 12
    Path("mended").unlink()
    assert "The last 10 trials failed" in outcome(60)


def test_readers_never_find_sqlite_locked():
    port = free_port()
    windtune.submit(objective="sphere", search={"samplers": "random", "trials": 10**5})
    with started("dashboard", "--port", port, log="log"), started("worker", "--workers", 2):
        token = dashboard_token("log")
        until(lambda: answer(port) and windtune.status("sphere")["done"])
        for _ in range(15):
            assert answer(port, "/api/studies/1", password=token) == 200
            assert windtune.status("sphere")["state"] == "open"
        windtune.stop("sphere")
        until(lambda: windtune.status("sphere")["state"] == "stopped")
    assert set(states(None)) == {"complete"}


def test_a_short_chaos_run_loses_and_repeats_nothing(postgres):
    trials, struck = chaos(postgres, trials=24, kills=2, restarts=1, workers=2)
    assert struck >= 2
    assert trials["state"].tolist() == ["complete"] * 24
    assert trials["number"].tolist() == list(range(24))
    assert are_whole(trials)


def test_a_worker_that_grows_is_replaced_between_trials():
    windtune.run(objective=objective("leaky"), workers=1, search={"trials": 5})
    trials = windtune.trials("leaky")
    assert trials["metric_hoard"].tolist() == [1, 2, 3, 1, 2]
    assert set(trials["tries"]) == {1}
