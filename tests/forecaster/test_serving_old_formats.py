"""What the conversion of an earlier release's forecaster fills in."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import pandas as pd

import windtune
from windtune.forecaster.serving import folder, indexed_files
from windtune.upgrade.forecaster import upgraded_archive

FIXTURES = Path(__file__).parents[1] / "fixtures"
OLD = FIXTURES / "v2-sqlite"
FILES = (OLD / "scada.csv", OLD / "weather.csv")


def test_a_converted_archive_gives_the_same_forecast_and_does_not_change_again():
    archive = Path(shutil.make_archive("old", "zip", OLD / "forecaster")).read_bytes()
    converted = upgraded_archive(archive)
    folder.unpack(upgraded_archive(converted), Path("new"))
    with zipfile.ZipFile(io.BytesIO(converted)) as once:
        assert once.read("profile.json") == Path("new/profile.json").read_bytes()
    old, new = (windtune.predict(each, *FILES) for each in (OLD, "new"))
    pd.testing.assert_frame_equal(old.drop(columns="forecaster"), new.drop(columns="forecaster"))


def test_the_age_of_runs_that_format_2_kept_in_its_profile_moves_to_the_plan():
    # Runs come every 12 hours, so at an hourly time of issue the newest is at most 11 hours old.
    assert folder.read(OLD).plan.run_ages == {"weather": 11 * 3600}


def test_levels_that_the_models_never_gave_become_the_outermost():
    index, files = indexed_files.read(FIXTURES / "v3/forecaster")
    intervals = json.loads(files["intervals.json"]) | {"level": 0.999, "levels": [0.0001, 0.5]}
    with indexed_files.locked(Path("old")):
        files["intervals.json"] = json.dumps(intervals).encode()
        indexed_files.replace(Path("old"), index, files)
    converted = folder.read(Path("old")).intervals
    assert (converted.level, converted.levels) == (0.99, [0.005, 0.5])
