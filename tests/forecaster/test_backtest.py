"""A fleet's day-ahead backtest, with quantiles and a weather delay."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_pinball_loss

import windtune
from tests.support.fitting import fitted
from tests.support.series import fleet
from windtune.forecaster.fitting import evaluation as evaluation_module

pytestmark = pytest.mark.xdist_group("fitting")
POWER, RUNS = fleet(50)
POWER.loc[np.random.default_rng(0).random(len(POWER)) < 0.03, "power"] = np.nan
DELAY, TEST_BEGINS, REFIT = (
    pd.Timedelta("4h"),
    pd.Timestamp("2024-02-06"),
    pd.Timestamp("2024-02-13"),
)
LEVELS = [0.05, 0.5, 0.8]


def backtest(power, runs):
    return fitted(
        power,
        runs,
        series="all",
        issue_at=["02:00", "14:00"],
        first_lead=3,
        horizon=8,
        fill="neighbours",
        split=["2024-01-26", str(TEST_BEGINS)],
        weather_options={"delay": "4h"},
        training={"metric": "pinball"},
        forecaster={"quantiles": LEVELS, "refit_every": "7d", "tree_trials": 0},
    )


@pytest.fixture(scope="module")
def fit():
    return backtest(POWER, RUNS)


@pytest.mark.parametrize(("day", "hour"), [(0, 2), (8, 14)])
def test_no_forecast_changes_with_anything_that_was_not_yet_known(fit, day, hour):
    now = TEST_BEGINS + pd.Timedelta(days=day, hours=hour)
    other_power, other_runs = fleet(50, 1, sizes=(1200, 2000, 500))
    power = POWER.where(POWER["time"] <= now, other_power)
    runs = RUNS.where(RUNS["issued"] + DELAY <= now, other_runs)
    before, after = (f.forecasts.drop(columns="actual") for f in (fit, backtest(power, runs)))
    issued_by_then = [table[table["issued"] <= now] for table in (before, after)]
    assert issued_by_then[0]["issued"].max() == now
    pd.testing.assert_frame_equal(*issued_by_then, rtol=1e-5)
    assert not np.allclose(before["forecast"][-18:], after["forecast"][-18:], rtol=0.01)


def test_anyone_can_score_the_forecasts_again(fit):
    table = fit.forecasts
    assert list(table) == [
        *("series", "issued", "time", "lead", "forecast", "lower", "upper"),
        *("q0.05", "q0.5", "q0.8", "actual"),
    ]
    joined = table.merge(POWER, left_on=["series", "time"], right_on=["farm", "time"])
    np.testing.assert_array_equal(joined["actual"], joined["power"])

    def pinball(rows):
        rows = rows.dropna()
        return np.mean([mean_pinball_loss(rows["actual"], rows[f"q{q}"], alpha=q) for q in LEVELS])

    evaluation = fit.evaluation
    assert evaluation.test["forecaster"]["pinball"] == pytest.approx(pinball(table))
    for name, rows in table.groupby("series"):
        assert evaluation.test_by_series[name]["forecaster"]["pinball"] == pytest.approx(
            pinball(rows)
        )
    assert (
        evaluation.test["forecaster"]["pinball"] < 0.6 * evaluation.test["climatology"]["pinball"]
    )


def test_quantiles_are_in_order_and_within_each_farms_range(fit):
    table = fit.forecasts
    assert (np.diff(table[["q0.05", "lower", "q0.5", "q0.8", "upper"]]) >= -1e-9).all()
    assert table["q0.05"].min() >= 0
    assert (table["upper"] <= table["series"].map({"a": 1000, "b": 2500, "c": 400})).all()


def test_the_saved_forecaster_is_the_last_refit(fit):
    expected = fit.forecasts.drop(columns="actual").query("issued >= @REFIT").reset_index(drop=True)
    table = fit.forecaster.predict(POWER, RUNS, issued=expected["issued"].unique(), strict=True)
    pd.testing.assert_frame_equal(table[list(expected)], expected, rtol=1e-3, atol=0.01)


def test_a_step_of_the_backtest_is_what_update_makes_of_the_data_by_then(fit):
    windtune.update(fit.folder, POWER[POWER["time"] < REFIT], RUNS, out="updated", workers=1)
    expected = fit.forecasts.drop(columns="actual").query("issued >= @REFIT").reset_index(drop=True)
    table = windtune.predict("updated", POWER, RUNS, issued=expected["issued"].unique())
    pd.testing.assert_frame_equal(table[list(expected)], expected, rtol=1e-3, atol=0.01)


def test_the_test_table_is_the_same_in_pieces(fit, monkeypatch):
    whole = fit.forecasts
    monkeypatch.setattr(evaluation_module, "_CELLS_IN_A_TABLE", 1000)
    tables = list(fit.evaluation.tables(fit.data.panel))
    assert len(tables) > 3
    pd.testing.assert_frame_equal(pd.concat(tables, ignore_index=True), whole)


def test_a_stale_run_a_flat_column_and_an_absent_series_are_named(fit):
    def predict(power, runs):
        return fit.forecaster.predict(power, runs, issued="2024-02-18T02:00")

    with pytest.warns(UserWarning, match=r"weather run \(u100, v100\) is stale"):
        predict(POWER, RUNS[RUNS["issued"] < "2024-02-17T12:00"])
    with pytest.warns(UserWarning, match="u100 is left out .* is stuck"):
        predict(POWER, RUNS.assign(u100=RUNS["u100"].where(RUNS["issued"] < "2024-02-16", 3.0)))
    with pytest.warns(UserWarning, match="'b' is not in the data"):
        assert set(predict(POWER[POWER["farm"] != "b"], RUNS)["series"]) == {"a", "c"}
    with pytest.warns(UserWarning) as said:
        predict(POWER, RUNS[RUNS["issued"] < "2024-02-15"])
    assert "has no value for" in str(said[0].message)
