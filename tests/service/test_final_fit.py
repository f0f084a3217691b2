"""The final fit's queue of jobs, and the models that it starts from."""

import os
import signal
from pathlib import Path

import pytest

import windtune
from tests.support import toy_forecasting
from tests.support.processes import started, until
from tests.support.toy_forecasting import started_jobs
from windtune.service.database.connection import Database
from windtune.service.scheduling import leases

TOTAL = 600_000  # the bytes of the three first jobs, as the fourth one saw them


@pytest.fixture(autouse=True)
def _toy(_in_an_empty_folder, monkeypatch):
    toy_forecasting.install(monkeypatch)
    lines = windtune.bundled_turbine().read_text().splitlines(keepends=True)
    Path("site.csv").write_text("".join(lines[:900]))


def submit(storage=None, name="site", forecaster=None, **search):
    search = {"samplers": "random", "trials": 3, "warm_start": False, **search}
    tables = {
        "data": {"target": "power"},
        "search": search,
        "forecaster": {"tree_trials": 1, **(forecaster or {})},
    }
    windtune.submit("site.csv", name=name, storage=storage, **tables)


def status(storage=None, name="site"):
    return windtune.status(name, storage=storage)


def names():
    return [job for job, _, _ in started_jobs()]


def sql(statement, storage=None):
    with Database(storage) as db:
        return db.write(
            lambda tx: tx.rows(statement) if "SELECT" in statement else tx.run(statement)
        )


def test_jobs_are_shared_and_outlive_kills_and_restarts(storage):
    submit(storage)
    for job in ("a", "bb", "sum"):
        Path(f"hold-{job}").touch()
    with started("worker", "--workers", 2, "--storage", storage) as worker:
        until(lambda: len(names()) == 2)
        pids = {job: pid for job, pid, _ in started_jobs()}
        assert len({pids["a"], pids["bb"]}) == 2
        assert [w["task"] for w in status(storage)["workers"]] == ["final"] * 2
        os.kill(pids["a"], signal.SIGKILL)
        Path("hold-bb").unlink()
        until(lambda: names().count("a") == 2)
        Path("hold-a").unlink()
        until(lambda: "sum" in names())
        assert status(storage)["jobs_done"] == 3
        worker.terminate()
        worker.wait()
    Path("hold-sum").unlink()
    submit(storage)
    (result,) = windtune.work(storage=storage, workers=1)

    assert sorted(names()) == ["a", "a", "bb", "ccc", "sum", "sum"]
    values = sorted(windtune.query("trials", storage=storage)["value"])[:2]
    assert all(seen == [[v, f"site {v}"] for v in values] for _, _, seen in started_jobs())
    assert (result["state"], result["test"]) == ("finished", {"forecaster": {"rmse": TOTAL}})
    assert result["stored_bytes"]["forecaster"] == len("forecaster" + "evaluation")
    assert sql("SELECT COUNT(*) FROM wt_blobs", storage) == [(5,)]  # with the data and two models
    assert windtune.query("scores", storage=storage)["value"].tolist() == [TOTAL]
    by_series = windtune.query("series_scores", storage=storage)
    assert dict(by_series[["series", "value"]].to_numpy()) == {"north'; --": 1, "south": 2}
    assert windtune.query("model_tests", storage=storage)["p"].tolist() == [0.25]


def test_a_job_that_raises_crashes_or_hangs_fails_the_experiment_until_it_is_mended(monkeypatch):
    monkeypatch.setattr(leases, "_MIN_JOB_SECONDS", 0)
    monkeypatch.setenv("WINDTUNE_GRACE", "2")
    for fault, search, reason in (
        ("raise-bb", {}, r"failed\.\nThe job bb has too little data\.$"),
        ("crash-ccc", {"tries": 2}, "exited with code 3"),
        ("hold-sum", {"tries": 1, "trial_timeout": 0.1}, "It hung"),
    ):
        submit(**search)
        Path(fault).touch()
        with pytest.raises(windtune.SearchFailed, match=reason):
            windtune.work(workers=1)
        Path(fault).unlink()
    assert names() == ["a", "bb", "bb", "ccc", "ccc", "ccc", "sum"]


def test_a_stale_fit_begins_again_and_a_deleted_one_leaves_nothing():
    submit()
    Path("hold-bb").touch()
    with started("worker", "--wait", "--workers", 1):
        for round_, change in enumerate(({"trials": 4}, {"forecaster": {"interval": 0.5}}), 1):
            until(lambda: names().count("bb") == round_)  # noqa: B023
            submit(**change)
            Path("hold-a").touch()
            Path("hold-bb").unlink()
            until(lambda: names().count("a") == round_ + 1)  # noqa: B023
            assert status()["jobs_done"] == 0
            Path("hold-bb").touch()
            Path("hold-a").unlink()
        until(lambda: names().count("bb") == 3)
        windtune.delete("site")
        Path("hold-bb").unlink()
        windtune.submit(objective="sphere", search={"trials": 1})
        until(lambda: status(name="sphere")["state"] == "finished")
    for table in ("wt_blobs", "wt_jobs", "wt_fits", "wt_models"):
        assert sql(f"SELECT * FROM {table}") == []


def test_only_sound_models_of_the_experiments_own_trials_are_used():
    import optuna

    submit(name="first")
    with started("worker", "--wait", "--workers", 1):
        until(lambda: status(name="first")["state"] == "finished")
        optuna.delete_study(study_name="first/random/0", storage="sqlite:///windtune.db")
        assert "first/random/0 was deleted" in status(name="first")["reason"]
        submit(seed=1)  # its trials get the ids of the deleted ones
        until(lambda: status()["state"] == "finished")
        best, second = sorted(windtune.query("trials", "site")["value"])[:2]
        assert started_jobs()[-1][2] == [[best, f"site {best}"], [second, f"site {second}"]]

        sql(f"UPDATE wt_blobs SET content = x'00' WHERE content = CAST('site {best}' AS BLOB)")
        submit(seed=1, forecaster={"interval": 0.5})
        until(lambda: status()["state"] == "finished")
        assert started_jobs()[-1][2] == [[best, None], [second, f"site {second}"]]

        submit(name="first")
        until(lambda: status(name="first")["state"] == "finished")
    assert (status(name="first")["done"], status(name="first")["reason"]) == (3, None)
    assert all(model.startswith("first ") for _, model in started_jobs()[-1][2])
