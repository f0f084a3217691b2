"""PostgreSQL as others run it: with their defaults, poolers, rights, tables and networks."""

import contextlib
import logging
import random
import re
import sqlite3
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import optuna
import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from tests.support.link import Link
from tests.support.manual import example
from tests.support.objectives import are_whole, quick
from tests.support.postgres import PASSWORD, free_port, pgbouncer
from tests.support.processes import objective, said, started, starts, until
from windtune import InputError
from windtune.service.database import blobs, connection, urls
from windtune.service.database.connection import Database

GATED = objective("gated")


def submit(url, code="sphere", trials=3, **tables):
    search = {"samplers": "random", "trials": trials}
    return windtune.submit(objective=code, storage=url, search=search, **tables)


def worker(url, code=GATED, workers=1):
    return started("worker", "--objective", code, "--workers", workers, "--storage", url, log="log")


def trials(url):
    with Database(url) as db:
        return optuna.load_study(study_name=None, storage=db.optuna_storage()).trials


def user_of(url):
    return urls.parse(url).username


def test_no_default_of_the_server_matters(postgres):
    url = postgres.new_database()
    for default in (
        "extra_float_digits = 0",
        "default_transaction_isolation = 'repeatable read'",
        "bytea_output = escape",
        "DateStyle = 'SQL, DMY'",
        "TimeZone = 'Asia/Kolkata'",
        "standard_conforming_strings = off",
        "client_encoding = LATIN1",
    ):
        postgres.sql(f"ALTER DATABASE {urls.parse(url).database} SET {default}")
    search = {"samplers": "random", "trials": 60}
    result = windtune.run(objective="sphere", name="風", storage=url, workers=2, search=search)
    assert [trial.number for trial in trials(url)] == list(range(60))
    best, (study,) = min(trials(url), key=lambda trial: trial.value), result["studies"]
    assert (study["best_value"], study["best_params"]) == (best.value, best.params)
    assert any(float(f"{value:.15g}") != value for value in best.params.values())


def test_all_works_through_pgbouncer_in_transaction_mode(postgres):
    with pgbouncer(postgres, pool_size=1) as port:
        url = postgres.through(port, postgres.new_database())
        submit(url, name="mistake")
        assert postgres.sql("SELECT * FROM pg_locks WHERE locktype = 'advisory'") == []
        submit(url, trials=20)
        windtune.delete("mistake", storage=url)
        (result,) = windtune.work(storage=url, workers=2)
        assert (result["state"], result["studies"][0]["complete"]) == ("finished", 20)


def test_a_wait_for_a_lock_is_announced_and_can_be_interrupted(storage):
    submit(storage)

    def hold_the_lock(_):
        with started("delete", "sphere", "--yes", "--storage", storage, log="log") as waiting:
            assert re.fullmatch(r".*lock.* Waiting for it\.\n", said("log", "it.\n"))
            waiting.terminate()
            assert waiting.wait(60) == 143

    with Database(storage) as db:
        db._settings["idle_in_transaction_session_timeout"] = 0
        db.write_alone(hold_the_lock)
    assert windtune.status("sphere", storage=storage)["state"] == "open"


def test_a_frozen_server_is_announced_and_sigterm_still_works(postgres):
    submit(url := postgres.new_database(), GATED)
    impatient = (
        "import windtune.cli.signals, windtune.service.database.stalls as stalls\n"
        "windtune.cli.signals._ORDERLY_SECONDS = stalls._STALL_SECONDS = 0.5\n"
        "windtune.cli.main()"
    )
    with Link(postgres.port) as link, Path("log").open("w") as log:
        flags = "--objective", GATED, "--workers=1", "--storage", postgres.through(link.port, url)
        process = subprocess.Popen([sys.executable, "-c", impatient, "worker", *flags], stderr=log)
        try:
            starts(1)
            link.freeze()
            said("log", "has not answered")
            process.terminate()
            assert process.wait(60) == 143
        finally:
            process.kill()


def test_a_transfer_may_take_longer_than_the_idle_limit(postgres, monkeypatch, caplog):
    monkeypatch.setitem(connection._SETTINGS, "idle_in_transaction_session_timeout", 1500)
    monkeypatch.setattr(blobs, "_PIECE_BYTES", 32 * 1024)
    monkeypatch.setattr(blobs, "_PROGRESS_SECONDS", 0.2)
    caplog.set_level(logging.INFO, "windtune")
    submit(url := postgres.new_database())
    content = random.Random(0).randbytes(1_700_000)  # 1.8 s each way
    with Link(postgres.port, 10e6) as link, Database(postgres.through(link.port, url)) as db:
        db.write(lambda tx: blobs.put(tx, "data", content))
        assert db.read(lambda tx: blobs.get(tx, "data")) == content
    assert postgres.sql("SELECT id FROM wt_blobs", url) == [("data",)]
    for doing in ("Uploading", "Downloading"):
        assert re.search(rf"{doing}: [\d.]+ of 1\.7 MB", caplog.text)


def test_an_objective_that_reads_its_study_waits_out_an_outage(postgres):
    submit(url := postgres.new_database(), code := objective("curious"), trials=1)
    with Link(postgres.port) as link, worker(postgres.through(link.port, url), code) as process:
        starts(1)
        link.cut()
        Path("open").touch()
        until(Path("reading").exists)
        said("log", "does not answer")
        link.mend()
        until(lambda: trials(url)[0].state.is_finished())
        assert process.poll() in (None, 0)
    assert [(t.state.name, t.user_attrs["tries"]) for t in trials(url)] == [("COMPLETE", 1)]
    seen = postgres.sql("SELECT value_json FROM study_user_attributes WHERE key = 'seen'", url)
    assert seen == [('["random", 1]',)]


def test_a_worker_forgets_the_trials_that_a_restored_backup_lacks(postgres):
    submit(url := postgres.new_database(), trials=5)
    backup = postgres.dump(url)
    with Link(postgres.port) as link:
        inline = InlineWorker(postgres.through(link.port, url))
        for _ in range(3):
            inline.run(inline.claim(), quick)
        link.cut()
        postgres.sql(f"DROP SCHEMA public CASCADE; CREATE SCHEMA public; {backup}", url)
        link.mend()
        # A trial that sees more trials than there are gets a value that is not its own.
        inline.finish(lambda trial: quick(trial) + len(trial.study.trials) - trial.number - 1)
    found = windtune.trials("sphere", storage=url)
    assert are_whole(found) and found["state"].tolist() == ["complete"] * 5


def test_lasting_faults_are_named_once_and_the_manuals_least_grants_mend_them(
    postgres, monkeypatch
):
    monkeypatch.setenv("WINDTUNE_GRACE", "2")
    submit(owner := postgres.new_database(), GATED)
    grants = example("ON ALL SEQUENCES").replace("TO worker", "TO {user}")
    url = postgres.new_user(owner, grants.replace("windtune", "public"))
    user = user_of(url)
    faults = {
        "password authentication failed.*Check the user": f"ALTER USER {user} PASSWORD 'new'",
        "permission denied for table.*Grant": f"REVOKE UPDATE ON wt_leases FROM {user}",
    }
    for count, (message, fault) in enumerate(faults.items(), start=1):
        with worker(url) as process:
            starts(count)
            postgres.sql(fault, owner)
            sessions = f"FROM pg_stat_activity WHERE usename = '{user}'"
            postgres.sql(f"SELECT pg_terminate_backend(pid) {sessions}")
            assert process.wait(60) == 2
        log = Path("log").read_text()
        assert len(re.findall(message, log)) == 1
        assert "Traceback" not in log and PASSWORD not in log
        mend = f"ALTER USER {user} PASSWORD '{PASSWORD}'; GRANT UPDATE ON wt_leases TO {user}"
        postgres.sql(mend, owner)
    Path("open").touch()
    submit(url, GATED, trials=4)
    windtune.work(objective=GATED, storage=url, workers=1)
    assert [trial.state.name for trial in trials(url)] == ["COMPLETE"] * 4
    windtune.delete("gated", storage=url)


def test_a_read_only_database_is_named_and_can_be_read(postgres):
    submit(url := postgres.new_database())
    postgres.sql(f"ALTER DATABASE {urls.parse(url).database} SET default_transaction_read_only = 1")
    with pytest.raises(InputError, match="is read-only"):
        windtune.work(storage=url, workers=1)
    assert windtune.status("sphere", storage=url)["state"] == "open"


def test_a_connection_limit_is_named_and_the_work_goes_on(postgres):
    url = postgres.new_user(postgres.new_database(), "GRANT CREATE ON SCHEMA public TO {user}")
    submit(url, GATED)
    postgres.sql(f"ALTER USER {user_of(url)} CONNECTION LIMIT 2")
    with worker(url, workers=2) as process:
        said("log", "has no free connection")
        with pytest.raises(InputError, match=r"too many connections.*Run fewer workers"):
            windtune.status(storage=url)
        Path("open").touch()
        assert process.wait(120) == 0
    assert "Traceback" not in Path("log").read_text()
    assert [trial.state.name for trial in trials(url)] == ["COMPLETE"] * 3


FOREIGN = "CREATE TABLE alembic_version (version_num TEXT); INSERT INTO alembic_version VALUES (7)"


def test_another_applications_tables_are_left_alone_and_a_schema_works(postgres):
    postgres.sql(FOREIGN, url := postgres.new_database())
    before = postgres.dump(url)
    with pytest.raises(InputError, match=r"alembic_version.*Nothing was changed") as refusal:
        submit(url)
    assert postgres.dump(url) == before
    postgres.sql("CREATE SCHEMA windtune", url)
    own = url + re.search(r"\?options=\S+", str(refusal.value))[0] + ",public"
    submit(own)
    assert windtune.work(storage=own, workers=1)[0]["state"] == "finished"
    postgres.sql("DROP SCHEMA windtune CASCADE", own)  # psql's library takes the same URL
    assert postgres.dump(url) == before


@pytest.mark.parametrize("tables", [FOREIGN, "CREATE TABLE trials (drug TEXT)"])
def test_another_applications_file_is_left_alone(tables):
    with contextlib.closing(sqlite3.connect("theirs.db")) as connection:
        connection.executescript(tables)
    before = Path("theirs.db").read_bytes()
    with pytest.raises(InputError, match="Another application"):
        submit("theirs.db")
    assert Path("theirs.db").read_bytes() == before


def test_optunas_tables_are_as_it_makes_them_and_older_ones_are_refused(postgres):
    ours, theirs = postgres.new_database(), postgres.new_database()
    optuna.storages.RDBStorage(urls.in_full(urls.parse(theirs)))
    for url in (ours, theirs):
        with Database(url, create=True):
            pass
    assert postgres.dump(ours) == postgres.dump(theirs)
    postgres.sql("UPDATE alembic_version SET version_num = 'v2.6.0.a'", theirs)
    with pytest.raises(InputError, match="optuna storage upgrade"):
        submit(theirs)


def test_urls_work_as_in_psql(postgres):
    submit(url := postgres.new_database())
    login, name, port = f"postgresql://wind:{PASSWORD}@", urls.parse(url).database, postgres.port
    folder, closed = quote(postgres.socket_folder, safe=""), free_port()
    for form in (
        f"127.0.0.1:{closed},127.0.0.1:{port}/{name}?target_session_attrs=read-write",
        f"[::1]:{closed},{folder}:{port}/{name}",
        f"{folder}:{port}/{name}",
        f"/{name}?host={postgres.socket_folder}&port={port}",
        f"%2Fno%2Fsuch%2Ffolder,127.0.0.1/{name}?port={port}",
        f"/{name}?host=%2Fno%2Fsuch%2Ffolder,127.0.0.1&port={port}",
    ):
        assert postgres.sql("SELECT COUNT(*) FROM studies", login + form) == [(1,)]
        parsed = urls.parse(login + form)
        assert urls.parse(urls.in_full(parsed)) == parsed  # as a worker process gets it
        assert PASSWORD not in urls.shown(parsed)
        assert trials(login + form) == []
    with pytest.raises(InputError, match="hosts and ports do not match"):
        urls.parse(f"{login}/{name}?host=127.0.0.1&port=1,2")
