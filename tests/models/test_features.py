"""The channels that are fitted: the power curve and the date."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from tests.support.series import prepared, turbine
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.features.power_curve import PowerCurve
from windtune.models.features.windows import windows_of
from windtune.models.learners import LEARNERS
from windtune.objectives.task import ForecastTask


def steep_site(rows=1200):
    """The power is a steep logistic function of the forecast wind."""
    wind = np.random.default_rng(0).uniform(0, 16, rows)
    time = pd.date_range("2024-01-01", periods=rows, freq="h", name="time")
    power = 900 / (1 + np.exp(8 - wind)) + np.random.default_rng(1).normal(0, 10, rows)
    return pd.DataFrame({"power": power, "nwp": wind}, time)


def channel(data, name, **inputs):
    """Its value at each row of the data."""
    features = Features.fit(data.panel, data.split.train, Inputs.chosen(inputs, data.panel))
    steps = windows_of(features, data.panel).steps
    return steps[1 : 1 + len(data.panel.time), features.names.index(name)]


def test_the_power_curve_finds_a_logistic_relation_despite_gaps():
    x = np.random.default_rng(0).normal(size=(5000, 2))
    power = 30 / (1 + np.exp(-2 * x[:, 1]))
    curve = PowerCurve.fit(x, np.where(np.arange(5000) % 3, power, np.nan), strongest=1)
    np.testing.assert_allclose(curve(x), (power - power.mean()) / power.std(), atol=0.08)


@pytest.mark.parametrize("value", [np.nan, 0.0])
def test_a_series_that_never_varied_has_a_flat_curve(value):
    x = np.random.default_rng(0).normal(size=(50, 2))
    assert not PowerCurve.fit(x, np.full(50, value), strongest=0)(x).any()


@pytest.mark.parametrize("follows", [True, False])
def test_ridge_follows_a_steep_power_curve_unless_the_plan_has_none(follows):
    data = prepared(steep_site(), known_ahead=["nwp"], horizon=1)
    plan = data.panel.plan.model_copy(update={"power_curve": follows})
    panel, test = dataclasses.replace(data.panel, plan=plan), data.split.test
    ridge = LEARNERS["ridge"].fit(panel, data.split.train, {"lookback": 1, "penalty": 1e-6})
    rmse = np.sqrt(np.mean((ridge.predict(panel, test).point - panel.truth(test)) ** 2))
    assert (rmse < 30) == follows  # the noise is 10, and the best line is off by 100


def test_there_is_no_power_curve_without_weather_or_for_a_wind_speed():
    for options in ({}, {"target": "wind_speed", "known_ahead": ["nwp"]}):
        panel = prepared(turbine(), **options).panel
        assert not Inputs.chosen({}, panel, power_curve=True).power_curve


def test_the_date_rises_through_training_and_then_stands_still():
    data = prepared(turbine(), calendar=["day", "date"])
    date, last = channel(data, "date"), data.split.train.last_row
    np.testing.assert_allclose(date[: last + 1], np.linspace(-1, 1, last + 1) * 3**0.5, atol=1e-5)
    assert set(date[last:]) == {date[last]}
    assert ForecastTask().search_space(data).entries["recency"] == 0


@pytest.mark.parametrize(("calendar", "follows"), [(["date"], True), ([], False)])
def test_with_the_date_trees_learn_the_level_of_a_gap_from_both_its_sides(calendar, follows):
    site, gap = steep_site(2000), slice(600, 640)
    site.iloc[400:800, 0] *= 0.5
    hidden = site["power"].to_numpy()[gap].copy()
    site.iloc[gap, 0] = np.nan
    data = prepared(
        site, known_ahead=["nwp"], horizon=1, past_target=False, calendar=calendar, allow=["leaks"]
    )
    settings = {"path": "none", "column_share": 0.9}
    trees = LEARNERS["gradient_boosting"].fit(data.panel, data.split.train, settings)
    cases = data.panel.cases(np.zeros(40, int), np.arange(599, 639))
    ratio = trees.predict(data.panel, cases).point.sum() / hidden.sum()
    assert (abs(ratio - 1) < 0.2) == follows


@pytest.mark.parametrize(("days", "is_searched"), [(500, False), (600, True)])
def test_the_season_is_searched_only_if_training_alone_covers_a_year(days, is_searched):
    data = prepared(turbine(days * 4, step="6h"))
    assert ("season" in ForecastTask().first_trial(data)) == is_searched
