"""A morning's forecast: its status, its explanation, and input that is late or missing."""

import copy
import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

from tests.support.fitting import fitted
from tests.support.mornings import (
    ISSUED,
    MEASURED,
    RATED,
    SITE,
    SMALL,
    TOMORROW,
    changed,
    morning,
    power_curve,
)
from tests.support.series import prepared
from windtune.forecaster.serving.attribution import contributions, importances
from windtune.forecaster.serving.blend import Blend, Part
from windtune.forecaster.serving.regression import imputed_measurements
from windtune.models.learner import Goal
from windtune.models.learners import LEARNERS

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.xdist_group("mornings"),
]


def test_a_sound_morning_is_ok_and_names_its_forecaster(bidder):
    table = bidder.predict(morning(), strict=True)
    assert table["time"].tolist() == TOMORROW.tolist()
    assert set(table["status"]) == {"ok"}
    assert table["forecaster"].str.fullmatch(r"202203\d\d-[0-9a-f]{8}").all()


def test_without_the_vendor_the_forecast_follows_the_wind_forecast(bidder):
    table = bidder.predict(changed(morning(), "vendor", TOMORROW, lambda values: np.nan))
    by_the_wind = power_curve(SITE.loc[TOMORROW, "forecast_wind_speed"])
    assert np.corrcoef(table["forecast"], by_the_wind)[0, 1] > 0.9


def test_the_hours_that_the_models_were_fitted_to_are_marked(hourly):
    frame = SITE[MEASURED]
    table = hourly.predict(frame, issued=frame["2022-03-01":"2022-04-05"].index)
    fitted_day = pd.Timestamp(table["forecaster"][0][:8], tz="UTC")
    last_marked = table.loc[table["status"] == "in-sample", "time"].max()
    assert last_marked.floor("D") == fitted_day
    assert ((table["status"] == "in-sample") == (table["time"] <= last_marked)).all()


def test_the_explanation_adds_up_and_credits_an_input_that_is_missing_with_nothing(bidder):
    frame = morning().assign(wind_direction=np.nan)
    table = bidder.predict(frame, explain=True)
    parts = table.filter(regex="^(base|from .*)$")
    groups = ["recent power", "wind_speed", "wind_direction", "vendor", "forecast_wind_speed"]
    assert list(parts) == ["base", *(f"from {name}" for name in [*groups, "corrections"])]
    np.testing.assert_allclose(parts.sum(axis=1), bidder.predict(frame)["forecast"])
    assert not table["from wind_direction"].any()
    by_forecasts = table["from vendor"] + table["from forecast_wind_speed"]
    assert np.corrcoef(by_forecasts, table["forecast"])[0, 1] > 0.95


def test_a_linear_models_contributions_are_its_terms():
    frame = SITE[["forecast_wind_speed", "vendor"]].copy()
    frame["power"] = 100 * frame["forecast_wind_speed"] + 0.2 * frame["vendor"]
    options = {"known_ahead": list(frame)[:2], "past_target": False, "allow": ["leaks"]}
    data = prepared(frame, calendar=[], **options)
    panel = dataclasses.replace(
        data.panel, plan=data.panel.plan.model_copy(update={"power_curve": False})
    )
    ridge = LEARNERS["ridge"].fit(panel, data.split.train, {"lookback": 1, "penalty": 1e-6})
    blend = Blend(parts={"": Part("ridge", 1, ridge)}, goal=Goal(), target=ridge.target)
    cases = data.split.test
    centred = frame - frame[: data.split.train.last_row + 1].mean()
    terms = {"forecast_wind_speed": 100, "vendor": 0.2}
    terms = {name: weight * centred[name].to_numpy()[cases.rows] for name, weight in terms.items()}
    for name, found in contributions(blend, panel, cases)[1].items():
        np.testing.assert_allclose(found, terms[name], atol=2)
    sizes = [np.abs(term).mean() for term in terms.values()]
    shares = list(importances(blend, panel, cases).values())
    np.testing.assert_allclose(shares, np.divide(sizes, sum(sizes)), atol=0.02)


def test_late_measurements_are_imputed_so_that_they_still_agree():
    rng = np.random.default_rng(0)
    forecast = rng.normal(size=(400, 1))
    power = 3 * forecast[:, 0] + rng.normal(size=400)
    complete = np.column_stack([power, 2 * power + 1])
    late = complete.copy()
    late[390:, 0] = late[395:, 1] = np.nan
    imputed = imputed_measurements(late, forecast, rows=400, memory=0.0)
    np.testing.assert_allclose(imputed[:395], complete[:395], atol=0.05)
    np.testing.assert_allclose(imputed[395:, 0], 3 * forecast[395:, 0], atol=0.25)
    np.testing.assert_allclose(imputed[395:, 1], 2 * imputed[395:, 0] + 1)
    held = imputed_measurements(late[:, 1:], forecast[:, :0], rows=400, memory=1.0)
    np.testing.assert_allclose(held[395:, 0], complete[394, 1])


def test_a_forecaster_that_leaks_says_so():
    frame = SITE[MEASURED][:600]
    fit = fitted(frame, shuffle=True, **SMALL)
    assert json.loads((fit.folder / "forecaster.json").read_text())["leaks"] is True
    with pytest.warns(UserWarning, match="This forecaster leaks.*shuffled"):
        fit.forecaster.predict(frame)


@pytest.mark.parametrize("hours_late", [4, 6, 24])
def test_late_measurements_move_tomorrow_little_and_never_narrow_it(bidder, hours_late):
    on_time = bidder.predict(morning(), issued=ISSUED)
    late = bidder.predict(morning(ISSUED - pd.Timedelta(hours=hours_late)), issued=ISSUED)
    assert (late["forecast"] - on_time["forecast"]).abs().max() < 0.05 * RATED
    assert (late["upper"] - late["lower"]).sum() > (on_time["upper"] - on_time["lower"]).sum()


def test_a_vendor_that_is_missing_leaves_its_weight_to_our_models(bidder):
    blend = bidder._saved.blend
    assert blend.parts["rivals"].weight > 0.05
    ours = copy.copy(bidder)
    ours._saved = dataclasses.replace(bidder._saved, blend=blend.without("rivals"))
    assert sum(part.weight for part in ours._saved.blend.parts.values()) == pytest.approx(1)
    # Too short a history to follow drift, which would tell the two blends apart.
    frame = changed(morning(), "vendor", TOMORROW[12:], lambda values: np.nan)[-200:]
    whole, own = (forecaster.predict(frame)["forecast"] for forecaster in (bidder, ours))
    np.testing.assert_allclose(whole[12:], own[12:], rtol=1e-6)
    assert not np.allclose(whole[:12], own[:12], rtol=1e-3)


def test_a_missing_vendor_is_imputed_along_the_power_curve(bidder):
    saved = bidder._saved
    speeds = np.array([4.0, 8.0, 13.0])
    ahead = np.column_stack([speeds, np.full(3, np.nan)])
    imputed = saved.profile.regressions[0].imputed(saved.plan, ahead)[:, 1]
    nearby = [(SITE["forecast_wind_speed"] - speed).abs() < 0.4 for speed in speeds]
    expected = [SITE.loc[rows, "vendor"].mean() for rows in nearby]
    np.testing.assert_allclose(imputed, expected, atol=0.05 * RATED)


def test_curtailment_lowers_the_forecast_while_it_lasts_and_no_longer(bidder):
    def level(curtailed_until):
        frame = changed(
            morning(), "power", slice("2022-03-15", curtailed_until), lambda kw: 0.45 * kw
        )
        return bidder.predict(frame)["forecast"].mean()

    usual = bidder.predict(morning())["forecast"].mean()
    assert level("2022-04-20") < 0.85 * usual
    assert level("2022-04-15") == pytest.approx(usual, rel=0.05)


def test_a_plant_that_stands_still_in_good_wind_is_named(hourly):
    windy = SITE[MEASURED]["2022-04-11":]
    end = (windy["wind_speed"].rolling(5).min() > 9).idxmax()
    start = end - pd.Timedelta("4h")
    frame = changed(SITE[MEASURED][:end], "power", slice(start, end), lambda power: 0.0)
    with pytest.warns(UserWarning, match=f"stood still in good wind since {start:%Y-%m-%dT%H}"):
        hourly.predict(frame)
