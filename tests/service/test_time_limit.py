"""``search.time_limit``. The clock is moved in the database, so that no test is timed."""

import json
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from tests.support.processes import objective, started, until
from tests.support.series import turbine
from windtune.service.database import catalog
from windtune.service.database.connection import Database
from windtune.service.scheduling.scheduler import FitClaim, TrialClaim
from windtune.service.scheduling.time_limit import start_clock, trials_are_overdue


@pytest.mark.parametrize(("given", "seconds"), [("10m", 600), ("1.5h", 5400), ("20", 20), (9, 9)])
def test_a_limit_is_a_duration_or_seconds(given, seconds):
    windtune.submit(objective="sphere", search={"time_limit": given})
    (definition,) = windtune.query("experiments")["definition"]
    assert json.loads(definition)["search"]["time_limit"] == seconds


@pytest.mark.xdist_group("tensorflow")
def test_a_limit_that_has_passed_gives_one_short_trial_and_a_forecaster():
    search = {"trials": 1000, "time_limit": "1h", "samplers": "random,tpe"}
    windtune.submit(turbine(400), name="site", data={"target": "power"}, search=search)
    worker, other = InlineWorker(name="site"), InlineWorker(name="site")
    worker.db.write(lambda tx: start_clock(tx, "site", 3600))
    first = worker.claim()
    assert isinstance(first, TrialClaim) and other.claim() is None
    worker.run(first, None)
    while claimed := worker.claim():
        assert isinstance(claimed, FitClaim)
        worker.run(claimed, None)
    result = windtune.write_report("site")
    assert (result["state"], result["done"]) == ("stopped", 1)
    assert (
        "time limit" in result["reason"]
        and "no time" in Path(result["out"], "report.html").read_text()
    )
    assert windtune.trials("site").query("state == 'complete'")["epochs"].tolist() == [1]
    assert len(windtune.predict(result["out"], turbine(400))) == 6


def test_the_search_leaves_the_final_fit_its_share():
    search = {"time_limit": 1000}
    windtune.submit(turbine(400), name="site", data={"target": "power"}, search=search)
    worker = InlineWorker(name="site")
    worker.db.write(lambda tx: start_clock(tx, "site", 100))
    left = worker.claim().time_left
    assert (left.reserve, left.seconds) == (250, pytest.approx(1000 - 100 - 30 - 2, abs=20))


def test_an_objective_that_runs_past_the_limit_is_ended_and_loses_no_try():
    windtune.submit(objective=objective("gated"), name="slow", search={"time_limit": "1h"})
    with started("worker", "--objective", objective("gated"), "--workers", 1) as worker:
        until(lambda: list(windtune.query("trials")["state"]) == ["running"])
        with Database(None) as db:
            db.write(lambda tx: start_clock(tx, "slow", 3600))
        worker.wait(120)
    result = windtune.status("slow")
    assert (result["state"], result["done"]) == ("stopped", 0)
    assert list(windtune.query("trials")["state"]) == ["waiting"]


@pytest.mark.parametrize(
    ("has_result", "spent", "is_overdue"),
    [(True, 750, False), (True, 810, True), (False, 2000, False)],
)
def test_a_trial_is_overdue_soon_after_the_search_unless_none_is_complete(
    has_result, spent, is_overdue
):
    """Of the 1,000 s, 32 are for closing and 250 for the final fit, so the search ends at 718."""
    storage = "sqlite:///windtune.db"
    tables = {"data": {"target": "power"}, "search": {"time_limit": 1000}}
    windtune.submit(turbine(400), name="site", storage=storage, **tables)
    if has_result:
        study = optuna.load_study(study_name="site/auto/0", storage=storage)
        study.tell(study.ask(), 10.0)
    db = InlineWorker(storage, "site").db
    db.write(lambda tx: start_clock(tx, "site", spent))
    assert db.read(lambda tx: trials_are_overdue(tx, catalog.get(tx, "site"))) == is_overdue
