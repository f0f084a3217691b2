"""Whether one model's test forecasts are really better than another's: Diebold and Mariano's test.

A model's loss at a time of issue is its mean squared error there, over its seeds, the leads and a
fleet's series. The series are averaged because neighbours err together.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from windtune.arrays import Array
from windtune.forecaster.fitting.evaluation import Evaluation, ModelForecast

BEST_NETWORK = "network"
"""The model that all others are tested against. It was chosen on validation."""


class ModelTest(NamedTuple):
    """A row of the view ``windtune_model_tests``."""

    model: str
    against: str
    lead: int | None
    """None for all leads together."""
    difference: float
    """The mean of the model's loss minus the other's. It is negative if the model is better."""
    p: float | None
    """Two-sided and uncorrected. None if there is only one time of issue."""


def by_model(forecasts: Iterable[ModelForecast]) -> dict[str, list[ModelForecast]]:
    """Each model's forecasts, one for each seed. Copies of the forecaster's are left out."""
    models: dict[str, list[ModelForecast]] = {}
    for forecast in forecasts:
        if forecast.role != "beside rival":
            models.setdefault(forecast.model, []).append(forecast)
    return models


def squared_errors(seeds: Iterable[ModelForecast], truth: Array) -> Array:
    """(cases, leads), as a mean over the seeds. NaN where there is no forecast or no target."""
    return np.mean([(seed.point.astype(float) - truth) ** 2 for seed in seeds], axis=0)


def model_tests(
    evaluation: Evaluation,
    models: Mapping[str, list[ModelForecast]] | None = None,
    against: str = BEST_NETWORK,
) -> list[ModelTest]:
    """Every model against one of them, over all leads and then at each.

    Args:
        models: Forecasts of the evaluation's test cases, as from `by_model`. By default its own.
    """
    models = models or by_model(evaluation.forecasts)
    reference = squared_errors(models[against], evaluation.truth)
    last_lead = evaluation.first_lead + reference.shape[1] - 1
    tests = []
    for model, seeds in models.items():
        if model == against:
            continue
        differences = squared_errors(seeds, evaluation.truth) - reference
        by_lead: dict[int | None, Array] = {None: differences}
        for place in range(differences.shape[1]):
            by_lead[evaluation.first_lead + place] = differences[:, [place]]
        for lead, own in by_lead.items():
            if np.isfinite(own).any():
                difference, p = diebold_mariano(own, evaluation.origins, lead or last_lead)
                tests.append(ModelTest(model, against, lead, difference, p))
    return tests


def diebold_mariano(differences: Array, origins: Array, lead: int) -> tuple[float, float | None]:
    """The mean difference of two models' losses over the times of issue, and its p-value.

    Overlapping forecasts and lasting weather correlate the differences. So their variance is Newey
    and West's, over twice as many forecasts as overlap, or the cube root of their number if more.

    Args:
        differences: A row for each case, with at least one value in all that is not NaN.
        origins: Each case's time of issue, as a row of the panel.
        lead: The furthest that these forecasts look ahead, in steps.
    """
    from scipy.special import stdtr  # Student's t; scipy.stats takes half a second to import

    case, column = np.nonzero(np.isfinite(differences))
    issued, place, counts = np.unique(origins[case], return_inverse=True, return_counts=True)
    series = np.bincount(place, differences[case, column]) / counts
    mean = float(series.mean())
    count = len(series)
    if count < 2:
        return mean, None
    overlap = math.ceil(lead / np.median(np.diff(issued)))
    lags = min(max(2 * overlap, round(count ** (1 / 3))), count - 1)
    standard_error = math.sqrt(_newey_west(series - mean, lags)) / count
    if not standard_error:
        return mean, 1.0
    return mean, float(2 * stdtr(count - 1, -abs(mean) / standard_error))


def _newey_west(centred: Array, lags: int) -> float:
    """The variance of the sum of values that are correlated over so many ``lags``."""
    variance = float(centred @ centred)
    for lag in range(1, lags + 1):
        variance += 2 * (1 - lag / (lags + 1)) * float(centred[lag:] @ centred[:-lag])
    return max(variance, 0.0)
