"""A results folder holds the users' code, and a command that repeats its experiment."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd

import windtune
from windtune.service.database import catalog
from windtune.service.database.connection import Database
from windtune.service.workers import sources
from windtune.service.workers.error_text import storable_code

COST = """
from constants import OFFSET
def cost(trial):
    return OFFSET + trial.suggest_float("x", 0, 1)
"""
SEARCH = {"samplers": "random", "trials": 3}


def files_of(name):
    with Database(None) as db:
        return db.read(lambda tx: sources.repeat_files(tx, catalog.get(tx, name)))


def repeated_elsewhere(name):
    """Run repeat.sh in a folder that has the results, and other code under the same name."""
    shutil.copytree(f"results/{name}", "elsewhere/a copy")
    Path("elsewhere/constants.py").write_text("OFFSET = -100")
    programs = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["sh", "a copy/repeat.sh", "--workers", "1"]
    subprocess.run(command, cwd="elsewhere", env=os.environ | {"PATH": programs}, check=True)
    return windtune.trials(name, storage="elsewhere/repeat.db")["value"]


def test_the_folder_repeats_an_experiment_whose_code_is_in_a_package():
    Path("study").mkdir()
    Path("study/__init__.py").write_text("")
    Path("study/costs.py").write_text(COST)
    Path("constants.py").write_text("OFFSET = 5")
    Path("unrelated.py").write_text("")
    windtune.run(objective="study.costs:cost", search=SEARCH, workers=1)
    code = {"code/study/__init__.py", "code/study/costs.py", "code/constants.py"}
    assert files_of("cost").keys() == {"repeat.sh", *code}
    pd.testing.assert_series_equal(repeated_elsewhere("cost"), windtune.trials("cost")["value"])


def test_the_folder_repeats_a_script_that_has_no_guard():
    call = f"import windtune\nwindtune.run(objective=cost, search={SEARCH}, workers=1)"
    Path("paper.py").write_text(COST + call)
    Path("constants.py").write_text("OFFSET = 5")
    subprocess.run([sys.executable, "paper.py"], check=True)
    pd.testing.assert_series_equal(repeated_elsewhere("cost"), windtune.trials("cost")["value"])


def test_a_path_in_the_database_cannot_lead_out_of_the_folder():
    windtune.submit(objective="sphere")
    paths = ["../outside.py", "/absolute.py", "a/../../b.py", "run.sh", "fine.py"]
    with Database(None) as db:
        db.write(lambda tx: sources.save(tx, "sphere", dict.fromkeys(paths, "")))
    assert files_of("sphere").keys() == {"repeat.sh", "code/fine.py"}


def test_passwords_are_taken_out_of_the_copies_and_nothing_else_is(monkeypatch):
    monkeypatch.setenv("PGPASSWORD", "wind")
    harmless = (
        'import windtune\nurl = f"postgresql://me:{word}@db"\npassword = input("Password: ")\n'
    )
    code = 'connect("postgresql://me:s3@cret@db/x", DB_PASSWORD="open sesame")\nlogin("wind")\n'
    masked = 'connect("postgresql://me:***@db/x", DB_PASSWORD="***")\nlogin("***")\n'
    assert storable_code(harmless + code) == harmless + masked
