import shutil
from pathlib import Path

import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from windtune.cli import printing

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("fixture", "files"),
    [
        ("v1", "FILE"),
        ("v1-weather", "FILE --weather WEATHER_FILE"),
        ("v2", "FILE --weather WEATHER_FILE"),
    ],
)
def test_the_hint_names_the_files_that_the_forecaster_needs(fixture, files, capsys):
    shutil.copytree(FIXTURES / fixture / "forecaster", "out/forecaster")
    result = windtune.status(windtune.submit(objective="sphere")["name"])
    printing.results(result | {"out": "out", "test": {"forecaster": {"rmse": 1.0}}}, None, False)
    assert f"windtune predict out/forecaster {files}\n" in capsys.readouterr().out


@pytest.mark.parametrize(("silent_seconds", "is_said"), [(0, False), (60, True)])
def test_status_says_when_running_trials_have_no_worker(silent_seconds, is_said, capsys):
    windtune.submit(objective="sphere")
    worker = InlineWorker()
    worker.claim()
    sql = "UPDATE wt_leases SET heartbeat = heartbeat - :seconds"
    worker.db.write(lambda tx: tx.run(sql, seconds=silent_seconds))
    printing.results(windtune.status("sphere"), None, False)
    assert ("No worker is alive" in capsys.readouterr().out) == is_said
