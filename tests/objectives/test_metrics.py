import dataclasses

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from sklearn import metrics

from tests.support.series import prepared, turbine
from windtune.models.quantiles import ANCHORS, Forecast
from windtune.objectives.metrics import METRICS, UndefinedMetric, metric_named
from windtune.objectives.scoring import Scorer

TRUTH = np.array([2.0, 4, 0.1, 10])
FORECAST = np.array([3.0, 3, 1.1, 7])
LAST = np.array([[1.0], [2], [4], [0.1]])
SCORER = Scorer(
    truth=TRUTH[:, None], previous=LAST, persistence=LAST, capacity=np.full((4, 1), 20.0)
)
EXPECTED = {
    "mse": metrics.mean_squared_error(TRUTH, FORECAST),
    "rmse": metrics.root_mean_squared_error(TRUTH, FORECAST),
    "mae": metrics.mean_absolute_error(TRUTH, FORECAST),
    "medae": metrics.median_absolute_error(TRUTH, FORECAST),
    "r2": metrics.r2_score(TRUTH, FORECAST),
    "explained_variance": metrics.explained_variance_score(TRUTH, FORECAST),
    "pearson": stats.pearsonr(TRUTH, FORECAST).statistic,
    "nse": 1 - 12 / 55.2075,
    "mape": (50 + 25 + 30) / 3,
    "mape_excluded": 0.25,
    "nmae": 7.5,
    "mbe": -0.5,
    "rrmse": 100 * 3**0.5 / 4.025,
    "willmott": 1 - 12 / (3.05**2 + 1.05**2 + 6.85**2 + 8.95**2),
    "naive_ratio": 6 / (2 + 1 + 2.9 + 6.9),
    "skill": 1 - (12 / (1 + 4 + 3.9**2 + 9.9**2)) ** 0.5,
}


def test_every_metric_has_its_known_value():
    assert SCORER.scores(Forecast(FORECAST[:, None])) == approx(EXPECTED)


@pytest.mark.parametrize("name", [name for name in METRICS if name != "pinball"])
def test_a_perfect_forecast_wins_in_the_metrics_direction(name):
    metric, scorer = metric_named(name), dataclasses.replace(SCORER, metric=name)
    perfect, poor = (scorer.cost(Forecast(values[:, None])) for values in (TRUTH, FORECAST))
    assert perfect < poor
    assert (metric.value_of(perfect) < metric.value_of(poor)) == (metric.direction == "minimize")


def test_an_undefined_metric_is_none():
    assert SCORER.scores(Forecast(np.ones((4, 1))))["pearson"] is None
    nothing = SCORER.only(np.zeros((4, 1), bool))
    assert nothing.scores(Forecast(FORECAST[:, None])) == dict.fromkeys(EXPECTED)


def test_in_validation_an_undefined_metric_is_blamed_unless_the_forecast_is_at_fault():
    cases = prepared(turbine(400)).split.validation
    cost = dataclasses.replace(SCORER, metric="pearson").validation(cases).cost
    with pytest.raises(UndefinedMetric, match="The metric pearson is nan"):
        cost(Forecast(np.ones((4, 1))))
    assert cost(Forecast(np.full((4, 1), np.nan))) == np.inf


def test_a_part_a_mask_and_a_sum_are_scored_on_their_own_values():
    forecast = Forecast(FORECAST[:, None])
    assert SCORER[2:].score(forecast[2:], "mae") == approx(2)
    assert SCORER.only(TRUTH[:, None] > 3).score(forecast, "mbe") == approx(-2)
    sums = SCORER.summed(np.array([[0, 1], [2, 3]])).scores(Forecast(np.array([[6], [8.1]])))
    assert (sums["mae"], sums["nmae"]) == approx((1, 2.5))


def test_the_pinball_loss_of_a_normal_forecast_is_scikit_learns():
    levels = [0.01, 0.13, 0.5, 0.77]
    quantiles = stats.norm.ppf(ANCHORS, FORECAST[:, None, None], 2)
    scorer = dataclasses.replace(SCORER, levels=levels)
    ours = scorer.scores(Forecast(FORECAST[:, None], quantiles))
    theirs = [
        metrics.mean_pinball_loss(TRUTH, stats.norm.ppf(level, FORECAST, 2), alpha=level)
        for level in levels
    ]
    assert ours["pinball"] == approx(np.mean(theirs))
