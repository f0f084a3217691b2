"""A database that goes back in time, as a lagging standby or a restored backup does."""

import contextlib
import sqlite3
import subprocess
import sys
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support import toy_forecasting
from tests.support.failover import Network, Replicated
from tests.support.inline_worker import InlineWorker
from tests.support.link import Link
from tests.support.objectives import are_whole, quick
from tests.support.postgres import Postgres, pgbouncer
from tests.support.processes import objective, said, started, starts, until
from windtune.service.database.connection import Database
from windtune.service.database.errors import LeaseLost
from windtune.service.scheduling import job_queue
from windtune.service.workers import supervisor
from windtune.service.workers.fit_runner import FitRunner


def submit(storage=None, trials=6, code="sphere"):
    search = {"samplers": "random", "trials": trials}
    windtune.submit(objective=code, storage=storage, search=search)


def assert_exact(trials, storage=None, name="sphere"):
    """The budget is met, and each value is that of its own trial's settings."""
    found = windtune.trials(name, storage=storage)
    assert found["state"].tolist() == ["complete"] * trials
    assert found["number"].tolist() == list(range(trials))
    assert are_whole(found)
    assert windtune.status(name, storage=storage)["state"] == "finished"


def backup():
    """Returns a function that takes windtune.db back to this moment."""
    copy = sqlite3.connect(":memory:")
    with contextlib.closing(sqlite3.connect("windtune.db")) as live:
        live.backup(copy)

    def restore():
        with contextlib.closing(sqlite3.connect("windtune.db")) as live, contextlib.closing(copy):
            copy.backup(live)

    return restore


def test_a_lost_trials_value_does_not_go_to_the_trial_that_gets_its_id():
    submit()
    first, second = InlineWorker(), InlineWorker()
    early = first.claim()
    restore = backup()  # in which the first worker holds trial 0
    first.run(early, quick)
    lost = first.claim()

    def outlives_its_claim(trial):
        quick(trial)
        restore()
        assert second.claim().trial_id == lost.trial_id
        return -1.0

    with pytest.raises(LeaseLost):
        first.run(lost, outlives_its_claim)
    second.finish(quick)
    first.finish(quick)
    assert_exact(6)


def test_running_again_mends_stranded_trials_and_leaves_another_programs_alone(storage):
    submit(storage, trials=4)
    worker = InlineWorker(storage)
    worker.claim()
    worker.db.write(lambda tx: tx.run("DELETE FROM wt_leases"))
    worker.db.write(lambda tx: tx.run("UPDATE wt_catalog SET state = 'finished'"))
    study = optuna.load_study(study_name=None, storage=worker.db.optuna_storage())
    theirs = study.ask()
    submit(storage, trials=4)
    worker.finish(quick)
    study.tell(theirs, quick(theirs))
    assert_exact(4, storage)


class ToyFit:
    """The final fit of `toy_forecasting`, step by step."""

    def __init__(self):
        self.worker = InlineWorker(name="site")
        self.forecasting = toy_forecasting.Forecasting(self, b"", None)
        self.runner = FitRunner(self.worker.db, self.forecasting)

    name = "site"

    def step(self):
        self.runner.run(claimed := self.worker.claim())
        return claimed.step.job

    def progress(self):
        return self.worker.db.read(lambda tx: job_queue.progress(tx, "site"))


@pytest.fixture
def searched():
    """A forecasting experiment whose search is over."""
    toy_forecasting.submit()
    study = optuna.load_study(study_name=None, storage="sqlite:///windtune.db")
    study.optimize(quick, n_trials=3)


@pytest.mark.parametrize("steps_lost", [1, 2])  # the lease comes back as a plan's, and a job's
def test_a_step_of_the_final_fit_cannot_deliver_under_an_earlier_lease(searched, steps_lost):
    fit = ToyFit()
    claimed, restore = fit.worker.claim(), backup()
    for _ in range(steps_lost):
        fit.runner.run(claimed)
        claimed = fit.worker.claim()
    restore()
    with pytest.raises(LeaseLost):
        fit.runner.run(claimed)
    assert fit.progress() == (0, 0)


def test_a_plan_that_rests_on_a_lost_result_is_dropped(searched, monkeypatch):
    planner, other = ToyFit(), ToyFit()
    assert [planner.step() for _ in range(4)] == [None, "a", None, "bb"]
    plan, last_job = planner.worker.claim(), other.worker.claim()
    restore = backup()
    other.runner.run(last_job)
    monkeypatch.setattr(toy_forecasting.FinalFit, "pending", lambda *_: restore() or ["sum"])
    with pytest.raises(LeaseLost):
        planner.runner.run(plan)
    assert planner.progress() == (2, 3)


def test_a_trial_is_whole_after_a_failover_that_a_pooler_hides():
    with Replicated() as pair, Link(pair.primary.port) as address, pgbouncer(address) as port:
        submit(url := pair.primary.through(port, pair.primary.new_database()))
        worker = InlineWorker(url)

        def loses_its_parameters(trial):
            pair.catch_up()
            pair.replication.cut()
            value = quick(trial)
            trial.report(value, 1)
            pair.crash()
            pair.promote()
            address.target = pair.primary.port
            return value

        worker.run(worker.claim(), loses_its_parameters)
        worker.finish(quick)
        assert_exact(6, url)
        steps = "SELECT step FROM trial_intermediate_values"
        assert worker.db.read(lambda tx: tx.column(steps)) == [1]


def test_workers_wait_for_a_standbys_promotion_behind_one_address_or_two():
    code = objective("gated")
    with Replicated() as pair, Link(pair.primary.port) as address:
        url = pair.primary.new_database()
        one, both = pair.primary.through(address.port, url), pair.url_of_both(url)
        pair.catch_up()
        pair.replication.freeze()
        submit(both, code=code)
        assert windtune.status("gated", storage=both)["budget"] == 6  # the first host lacks it
        with Database(both) as db:  # as the dashboard writes
            db.with_optuna(lambda studies: studies.set_study_user_attr(1, "note", "text"))
        pair.replication.mend()
        words = "worker", "--objective", code, "--workers", 1, "--storage"
        with started(*words, one, log="one") as first, started(*words, both, log="two") as second:
            starts(2)
            pair.catch_up()
            pair.crash()
            address.target = pair.standby.port
            Path("open").touch()
            for log in ("one", "two"):
                said(log, "is read-only for now")
            assert windtune.status("gated", storage=both)["state"] == "open"
            with pytest.raises(windtune.InputError, match=r"it is a standby.*Use one that"):
                windtune.stop("gated", storage=one)  # it has never written, so it does not wait
            pair.promote()
            assert (first.wait(60), second.wait(60)) == (0, 0)
        assert_exact(6, one, "gated")


@pytest.mark.timeout(120)
def test_a_look_that_an_outage_held_up_does_not_put_off_the_end(monkeypatch):
    monkeypatch.setattr(supervisor, "_LOOK_SHARE", 1e-9)  # as if each look had taken days
    monkeypatch.setattr(supervisor, "_MAX_LOOK_SECONDS", 0.1)
    submit()
    (result,) = windtune.work(workers=1, on_progress=lambda _: InlineWorker().finish(quick))
    assert result["state"] == "finished"


def test_the_server_is_told_to_drop_a_dead_link_within_a_minute(postgres):
    sql = "SELECT name, CAST(setting AS int) FROM pg_settings WHERE name LIKE 'tcp%'"
    with Database(postgres.url(), as_found=True) as db:
        tcp = dict(db.read(lambda tx: tx.rows(sql)))
    probing = tcp["tcp_keepalives_interval"] * tcp["tcp_keepalives_count"]
    assert 0 < tcp["tcp_keepalives_idle"] + probing < 60
    assert 0 < tcp["tcp_user_timeout"] < 60_000


def test_a_partition_frees_the_connections_of_the_machine_that_is_cut_off():
    hurried_client = (
        "import sys, windtune.service.database.postgres_driver as driver\n"
        "from windtune.service.database.connection import Database\n"
        "driver._IDLE_SECONDS = driver._PROBE_SECONDS = 1\n"
        "driver._UNANSWERED_MILLISECONDS = 1500\n"
        "db = Database(sys.argv[1], as_found=True); print(flush=True); sys.stdin.read()"
    )
    sql = "SELECT COUNT(*) FROM pg_stat_activity WHERE application_name = 'windtune'"
    with Network(1) as network, Postgres(address=network.address) as server:
        url = server.url().replace("127.0.0.1", network.address)
        command = [*network.on(0), sys.executable, "-c", hurried_client, url]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
            client.stdout.readline()
            assert server.sql(sql) == [(1,)]
            with network.partition(0):
                until(lambda: server.sql(sql) == [(0,)], 30)
