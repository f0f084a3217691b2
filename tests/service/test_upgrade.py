"""Databases of earlier releases are upgraded as they are opened, and their workers stop."""

import contextlib
import json
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from tests.support.processes import cli, objective, started, until
from windtune.service.database import schema
from windtune.service.database.connection import Database

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests/fixtures"
RELEASE_1_0, RELEASE_2_0 = "fd49b37", "b6884c0"
# Each dump, and the folder with its experiment's files.
dumps = pytest.mark.parametrize(
    ("dump", "files"), [("v1-postgres", "v1"), ("v2-postgres", "v2-postgres")]
)


def old_postgres(server, dump="v1-postgres"):
    url = server.new_database()
    server.sql((FIXTURES / dump / "dump.sql").read_text(), url)
    return url


def expected_of(dump):
    return json.loads((FIXTURES / dump / "expected.json").read_text())


@pytest.fixture(params=["sqlite", "postgres"])
def old(request):
    """A database of release 1.0, and a function that returns all that is in it."""
    if request.param == "postgres":
        server = request.getfixturevalue("postgres")
        url = old_postgres(server)
        return url, lambda: server.dump(url)
    shutil.copy(FIXTURES / "v1/windtune.db", "old.db")

    def contents():
        with contextlib.closing(sqlite3.connect("old.db")) as connection:
            return list(connection.iterdump())

    return "sqlite:///old.db", contents


@dumps
def test_a_postgres_database_opens_reports_and_resumes(postgres, dump, files):
    url, expected = old_postgres(postgres, dump), expected_of(dump)
    postgres.sql("CREATE VIEW mine AS SELECT * FROM windtune_scores", url)
    report = windtune.write_report("old", storage=url)
    assert {key: report[key] for key in expected["status"]} == expected["status"]
    for view, rows in expected["views"].items():
        found = postgres.sql(f"SELECT json_agg(v) FROM windtune_{view} v", url)[0][0] or []
        rows = rows or []
        found = [dict(list(row.items())[: len(rows[0])]) for row in found]  # new columns come last
        assert sorted(found, key=str) == sorted(rows, key=str)
    for name in ("old.toml", "scada.csv"):
        shutil.copy(FIXTURES / files / name, name)
    windtune.submit("old.toml", storage=url, search={"trials": 4})
    (resumed,) = windtune.work(storage=url, workers=1)
    assert (resumed["state"], resumed["done"]) == ("finished", 8)


@pytest.mark.xdist_group("tensorflow")
@dumps
def test_a_postgres_databases_forecaster_gives_the_same_forecast(postgres, dump, files):
    out = windtune.write_report("old", storage=old_postgres(postgres, dump))["out"]
    forecast = windtune.predict(Path(out, "forecaster"), FIXTURES / files / "scada.csv")
    columns = ["forecast", "lower", "upper"]
    np.testing.assert_allclose(forecast[columns], expected_of(dump)["forecast"], rtol=1e-4)


def test_a_kill_half_way_changes_nothing(old):
    url, contents = old
    before = contents()
    script = (
        "import os, sys, windtune, windtune.service.database.schema as schema\n"
        "schema.view_definitions = lambda **_: os.kill(os.getpid(), 9)\n"
        "windtune.status(storage=sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, url]).returncode == -signal.SIGKILL
    assert contents() == before
    assert windtune.status("old", storage=url)["state"] == "finished"
    with Database(url) as db:
        revisions = db.read(lambda tx: tx.column("SELECT version_num FROM wt_alembic_version"))
        assert (revisions, db.read(schema.version)) == ([str(schema.VERSION)], schema.VERSION)


def test_a_reader_keeps_its_rights_through_the_upgrade(postgres):
    url = old_postgres(postgres)
    reader = postgres.new_user(url, "GRANT SELECT ON ALL TABLES IN SCHEMA public TO {user}")
    with pytest.raises(windtune.InputError, match="its owner must open it once"):
        windtune.status(storage=reader)
    assert windtune.status(storage=url) == windtune.status(storage=reader)
    assert windtune.query("series_scores", storage=reader).empty


def release(commit):
    """The environment in which a command runs an earlier release, from the project's history."""
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", commit, "windtune"], capture_output=True
    )
    if archive.returncode:
        pytest.skip("That release is not in this checkout's history.")
    Path("release").mkdir()
    subprocess.run(["tar", "-xC", "release"], input=archive.stdout, check=True)
    return {"PYTHONPATH": f"{Path('release').absolute()}:{ROOT}"}


def test_a_worker_of_release_2_0_delivers_its_trial_and_stops(storage):
    flags = "--objective", objective("gated"), "--trials", 3, "--workers", 1, "--storage", storage
    with started("run", *flags, log="log", **release(RELEASE_2_0)) as run:
        until(Path("starts").exists)
        assert windtune.status("gated", storage=storage)["state"] == "open"
        Path("open").touch()
        assert run.wait(60) == 2
    assert "reads up to version 2. Upgrade windtune" in Path("log").read_text()
    assert windtune.query("trials", storage=storage)["state"].tolist() == ["complete"]
    assert InlineWorker(storage, "gated").claim()


def test_workers_of_release_1_0_stop_and_lose_nothing(storage):
    release_1_0 = release(RELEASE_1_0)
    flags = "--objective", objective("gated"), "--storage", storage
    worker = "worker", *flags, "--workers", 1
    cli("submit", *flags, "--trials", 3, env=release_1_0)
    with (
        started(*worker, log="plain.log", **release_1_0) as plain,
        started(*worker, "--wait", log="standing.log", **release_1_0) as standing,
    ):
        until(lambda: Path("starts").exists() and Path("starts").read_text().count("\n") == 2)
        assert windtune.status("gated", storage=storage)["state"] == "open"
        Path("open").touch()
        (result,) = windtune.work(objective=objective("gated"), storage=storage, workers=1)
        assert (plain.wait(60), standing.wait(60)) == (1, 1)
    assert (result["state"], result["studies"][0]["complete"]) == ("finished", 3)
    assert set(windtune.query("trials", storage=storage)["tries"]) == {1}
    assert "Traceback" not in Path("plain.log").read_text()
    late = cli(*worker, code=2, env=release_1_0).stderr
    for said in (Path("plain.log").read_text(), Path("standing.log").read_text(), late):
        assert re.search("format version [23]", said) and "Upgrade windtune" in said
