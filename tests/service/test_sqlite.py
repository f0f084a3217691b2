"""SQLite files that are missing, damaged or on a full disk, and libraries that are old."""

import contextlib
import os
import resource
import sqlite3
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support.processes import cli, said, started
from windtune import InputError

# Python's own SQLite, made to say that it is 3.26 and to have that version's limits.
OLD_SQLITE = """
import sqlite3, sqlite3.dbapi2 as dbapi

class Cursor(sqlite3.Cursor):
    def execute(self, sql, *values):
        if "RETURNING" in sql:
            raise sqlite3.OperationalError('near "RETURNING": syntax error')
        return super().execute(sql, *values)

class Connection(sqlite3.Connection):
    def cursor(self):
        self.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
        return super().cursor(Cursor)

dbapi.connect = lambda *a, **k: sqlite3.connect(*a, **k, factory=Connection)
sqlite3.sqlite_version_info = dbapi.sqlite_version_info = (3, 26, 0)
"""


def test_an_sqlite_without_returning_works(monkeypatch):
    Path("old").mkdir()
    Path("old/sitecustomize.py").write_text(OLD_SQLITE)
    monkeypatch.setenv("PYTHONPATH", f"{Path('old').absolute()}:{os.environ['PYTHONPATH']}")
    windtune.submit(objective="sphere", search={"samplers": "random", "trials": 1})
    with contextlib.closing(sqlite3.connect("windtune.db")) as connection, connection:
        sql = "INSERT INTO trials (number, study_id, state) VALUES (?, 1, 'WAITING')"
        connection.executemany(sql, [(number,) for number in range(250)])
    words = "--objective", "sphere", "--sampler", "random,tpe", "--trials", 2, "--workers", 1
    assert "Traceback" not in cli("run", *words).stderr
    assert [study["complete"] for study in windtune.status("sphere")["studies"]] == [2, 2]


def test_an_sqlite_that_is_too_old_says_what_is_needed(monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 7, 17))
    with pytest.raises(InputError, match=r"needs 3\.25 or later"):
        windtune.submit(objective="sphere")
    assert not Path("windtune.db").exists()


def test_a_worker_says_that_it_has_no_database():
    with pytest.raises(InputError, match=r"There is no database.*WINDTUNE_STORAGE"):
        windtune.work()
    assert not Path("windtune.db").exists()
    with started("worker", "--wait", "--objective", "sphere", "--workers", 1, log="log"):
        assert "windtune.db" in said("log", "No storage is named")


def test_a_damaged_file_is_named():
    windtune.submit(objective="sphere")
    with contextlib.closing(sqlite3.connect("windtune.db")) as connection:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        (size,) = connection.execute("PRAGMA page_size").fetchone()
        sql = "SELECT rootpage FROM sqlite_master WHERE tbl_name = 'trials'"
        pages = connection.execute(sql).fetchall()
    with Path("windtune.db").open("r+b") as file:
        for (page,) in pages:
            file.seek((page - 1) * size)
            file.write(b"\xff" * size)
    with pytest.raises(InputError, match=r"windtune\.db.*damaged"):
        windtune.status("sphere")


def test_a_disk_that_fills_up_is_named_and_the_run_resumes():
    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (700_000, 700_000))

    windtune.submit(objective="sphere", search={"samplers": "random", "trials": 20})
    error = cli("worker", "--workers", 1, code=2, preexec_fn=little_room).stderr
    assert "disk has room" in error and "Traceback" not in error
    assert 0 < windtune.status("sphere")["done"] < 20
    windtune.work(workers=1)
    trials = optuna.load_study(study_name=None, storage="sqlite:///windtune.db").trials
    assert [trial.state.name for trial in trials] == ["COMPLETE"] * 20
