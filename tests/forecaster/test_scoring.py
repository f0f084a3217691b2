"""`score`, against values that are worked out by hand."""

import io
from pathlib import Path

import pandas as pd
import pytest

from tests.support.series import turbine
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
    Path("1.csv").write_text(HEADER + SENT.replace(",13,", ",99,") + HEADER + SENT)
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
    assert found["left_out"] == {
        "without a sound measurement": 2,
        "replaced by a later forecast in the same file": 1,
    }


def berlin(forecasts):
    return score(forecasts, ACTUALS, target="power", timezone="Europe/Berlin")


def test_two_files_or_forecasters_that_differ_on_a_forecast_are_refused():
    Path("1.csv").write_text(HEADER + SENT.replace(",13,", ",99,"))
    Path("2.csv").write_text(HEADER + SENT)
    with pytest.raises(InputError, match=r"1.csv and 2.csv have different forecasts"):
        berlin("?.csv")
    both = [pd.read_csv(f"{n}.csv", dtype=str).assign(forecaster=f"id{n}") for n in (1, 2)]
    pd.concat(both).to_csv("both.csv", index=False)
    with pytest.raises(InputError, match="from id1 and id2"):
        berlin("both.csv")


def test_empty_cells_and_in_sample_forecasts_are_left_out():
    sent = pd.read_csv(io.StringIO(HEADER + SENT), dtype=str)[:4].assign(status="ok")
    sent.loc[0, "forecast"] = None
    sent.loc[1, ["upper", "q0.9"]] = None
    sent.to_csv("sent.csv", index=False)
    found = berlin("sent.csv")
    wanted = {"mae": 2, "count": 2, "coverage": 1, "pinball": 0.1}
    assert {key: found["scores"][key] for key in wanted} == pytest.approx(wanted)
    assert found["left_out"]["without a forecast"] == 1

    sent.assign(status=["ok", "in-sample", "fallback", "ok"]).to_csv("sent.csv", index=False)
    assert berlin("sent.csv")["scores"]["count"] == 1
    sent.assign(status="in-sample").to_csv("sent.csv", index=False)
    with pytest.raises(InputError, match="they are in-sample"):
        berlin("sent.csv")


@pytest.mark.parametrize(
    ("separator", "decimal", "stamp"),
    [(";", ",", "%d.%m.%Y %H:%M"), (",", ".", "%m/%d/%Y %I:%M %p"), ("\t", ".", "%Y-%m-%d %H:%M")],
)
def test_forecasts_that_a_spreadsheet_saved_again_get_the_same_scores(separator, decimal, stamp):
    sent = pd.read_csv(io.StringIO(HEADER + SENT.replace("+01:00", "")), parse_dates=[1, 2])
    sent = sent.assign(series=sent["series"].replace("08", "8"), forecast=sent["forecast"] + 0.0)
    options = {"sep": separator, "decimal": decimal, "date_format": stamp}
    sent.to_csv("sent.csv", index=False, encoding="utf-8-sig", lineterminator="\r\n", **options)
    sent.to_excel("sent.xlsx", index=False)
    for file in ("sent.csv", "sent.xlsx"):
        found = score(file, ACTUALS, target="power")["scores"]
        assert (found["rmse"], found["pinball"]) == pytest.approx(((25 / 3) ** 0.5, 0.8))


def test_the_date_order_that_an_error_asks_for_holds_for_the_forecasts():
    Path("sent.csv").write_text("issued,time,lead,forecast\n1/2/2024 10:00,1/2/2024 11:00,1,5\n")
    actuals = turbine(900).reset_index()
    with pytest.raises(InputError, match="--date-order"):
        score("sent.csv", actuals, target="power")
    assert list(score("sent.csv", actuals, target="power", date_order="dmy")["by_month"]) == [
        "2024-02"
    ]


def test_impossible_and_frozen_measurements_are_not_scored():
    frame = turbine(400).reset_index()
    times = frame["time"][300:]
    sent = pd.DataFrame({"issued": times - pd.Timedelta("1h"), "time": times, "lead": 1})
    sent["forecast"] = frame["power"][300:] + 10
    frame.loc[310, "power"] = 4.2e6
    frame.iloc[351:380, 1:] = frame.iloc[350, 1:]
    with pytest.warns(UserWarning, match="power"):
        found = score(sent, frame, target="power")
    assert (found["scores"]["rmse"], found["unmeasured"]) == (pytest.approx(10), 30)


def test_a_total_is_not_scored_against_only_some_of_its_series():
    lines = [line for line in SENT.splitlines(keepends=True) if not line.startswith("b,")]
    Path("sent.csv").write_text(HEADER + "".join(lines))
    assert list(berlin("sent.csv")["by_series"]) == ["08"]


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
