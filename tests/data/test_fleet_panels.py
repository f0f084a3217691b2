"""Fleets, issue times, gaps, availability and calendar steps, from files to cases."""

import numpy as np
import pandas as pd
import pytest

import windtune
from tests.support.series import fleet, prepared, turbine
from windtune import InputError
from windtune.data.splits import refit_rows

POWER, RUNS = fleet(30)


def test_three_layouts_give_one_panel():
    for name, rows in POWER.groupby("farm"):
        rows[["time", "power"]].to_csv(f"{name}.csv", index=False)
    wide = POWER.pivot(index="time", columns="farm", values="power")
    panels = [
        prepared(POWER, series="all").panel,
        prepared(["a.csv", "b.csv", "c.csv"], series="all").panel,
        prepared(wide, target=["a", "b", "c"]).panel,
    ]
    for panel in panels:
        assert panel.names == ["a", "b", "c"]
        np.testing.assert_array_equal(panel.target, wide.T)


def test_series_may_differ_in_start_and_end():
    late, early = POWER["time"] >= "2024-01-05", POWER["time"] < "2024-01-28"
    frame = POWER[(late | (POWER["farm"] != "a")) & (early | (POWER["farm"] != "b"))]
    measured = np.isfinite(prepared(frame, series="all").panel.target)
    assert measured.sum(axis=1).tolist() == [26 * 24, 27 * 24, 30 * 24]
    assert measured[0, -1] and measured[1, 0]


def test_day_ahead_cases_are_scored_at_the_issue_times_and_trained_at_any():
    data = prepared(POWER, series="all", issue_at=["10:00"], first_lead=14, horizon=37)
    test = data.split.test
    assert set(data.panel.stamps(test.origins).hour) == {10}
    assert data.panel.stamps(test.rows[0]).hour.tolist() == list(range(24))
    assert len(set(data.panel.stamps(data.split.train.origins).hour)) == 24


@pytest.mark.parametrize(("hour", "run"), [(15, "00:00"), (16, "12:00")])
def test_a_run_is_known_only_after_its_delay(hour, run):
    data = prepared(POWER, RUNS, series="all", horizon=3, weather_options={"delay": "4h"})
    rows = RUNS[(RUNS["farm"] == "b") & (RUNS["issued"] == f"2024-01-02 {run}")]
    expected = rows[rows["lead"] == hour + 2 - int(run[:2])][["u100", "v100"]]
    np.testing.assert_allclose(data.panel.known_ahead(1, np.array([24 + hour]), 2), expected, 1e-6)
    assert data.panel.plan.components == [("u100", "v100")]


def test_a_case_counts_for_the_leads_that_were_measured():
    frame = turbine(600)
    frame.iloc[np.arange(600) % 10 >= 6, 0] = np.nan  # never 8 measured steps in a row
    data = prepared(frame, horizon=8, fill_limit=0)
    test = data.split.test
    np.testing.assert_array_equal(test.mask, test.rows % 10 < 6)
    assert len(test) > 60
    assert not len(prepared(frame, horizon=8, partial_cases=False).split.test)


def test_the_target_is_the_whole_plants_power():
    share = np.tile([1, 0.5, 0, 1], 50)
    frame = turbine(200)
    panel = prepared(frame.assign(power=frame["power"] * share, on=share), available="on").panel
    np.testing.assert_allclose(panel.target[0], frame["power"].where(share > 0))
    assert "on" not in [column.name for column in panel.plan.columns]


def test_refits_follow_calendar_months():
    data = prepared(turbine(3600), split=["2024-01-20", "2024-02-01"])
    rows = refit_rows(data.panel, data.starts[1], data.split.test, "1mo")
    assert data.panel.stamps(rows).strftime("%m-%d %H").tolist() == [
        f"0{month}-01 00" for month in (2, 3, 4, 5)
    ]


@pytest.mark.parametrize(
    "stamps",
    [
        pd.date_range("1990-01-01", periods=200, freq="MS"),
        pd.date_range("1990-01-31", periods=200, freq="ME"),
        pd.date_range("1970-01-01", periods=200, freq="QS"),
        pd.date_range("1820-01-01", periods=200, freq="YS"),
        pd.date_range("2023-09-01", periods=400, freq="D", tz="Europe/Berlin"),
        pd.date_range("2023-09-01", periods=400, freq="D", tz="America/Chicago"),
        pd.date_range("2000-01-01", periods=200, freq="MS", tz="Europe/London"),
    ],
    ids=lambda stamps: f"{stamps.freqstr} {stamps.tz}",
)
def test_calendar_steps_keep_their_dates_and_lose_no_row(stamps):
    frame = turbine(len(stamps))[["power"]].set_axis([stamp.isoformat() for stamp in stamps])
    frame.to_csv("site.csv", index_label="time")
    panel = prepared("site.csv").panel
    assert panel.stamps(np.arange(len(stamps))).tolist() == stamps.tolist()
    np.testing.assert_allclose(panel.target[0], frame["power"])


@pytest.mark.parametrize(
    ("frame", "data", "message"),
    [
        (POWER, {"issue_at": ["10:30"]}, "10:30 is not on the grid"),
        (POWER, {"issue_at": ["noon"]}, "not a time of day"),
        (POWER, {"first_lead": 7}, "past the horizon"),
        (POWER.assign(on=80), {"available": "on"}, "Divide a percentage by 100"),
        (POWER, {"series": ["a", "z"]}, "'z'"),
    ],
)
def test_mistakes_are_named_before_any_training(frame, data, message):
    with pytest.raises(InputError, match=message):
        windtune.submit(frame, data={"target": "power", "series": "all", **data})


def test_a_fault_that_series_share_is_told_once():
    twice = pd.concat([POWER, POWER[POWER["time"] == POWER["time"].iloc[5]].assign(power=1.0)])
    (warning,) = (text for text in prepared(twice, series="all").warnings if "Repeated" in text)
    assert warning.startswith("The series 'a' and 2 more: Repeated timestamps: 1,")


def test_several_series_in_one_word_are_shown_how_to_be_listed():
    with pytest.raises(InputError, match=r"write series = \['a', 'c'\] under \[data\]"):
        prepared(POWER, series="a, c")
