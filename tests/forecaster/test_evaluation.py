"""Stored evaluations of every format, and the pieces in which large ones are worked on."""

import copy

import numpy as np
import pytest

from windtune import InputError
from windtune.data.cases import Cases
from windtune.forecaster.fitting.evaluation import Evaluation, pieces
from windtune.runtime import archive
from windtune.upgrade.evaluation import upgraded

MODELS = ["forecaster", "network", "ridge"]
FIRST_FORMAT = {
    "version": 1,
    "validation": {},
    "test": {model: {"rmse": 1.0} for model in MODELS},
    "test_by_lead": {},
    "members": [{"name": "ridge", "weight": 1.0}],
    "notes": [],
    "level": 0.8,
    "coverage": 0.75,
    "loss_curve": {},
    "seconds": 3.0,
}


def numbered(*names):
    """Arrays of (3 cases, 2 leads), each filled with its own number."""
    arrays = {name: np.full((3, 2), float(number)) for number, name in enumerate(names)}
    return arrays | {"origins": np.arange(3)}


def test_the_first_format_gets_one_series_and_a_forecast_for_each_model():
    content = upgraded(archive.pack(FIRST_FORMAT, numbered(*MODELS, "truth", "lower", "upper")))
    evaluation = Evaluation.from_bytes(content)
    found = [(own.model, own.role, own.point[0, 0]) for own in evaluation.forecasts]
    assert found == [
        ("forecaster", "forecaster", 0),
        ("network", "network", 1),
        ("ridge", "baseline", 2),
    ]
    assert (evaluation.truth[0, 0], evaluation.result.upper[0, 0]) == (3, 5)
    assert (evaluation.series.tolist(), evaluation.total) == ([0, 0, 0], None)
    assert upgraded(content) == content


def test_the_third_format_keeps_its_rivals_total_and_pinball_losses():
    record = copy.deepcopy(FIRST_FORMAT) | {"version": 3, "rivals": ["vendor"]}
    record["test"]["vendor"] = {"rmse": 2.0}
    totals = ["total forecaster", "total lower", "total upper"]
    arrays = numbered("vendor", "pinball vendor", *totals, *MODELS, "truth", "lower", "upper")
    evaluation = Evaluation.from_bytes(upgraded(archive.pack(record, arrays)))
    vendor = evaluation.forecast_of("vendor")
    assert (vendor.role, vendor.point[0, 0], vendor.pinball[0, 0]) == ("rival", 0, 1)
    assert evaluation.rivals == {"vendor": "forecaster"}
    assert (evaluation.total.forecast.point[0, 0], evaluation.total.upper[0, 0]) == (2, 4)


def test_a_later_format_is_refused():
    with pytest.raises(InputError, match="Upgrade windtune"):
        upgraded(archive.pack({"version": 99}, {}))


def test_pieces_cover_the_cases_and_keep_each_time_of_issue_whole():
    origins = np.array([0, 0, 0, 1, 1, 2, 2, 2, 2, 2, 3])
    cases = Cases(series=origins, origins=origins, leads=np.arange(2), mask=np.ones((11, 2), bool))
    assert pieces(cases, 8) == [slice(0, 3), slice(3, 5), slice(5, 11)]
    assert pieces(cases, 100) == [slice(0, 11)]
