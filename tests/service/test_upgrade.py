"""Databases of earlier releases are upgraded as they are opened, and their workers stop."""

import contextlib
import io
import json
import shutil
import signal
import sqlite3
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from windtune.data import dataset_file
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.runtime import archive
from windtune.service.database import blobs, catalog
from windtune.service.database.connection import Database
from windtune.service.experiments.definition import Experiment
from windtune.upgrade import FORMAT_VERSION, definition, migrating

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests/fixtures"
# Each dump, and the folder with its experiment's files.
dumps = pytest.mark.parametrize(
    ("dump", "files"),
    [("v1-postgres", "v1"), ("v2-postgres", "v2-postgres"), ("v3-postgres", "v3-postgres")],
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
    expected["status"].pop("stored_bytes", None)  # what is converted has another size
    assert {key: report[key] for key in expected["status"]} == expected["status"]
    for view, rows in expected["views"].items():
        found = postgres.sql(f"SELECT json_agg(v) FROM windtune_{view} v", url)[0][0] or []
        rows = rows or []
        found = [dict(list(row.items())[: len(rows[0])]) for row in found]  # new columns come last
        for row in (*found, *rows):
            row.pop("definition", None)  # which is written out anew
        assert sorted(found, key=str) == sorted(rows, key=str)
    for file in (FIXTURES / files / "old.toml", *(FIXTURES / files).glob("*.csv")):
        shutil.copy(file, ".")
    windtune.submit("old.toml", storage=url, search={"trials": 4})
    (resumed,) = windtune.work(storage=url, workers=1)
    assert (resumed["state"], resumed["done"]) == ("finished", 8)


@pytest.mark.xdist_group("tensorflow")
@dumps
def test_a_postgres_databases_forecaster_gives_the_same_forecast(postgres, dump, files):
    out = windtune.write_report("old", storage=old_postgres(postgres, dump))["out"]
    data = sorted((FIXTURES / files).glob("*.csv"))  # the measurements, then any weather
    forecast = windtune.predict(Path(out, "forecaster"), *data)
    columns = ["forecast", "lower", "upper"]
    np.testing.assert_allclose(forecast[columns], expected_of(dump)["forecast"], rtol=1e-4)


def test_a_kill_half_way_changes_nothing(old):
    url, contents = old
    before = contents()
    script = (
        "import os, sys, windtune, windtune.service.studies.views as views\n"
        "views.create = lambda tx: os.kill(os.getpid(), 9)\n"
        "windtune.status(storage=sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, url]).returncode == -signal.SIGKILL
    assert contents() == before
    assert windtune.status("old", storage=url)["state"] == "finished"
    with Database(url) as db:
        revisions = db.read(lambda tx: tx.column("SELECT version_num FROM wt_alembic_version"))
        assert revisions == [str(FORMAT_VERSION)]
        assert db.read(lambda tx: migrating.version(tx.connection)) == FORMAT_VERSION


def test_a_reader_keeps_its_rights_through_the_upgrade(postgres):
    url = old_postgres(postgres)
    reader = postgres.new_user(url, "GRANT SELECT ON ALL TABLES IN SCHEMA public TO {user}")
    with pytest.raises(windtune.InputError, match="its owner must open it once"):
        windtune.status(storage=reader)
    assert windtune.status(storage=url) == windtune.status(storage=reader)
    assert windtune.query("series_scores", storage=reader).empty


@pytest.mark.parametrize("columns", ["", ", format"], ids=["release 2.0", "release 3.0"])
def test_a_worker_of_an_earlier_release_gets_no_lease(old, columns):
    """It checks the format only as it starts, but it stores nothing without a lease."""
    registration = f"""INSERT INTO wt_leases (id, team, host, machine, pid, device, heartbeat,
        progress{columns}) VALUES ('a', 'a', 'a', 'a', 1, 'cpu', 0, 0{", 3" if columns else ""})"""
    with Database(old[0]) as db, pytest.raises(windtune.InputError, match="upgrade_windtune"):
        db.write(lambda tx: tx.run(registration))


def changed_fixture(version, script):
    shutil.copytree(FIXTURES / version, ".", dirs_exist_ok=True)
    with contextlib.closing(sqlite3.connect("windtune.db")) as connection:
        connection.executescript(script)


def test_work_that_was_under_way_goes_back_in_the_queue():
    changed_fixture(
        "v3",
        """UPDATE wt_catalog SET state = 'open';
        UPDATE trials SET state = 'RUNNING' WHERE trial_id = 1;
        DELETE FROM trial_values WHERE trial_id = 1;
        INSERT INTO wt_leases SELECT 'a', 'a', 'a', 'a', 1, 'cpu', 'old', 'trial', 1,
            datetime_start, NULL, NULL, 0, 0, 3 FROM trials WHERE trial_id = 1;
        INSERT INTO wt_fits VALUES ('fit', 'old', 4, NULL, 0);
        INSERT INTO wt_jobs VALUES ('fit', 'job', 0, 0, 'result');
        INSERT INTO wt_blobs VALUES ('result', 'of another shape');""",
    )
    worker = InlineWorker(name="old")
    assert windtune.status("old")["jobs_done"] == 0
    assert worker.db.read(lambda tx: blobs.size(tx, "result")) is None
    assert worker.claim().trial_id == 1


@pytest.mark.parametrize("version", ["v1", "v3"])  # the first has no checksum in its keys
def test_a_damaged_evaluation_does_not_lock_the_database(version, caplog):
    table = "wt_experiments" if version == "v1" else "wt_catalog"
    keys = f"SELECT evaluation FROM {table}"
    changed_fixture(version, f"UPDATE wt_blobs SET content = x'00' WHERE id IN ({keys})")
    assert windtune.status("old")["state"] == "finished"
    assert "The evaluation of old cannot be converted" in caplog.text
    assert windtune.submit(objective="sphere")["state"] == "open"
    windtune.delete("old")


@pytest.mark.parametrize("version", sorted(f.parent.name for f in FIXTURES.glob("*/windtune.db")))
def test_all_that_a_database_holds_is_converted_once(version, caplog):
    changed_fixture(version, "")
    with Database(None) as db:
        row = db.read(lambda tx: catalog.get(tx, "old"))
        keys = row.data, row.evaluation, row.forecaster
        data, scores, packed = db.read(lambda tx: [blobs.get(tx, key) for key in keys])
    assert caplog.text == ""
    assert Experiment.stored(row).name == "old"
    assert dataset_file.from_bytes(data).digest == row.data_hash
    assert "forecaster" in Evaluation.from_bytes(scores).test
    with zipfile.ZipFile(io.BytesIO(packed)) as folder:
        assert json.loads(folder.read("forecaster.json"))["version"] == FORMAT_VERSION


def test_a_leak_that_was_only_warned_of_is_marked():
    changed_fixture("v3", "")
    with contextlib.closing(sqlite3.connect("windtune.db")) as connection, connection:
        sql = "SELECT content FROM wt_blobs WHERE id = (SELECT data FROM wt_catalog)"
        record, arrays = archive.unpack(connection.execute(sql).fetchone()[0])
        record["warnings"].append("The test period largely repeats its training period.")
        connection.execute("INSERT INTO wt_blobs VALUES ('x', ?)", [archive.pack(record, arrays)])
        connection.execute("UPDATE wt_catalog SET data = 'x'")
    assert windtune.status("old")["leaks"]
    for view in ("studies", "trials", "scores", "repeats", "curves", "attributes"):
        assert set(windtune.query(view)["leaks"]) == {1}


def test_an_old_experiment_keeps_its_rules_and_its_forecaster_when_it_is_submitted_again():
    changed_fixture("v1", "")
    windtune.submit("old.toml")
    tables = json.loads(windtune.query("experiments")["definition"][0])
    assert (tables["data"]["partial_cases"], tables["data"]["folds"]) == (False, 1)
    assert (tables["model"]["name"], tables["space"]["path"]) == ("lstm", "linear")
    assert (tables["forecaster"]["follow_drift"], tables["space"]["clean"]) == (False, "none")
    assert InlineWorker(name="old").claim() is None
    assert windtune.status("old")["state"] == "finished"
    with pytest.raises(windtune.InputError, match=r"data\.folds: was 1, now 3"):
        windtune.submit("old.toml", data={"folds": 3})


def test_settings_that_meant_something_else_are_written_as_what_they_meant():
    search = {"samplers": ["auto", "tpe"], "options": {"auto": {"population_size": 6}}}
    forecaster = {"interval": 0.999, "quantiles": [0.001, 0.5, 0.998, 0.999]}
    old = {"version": 3, "name": "old", "data": {"target": "power"}}
    tables = definition.from_database(old | {"search": search, "forecaster": forecaster})
    experiment = Experiment.parse(tables)
    assert experiment.search.labels == ["auto", "tpe"]
    assert experiment.search.name_of("auto") == "guided-ga"
    assert experiment.forecaster.interval == 0.99
    assert experiment.forecaster.levels == [0.005, 0.5, 0.995]


def test_threads_can_each_create_a_database():
    urls = [f"sqlite:///{number}.db" for number in range(4)]
    with ThreadPoolExecutor(len(urls)) as threads:
        list(threads.map(lambda url: Database(url, create=True).disconnect(), urls))
    assert [windtune.status(storage=url) for url in urls] == [{"experiments": []}] * 4
