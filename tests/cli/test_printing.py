import shutil
from pathlib import Path

import pytest

import windtune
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
