"""Results never replace a user's file or another experiment's results."""

import json
from pathlib import Path

import pytest

import windtune
from windtune.service.experiments.results_folder import Owner, checked_folder, claim

NORTH = Owner("north", "first")


def write(out, owner, *names):
    folder = claim(out, owner, names)
    for name in names:
        (folder / name).write_text(owner.instance)
    return folder


def visible(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("[!.]*.*")}


def test_a_users_file_is_refused_also_beside_earlier_results():
    write(".", NORTH, "report.json")
    Path("forecasts.parquet").write_text("mine")
    with pytest.raises(windtune.InputError, match=r"replace forecasts\.parquet.*--out"):
        claim(".", NORTH, ["report.json", "forecasts.parquet"])
    assert visible(Path()) == {"report.json": "first", "forecasts.parquet": "mine"}


def test_another_experiments_results_are_refused_and_other_names_may_join_them():
    folder = write("out", NORTH, "report.json")
    with pytest.raises(windtune.InputError, match="belongs to the results of 'north'"):
        checked_folder("out", "south", ["report.json"])
    write("out", Owner("comparison", "all"), "compare.json")
    assert visible(folder) == {"report.json": "first", "compare.json": "all"}


def test_the_default_folder_gives_way():
    first = write(None, Owner("a/b"), "report.json")
    second = write(None, Owner("a:b"), "report.json")
    assert (first, second.name[:4]) == (Path("results/a_b"), "a_b-")
    assert checked_folder(None, "a:b", ["report.json"]) == second


def test_writing_again_removes_only_the_owners_stale_files():
    folder = write(None, NORTH, "report.json", "models.csv")
    (folder / "notes.txt").write_text("mine")
    write(None, NORTH, "report.json")
    assert visible(folder) == {"report.json": "first", "notes.txt": "mine"}


def test_the_results_and_the_forecaster_of_an_earlier_namesake_are_moved_aside():
    folder = claim(None, NORTH, ["report.json", "forecaster"])
    (folder / "report.json").write_text("first")
    (folder / "forecaster").mkdir()
    (folder / "forecaster/forecaster.json").write_text("first")
    write(None, Owner("north", "second"), "report.json")
    assert visible(folder) == {
        "report.json": "second",
        "earlier-1/report.json": "first",
        "earlier-1/forecaster/forecaster.json": "first",
    }


def test_a_folder_without_a_list_of_its_files_is_known_by_its_report():
    Path("report.json").write_text(json.dumps({"name": "north", "studies": []}))
    Path("trials.csv").touch()
    assert checked_folder(".", "north", ["report.json", "trials.csv"]) == Path()
    with pytest.raises(windtune.InputError, match="results of 'north'"):
        checked_folder(".", "south", ["trials.csv"])
    Path("forecasts.parquet").touch()  # which a report without test scores did not come with
    with pytest.raises(windtune.InputError, match="not from earlier results"):
        checked_folder(".", "north", ["forecasts.parquet"])


def test_a_run_is_refused_before_anything_is_stored():
    Path("trials.csv").write_text("mine")
    with pytest.raises(windtune.InputError, match=r"trials\.csv"):
        windtune.run(objective="sphere", out=".")
    assert not Path("windtune.db").exists()
