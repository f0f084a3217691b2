"""A hung trial under ``time_limit``. Clocks are moved in the database, so that no test is timed."""

import time
from pathlib import Path

import pytest

import windtune
from tests.support import toy_forecasting
from tests.support.series import turbine
from windtune.service.database.connection import Database
from windtune.service.scheduling.time_limit import start_clock


def work_with_hanging(monkeypatch, numbers, skip_time):
    """Run toy trials of which some hang, and call ``skip_time`` with a transaction as each does."""
    toy_forecasting.install(monkeypatch)
    for number in numbers:
        Path(f"hang-{number}").touch()
    search = {"samplers": "random", "trials": 3, "time_limit": "1h", "warm_start": False}
    tables = {"data": {"target": "power"}, "forecaster": {"tree_trials": 1}, "search": search}
    windtune.submit(turbine(400), name="site", **tables)

    def watch(_):
        if Path("hanging").exists():
            Path("hanging").unlink()
            with Database(None) as db:
                db.write(skip_time)

    (result,) = windtune.work(workers=1, on_progress=watch)
    return result, windtune.query("trials")["state"].tolist()


def fall_silent(tx):
    tx.run("UPDATE wt_leases SET progress = progress - 1801")


@pytest.fixture
def _healthy_for_long(monkeypatch):
    """A supervisor blames no trial for a silence from before it first reached the database."""
    opened = Database.__init__

    def opened_long_ago(self, *arguments, **options):
        opened(self, *arguments, **options)
        self.healthy_since = time.monotonic() - 10_000

    monkeypatch.setattr(Database, "__init__", opened_long_ago)


def test_a_trial_that_outlasts_the_search_is_ended_and_the_others_give_a_forecaster(monkeypatch):
    result, states = work_with_hanging(monkeypatch, [1], lambda tx: start_clock(tx, "site", 3400))
    assert (states, result["state"]) == (["complete", "waiting"], "stopped")
    assert toy_forecasting.started_jobs()[-1][0] == "sum"


@pytest.mark.usefixtures("_healthy_for_long")
def test_a_first_trial_that_hangs_makes_way_for_other_settings(monkeypatch):
    result, states = work_with_hanging(monkeypatch, [0], fall_silent)
    assert (states, result["state"]) == (["failed", "complete", "complete"], "finished")
    assert toy_forecasting.started_jobs()[-1][0] == "sum"


@pytest.mark.usefixtures("_healthy_for_long")
def test_past_the_limit_a_second_hang_ends_the_run(monkeypatch):
    def past_the_limit(tx):
        fall_silent(tx)
        start_clock(tx, "site", 4000)

    with pytest.raises(windtune.SearchFailed, match=r"It hung.* 1800 s.*raise time_limit"):
        work_with_hanging(monkeypatch, [0, 1, 2], past_the_limit)
    assert windtune.query("trials")["state"].tolist() == ["failed", "failed"]
