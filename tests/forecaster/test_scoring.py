"""`score`, against values that are worked out by hand."""

from pathlib import Path

import pandas as pd
import pytest

from windtune import InputError, score

HEADER = "series,issued,time,lead,forecast,lower,upper,q0.9\n"
SENT = """08,2024-01-31T22:00:00+01:00,2024-01-31T23:00:00+01:00,1,13,11,14,15
08,2024-01-31T22:00:00+01:00,2024-02-01T00:00:00+01:00,2,16,10,22,18
b,2024-01-31T22:00:00+01:00,2024-01-31T23:00:00+01:00,1,1,0,2,2
b,2024-01-31T22:00:00+01:00,2024-02-01T00:00:00+01:00,2,1,0,2,2
total,2024-01-31T22:00:00+01:00,2024-01-31T23:00:00+01:00,1,14,11,16,16
total,2024-01-31T22:00:00+01:00,2024-02-01T00:00:00+01:00,2,17,11,23,19
"""
HOURS = pd.date_range("2024-01-31 22:00", periods=3, freq="h")
ACTUALS = pd.DataFrame(
    {"time": [*HOURS, *HOURS], "farm": [*"888bbb"], "power": [9.5, 10, 20, 1.5, 1, None]}
)


def test_saved_files_are_scored_by_series_lead_and_month():
    Path("1.csv").write_text(HEADER + SENT.replace(",13,", ",99,") + HEADER)
    Path("2.csv").write_text(HEADER + SENT)
    found = score("?.csv", ACTUALS, target="power", timezone="Europe/Berlin")
    wanted = {"rmse": (25 / 3) ** 0.5, "pinball": 2.4 / 3, "coverage": 2 / 3, "count": 3}
    assert {key: found["scores"][key] for key in wanted} == pytest.approx(wanted)
    assert {name: own["mae"] for name, own in found["by_series"].items()} == {
        "08": 3.5,
        "b": 0,
        "total": 3,
    }
    assert found["by_lead"]["2"]["mbe"] == found["by_month"]["2024-02"]["mbe"] == -4
    assert found["by_lead"]["2"]["skill"] == pytest.approx(1 - 4 / 10.5)
    assert found["unmeasured"] == 2


@pytest.mark.parametrize(("issued", "mean"), [("00:00", 2.5), ("01:00", 5.5)])
def test_finer_actuals_are_averaged_over_the_step_that_was_forecast(issued, mean):
    time = pd.date_range("2024-01-01", periods=16, freq="15min")
    sent = pd.DataFrame({"issued": f"2024-01-01 {issued}", "time": time[[4, 8]], "lead": [1, 2]})
    actuals = pd.DataFrame({"time": time, "power": range(16)})
    assert score(sent.assign(forecast=0), actuals, target="power")["by_lead"]["1"]["mae"] == mean


def test_mistakes_are_named():
    Path("sent.csv").write_text(HEADER + SENT)
    with pytest.raises(InputError, match="--timezone"):
        score("sent.csv", ACTUALS, target="power")
    with pytest.raises(InputError, match="No forecast has a measurement"):
        score("sent.csv", ACTUALS, target="power", timezone="Asia/Tokyo")
    with pytest.raises(InputError, match="no column 'issued'"):
        score(ACTUALS, ACTUALS, target="power")
