"""The setting ``clean`` leaves curtailed targets out of training, for every learner."""

import numpy as np
import pandas as pd
import pytest

from tests.support.series import prepared
from windtune.models.learners import LEARNERS
from windtune.objectives.task import ForecastTask

pytestmark = pytest.mark.xdist_group("tensorflow")


def site():
    """Held to a fifth of its 1,000 kW on every third day, until the test period."""
    random = np.random.default_rng(0)
    hours = np.arange(1500)
    wind = 9 + 4 * np.sin(hours / 7) + random.normal(0, 0.5, len(hours))
    power = 1000 * np.clip((wind - 3) / 9, 0, 1) ** 2 * random.uniform(0.95, 1, len(hours))
    is_held = (hours // 24 % 3 == 1) & (hours < 1000)
    power = np.where(is_held, np.minimum(power, random.uniform(190, 200, len(hours))), power)
    columns = {"power": power, "wind_speed": wind, "nwp": wind + random.normal(0, 1.5, len(hours))}
    return pd.DataFrame(columns, pd.date_range("2024-01-01", periods=len(hours), freq="h"))


DATA = prepared(site(), known_ahead="nwp", past_target=False, allow=["leaks"])


@pytest.mark.parametrize("name", ["ridge", "gradient_boosting", "seq2seq"])
def test_without_curtailed_targets_a_model_is_not_biased_once_the_plant_is_free(name):
    panel, test = DATA.panel, DATA.split.test
    settings = {"epochs": 4, "loss": "mse"}
    bias = {}
    for clean in ("none", "curtailment"):
        fitted = LEARNERS[name].fit(panel, DATA.split.train, settings | {"clean": clean})
        bias[clean] = np.mean(fitted.predict(panel, test).point - panel.truth(test))
    assert bias["none"] < -70
    assert abs(bias["curtailment"]) < 50


def test_the_trees_and_ridge_follow_the_networks_entry():
    def entries(tables, data=DATA):
        spaces = ForecastTask.parse(tables).resolved(data).learner_spaces(data)
        return [space.entries["clean"] for space in spaces.values()]

    assert entries({}) == [{"choices": ["none", "standstills", "curtailment"]}] * 3
    assert entries({"space": {"clean": "standstills"}}) == ["standstills"] * 3
    assert entries({}, prepared(site()[["power"]])) == ["none"] * 3
    assert entries({}, prepared(site()[1000:])) == ["none"] * 3  # in which nothing is held back


def test_trees_with_the_huber_loss_follow_the_usual_rows_more_closely():
    panel, test = DATA.panel, DATA.split.test
    squared, huber = (
        LEARNERS["gradient_boosting"]
        .fit(panel, DATA.split.train, {"loss": loss})
        .predict(panel, test)
        for loss in ("mse", "huber")
    )
    errors = [np.mean(np.abs(each.point - panel.truth(test))) for each in (squared, huber)]
    assert errors[1] < 0.9 * errors[0]
