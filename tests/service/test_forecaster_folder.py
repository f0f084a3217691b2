"""A forecaster's folder changes as one, and nothing newer in it is overwritten unasked."""

import errno
import io
import itertools
import json
import os
import resource
import shutil
import subprocess
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import windtune
from tests.support.processes import cli, system_program
from windtune import InputError
from windtune.forecaster.serving import indexed_files
from windtune.forecaster.serving.folder import Destination, undo, unpack
from windtune.upgrade import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
HERE = Path("forecaster")
OWN_NAMES = ("forecaster.json", "previous")


def files_of(day):
    """A stand-in for a forecaster that was fitted up to ``day``. Its members differ by the day."""
    return {
        "preparation.json": b"the same in each",
        "intervals.json": json.dumps({"fitted_until": day}).encode(),
        f"network_{day % 2}.keras": str(day).encode() * 1000,
    }


def packed(day, lineage="one experiment", version=FORMAT_VERSION):
    index = {"version": version, "lineage": lineage, "updates": 0, "members": [{"weight": 0.25}]}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in {"forecaster.json": json.dumps(index), **files_of(day)}.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def first():
    """`HERE` holds an experiment's forecaster of day 0."""
    unpack(packed(0), HERE)


def update_to(day):
    Destination.checked(HERE, None, overwrite=True).write(packed(day, lineage="its own"))


def day_in(place=HERE):
    """The day of the folder's forecaster, which must be whole."""
    _, files = indexed_files.read(place)
    day = json.loads(files["intervals.json"])["fitted_until"]
    assert files == files_of(day)
    return day


def on_disk(place=HERE):
    return {f.name: f.read_bytes() for f in place.iterdir() if f.name not in OWN_NAMES}


def test_the_files_have_their_documented_names_and_no_others_are_left():
    unpack(packed(1), HERE)
    update_to(2)
    assert on_disk() == files_of(2)


def test_an_update_is_kept_when_its_experiments_forecaster_is_written_again(first, caplog):
    update_to(5)
    update_to(6)
    unpack(packed(0), HERE)
    assert day_in() == 6
    assert "is an update of the experiment's, so it was kept" in caplog.text


def test_another_experiments_forecaster_takes_the_folder_and_the_update_is_not_lost(first):
    update_to(5)
    unpack(packed(1, lineage="another experiment"), HERE)
    assert (day_in(), day_in(HERE / "previous")) == (1, 5)


@pytest.mark.parametrize("damaged", ["intervals.json", "forecaster.json"])
def test_an_experiments_forecaster_replaces_a_damaged_one(first, damaged):
    update_to(4)
    (HERE / damaged).write_text("[]")
    unpack(packed(0), HERE)
    assert on_disk() == files_of(0)


def test_a_later_releases_forecaster_is_kept():
    with indexed_files.locked(HERE):
        indexed_files.replace(HERE, {"version": 99}, files_of(2))
    unpack(packed(3), HERE)
    assert day_in() == 2


def test_a_changed_digit_in_the_index_is_noticed_and_another_layout_is_not_one(first):
    index = HERE / "forecaster.json"
    index.write_text(json.dumps(json.loads(index.read_text()), indent=4, sort_keys=True))
    assert day_in() == 0
    index.write_text(index.read_text().replace("0.25", "0.35"))
    with pytest.raises(InputError, match=r"damaged \(forecaster\.json has changed"):
        windtune.Forecaster.load(HERE)


def test_undo_brings_back_the_last_forecaster_once_and_keeps_the_one_that_it_undoes(first):
    update_to(1)
    before = (HERE / "forecaster.json").read_bytes()
    update_to(2)
    undone = undo(Path())  # as a results folder
    assert (HERE / "forecaster.json").read_bytes() == before
    assert (day_in(), day_in(undone)) == (1, 2)
    with pytest.raises(InputError, match="nothing to undo"):
        undo(HERE)
    assert day_in() == 1


def test_a_private_forecaster_stays_private_and_so_does_its_copy(first):
    for file in HERE.iterdir():
        file.chmod(0o600)
    update_to(1)
    modes = [file.stat().st_mode & 0o777 for file in HERE.rglob("*") if file.is_file()]
    assert modes == [0o600] * 8


def test_a_reader_always_gets_one_whole_version(first):
    with ThreadPoolExecutor() as pool:
        writer, seen = pool.submit(lambda: [update_to(day) for day in range(1, 60)]), []
        while not writer.done():
            seen.append(day_in())
    writer.result()
    assert seen == sorted(seen) and len(set(seen)) > 1


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_step_leaves_the_old_forecaster_or_the_new_one(first):
    def was_killed_at(step):
        if not (child := os.fork()):
            calls = itertools.count()

            def mortal(function):
                return lambda *a, **k: os._exit(9) if next(calls) == step else function(*a, **k)

            os.fsync, os.replace, os.unlink = map(mortal, (os.fsync, os.replace, os.unlink))
            try:
                update_to(2)
            finally:
                os._exit(0)
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9

    days = []
    update_to(1)
    while was_killed_at(len(days)):
        days.append(day_in())
        update_to(1)
        assert on_disk() == files_of(1)
    assert days == sorted(days) and set(days) == {1, 2}


def test_the_users_own_folder_and_files_stay_as_they_are(first):
    with Path("log").open("w") as log:
        inode = Path().stat().st_ino
        Destination.checked(HERE.rename("old"), ".", overwrite=False).write(packed(1))
        log.write("written afterwards")
    assert (Path("log").read_text(), Path().stat().st_ino) == ("written afterwards", inode)
    assert day_in(Path()) == 1


def test_a_file_of_the_users_is_not_overwritten(first):
    Path("own").mkdir()
    Path("own/network_1.keras").write_text("mine")
    with pytest.raises(InputError, match=r"network_1\.keras belongs to no forecaster"):
        Destination.checked(HERE, "own", overwrite=True).write(packed(1))
    assert on_disk(Path("own")) == {"network_1.keras": b"mine"}
    Path("own/profile.json").write_text("mine")
    for out, refusal in (
        ("own", "belongs to no forecaster"),
        ("own/profile.json/new", "is a file"),
    ):
        with pytest.raises(InputError, match=refusal):
            Destination.checked(HERE, out, overwrite=True)


@pytest.mark.parametrize("overwrite", [False, True])
def test_of_two_updates_to_one_folder_the_second_is_refused(first, overwrite):
    together = threading.Barrier(2)

    def update(day):
        destination = Destination.checked(HERE, "new", overwrite=overwrite)
        together.wait()
        destination.write(packed(day))

    with ThreadPoolExecutor() as pool:
        updates = {day: pool.submit(update, day) for day in (1, 2)}
    assert updates.pop(day_in(Path("new"))).exception() is None
    assert "Another command wrote a forecaster" in str(updates.popitem()[1].exception())


@pytest.mark.parametrize("name", ["../outside", "..", "/outside"])
def test_an_index_cannot_reach_outside_its_folder(name):
    Path("outside").write_text("mine")
    HERE.mkdir()
    (HERE / "forecaster.json").write_text(json.dumps({"version": 3, "sha256": {name: "0"}}))
    with pytest.raises(InputError, match="outside its folder"):
        windtune.Forecaster.load(HERE)
    unpack(packed(1), HERE)
    assert Path("outside").read_text() == "mine"


@pytest.fixture
def small_volume():
    """`HERE` as a mount point with little room, as a container's volume is."""
    HERE.mkdir()
    mount = [system_program("mount"), "-t", "tmpfs", "-o", "size=96k", "tmpfs", HERE.absolute()]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("This user cannot mount a file system.")
    yield
    subprocess.run(["umount", mount[-1]], check=True)


def test_a_mount_point_can_be_updated_and_keeps_its_forecaster_when_it_is_full(small_volume):
    unpack(packed(1), HERE)
    update_to(2)
    with pytest.raises(OSError, match=r"forecaster/network_0\.keras") as failure:
        update_to(10**100)
    assert failure.value.errno == errno.ENOSPC
    assert (day_in(), on_disk()) == (2, files_of(2))


def test_a_full_disk_under_a_command_names_the_file_and_leaves_no_part_of_it(monkeypatch):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # which would be cut short too

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    data = FIXTURES / "v2-postgres/scada.csv"
    error = cli("init", data, "--target", "power", code=1, preexec_fn=little_room).stderr
    assert "Cannot write experiment.toml: File too large. Make room" in error
    assert list(Path().iterdir()) == []


def test_a_full_disk_under_a_report_names_the_file(small_volume):
    windtune.submit(objective="sphere")
    with pytest.raises(OSError, match=r"No space left.*forecaster/report\.html"):
        windtune.write_report("sphere", out=HERE)
    assert not [*HERE.glob("report.html"), *HERE.glob(".windtune.*")]


@pytest.mark.xdist_group("tensorflow")
@pytest.mark.parametrize("version", ["v1", "v2-sqlite"])
def test_a_report_after_the_monthly_update_keeps_the_updated_forecaster(version, caplog):
    shutil.copytree(FIXTURES / version, ".", dirs_exist_ok=True)
    files = ["scada.csv", *Path().glob("weather.csv")]
    Path("report.json").write_text('{"name": "old", "studies": [], "test": {}}')  # as a run left it
    windtune.update(HERE, *files, overwrite=True, workers=1)  # in place, from format 1 or 2
    updated = windtune.predict(HERE, *files)
    windtune.write_report("old", out=".")
    assert windtune.predict(HERE, *files).equals(updated)
    assert "so it was kept" in caplog.text
    printed = cli("update", HERE, "--undo").stdout
    old = windtune.predict(FIXTURES / version / "forecaster", *files)
    assert windtune.predict(HERE, *files).equals(old)
    assert old["forecaster"][0] in printed and old["forecaster"][0] != updated["forecaster"][0]
