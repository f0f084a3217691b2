"""`score`, against values that are worked out by hand."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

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


def test_two_files_that_differ_on_a_forecast_are_refused():
    Path("1.csv").write_text(HEADER + SENT.replace(",13,", ",99,"))
    Path("2.csv").write_text(HEADER + SENT)
    with pytest.raises(InputError, match=r"1.csv and 2.csv have different forecasts"):
        berlin("?.csv")


def hourly_forecasts(frame, rows, error):
    """Forecasts of one hour ahead for these ``rows`` of the frame, which are off by ``error``."""
    times = frame["time"][rows]
    sent = pd.DataFrame({"issued": times - pd.Timedelta("1h"), "time": times, "lead": 1})
    return sent.assign(forecast=frame["power"][rows] + error)


def newey_west_p(differences, lags):
    centred, count = differences - differences.mean(), len(differences)
    covariances = [centred[lag:] @ centred[: count - lag] for lag in range(lags + 1)]
    total = covariances[0] + 2 * sum(
        (1 - k / (lags + 1)) * covariances[k] for k in range(1, lags + 1)
    )
    return 2 * stats.t.sf(abs(differences.mean()) * count / np.sqrt(total), count - 1)


def test_a_rival_is_scored_and_tested_on_the_rows_that_both_have():
    frame = turbine(400).reset_index()
    ours, theirs = np.random.default_rng(0).normal(0, [[10], [12]], (2, 400))
    frame["vendor"] = (frame["power"] + theirs).where(frame.index < 364)
    sent = hourly_forecasts(frame, slice(300, 400), ours[300:])
    found = score(sent, frame, target="power", rival="vendor")
    ours, theirs = ours[300:364], theirs[300:364]
    wanted = {
        "count": 64,
        "rmse": np.sqrt(np.mean(theirs**2)),
        "forecast_rmse": np.sqrt(np.mean(ours**2)),
        "p": newey_west_p(theirs**2 - ours**2, lags=4),  # the cube root of their number
    }
    assert {key: found["rivals"]["vendor"][key] for key in wanted} == pytest.approx(wanted)
    assert found["scores"]["count"] == 100


def test_forecasters_are_compared_where_they_overlap_and_else_scored_on_their_own_rows():
    frame = turbine(400).reset_index()
    errors = np.random.default_rng(0).normal(0, 12, 100)
    sent = [
        hourly_forecasts(frame, slice(100, 200), 3).assign(forecaster="20240101-a"),
        hourly_forecasts(frame, slice(264, 364), errors).assign(forecaster="20240110-b"),
        hourly_forecasts(frame, slice(300, 400), 10).assign(forecaster="20240112-c"),
    ]
    first, second, third = score(pd.concat(sent), frame, target="power")["by_forecaster"].values()
    assert [own["count"] for own in (first, second, third)] == [100, 64, 64]
    assert (first["mae"], third["mae"], third["p"]) == (pytest.approx(3), pytest.approx(10), None)
    assert second["p"] == pytest.approx(newey_west_p(errors[36:] ** 2 - 100, lags=4))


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
    sent = hourly_forecasts(frame, slice(300, 400), 10)
    frame.loc[310, "power"] = 4.2e6
    frame.iloc[351:380, 1:] = frame.iloc[350, 1:]
    with pytest.warns(UserWarning, match="power"):
        found = score(sent, frame, target="power")
    assert (found["scores"]["rmse"], found["unmeasured"]) == (pytest.approx(10), 30)


@pytest.mark.parametrize(("factor", "first"), [(0.001, 0), (1000, 0), (0.001, 600)])
def test_actuals_in_another_unit_are_refused_but_an_outage_is_scored(factor, first):
    frame = turbine(900).reset_index()
    sent = hourly_forecasts(frame, slice(300, 900), 10)
    is_changed = frame.index >= first
    with pytest.raises(InputError, match="unit"):
        score(
            sent,
            frame.assign(power=frame["power"] * np.where(is_changed, factor, 1)),
            target="power",
        )
    idle = np.random.default_rng(0).normal(-2, 1, 900)
    frame["power"] = np.where(frame.index >= 600, idle, frame["power"])
    assert score(sent, frame, target="power")["scores"]["count"] == 600


def test_a_spike_far_beyond_a_week_of_forecasts_is_left_out():
    frame = turbine(600).reset_index()
    sent = hourly_forecasts(frame, slice(300, 600), 10)
    frame.loc[400, "power"] = 5000
    with pytest.warns(UserWarning, match="impossible"):
        assert score(sent, frame, target="power")["scores"]["rmse"] == pytest.approx(10)


def test_coarser_actuals_and_actuals_of_other_series_are_refused_for_that():
    frame = turbine(48).reset_index()
    sent = pd.DataFrame({"issued": frame["time"][5], "time": frame["time"][6:12], "forecast": 1})
    sent["lead"] = range(1, 7)
    with pytest.raises(InputError, match="The actuals have a step of 3 h"):
        score(sent, frame[::3], target="power")
    with pytest.raises(InputError, match="none of the forecasts' series, such as 'north'"):
        score(sent.assign(series="north"), frame, target="power")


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
