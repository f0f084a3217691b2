import numpy as np
import pytest
from pytest import approx
from scipy import stats
from sklearn import metrics

from windtune.objectives.metrics import METRICS, Actuals, score

TRUTH, FORECAST, LAST = (
    np.array([2.0, 4, 0.1, 10]),
    np.array([3.0, 3, 1.1, 7]),
    np.array([1.0, 2, 4, 0.1]),
)
ACTUALS = Actuals(
    truth=TRUTH[:, None], previous=LAST[:, None], persistence=LAST[:, None], capacity=20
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
    assert score(FORECAST[:, None], ACTUALS) == approx(EXPECTED)


@pytest.mark.parametrize("name", METRICS)
def test_a_perfect_forecast_wins_in_the_metrics_direction(name):
    metric = METRICS[name]
    perfect, poor = (metric.objective(values[:, None], ACTUALS) for values in (TRUTH, FORECAST))
    assert (perfect < poor) == (metric.direction == "minimize")


def test_an_undefined_metric_is_none():
    assert score(np.ones((4, 1)), ACTUALS)["pearson"] is None
