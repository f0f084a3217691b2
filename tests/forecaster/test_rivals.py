"""Other people's forecasts: scored beside ours, and inputs only if they are known ahead."""

import numpy as np
import pytest

from tests.support.fitting import fitted
from tests.support.series import prepared, turbine
from windtune.models.learners.rivals import Rivals
from windtune.service.workers.forecasting import score_rows

FRAME = turbine(600)[["power"]]
FRAME = FRAME.assign(high=FRAME["power"] + 30, low=FRAME["power"] - 10)


def test_a_rival_is_no_input_unless_it_is_known_ahead():
    plan = prepared(FRAME, rivals=["high", "low"], known_ahead="low", allow="leaks").panel.plan
    roles = {column.name: column.role for column in plan.columns}
    assert roles == {"power": "target", "low": "ahead", "high": "rival"}


def test_a_rival_with_gaps_is_scored_on_its_own_values_and_so_is_the_forecaster_beside_it():
    hours = np.arange(600)
    frame = FRAME.assign(high=FRAME["high"].where(hours < 540), low=FRAME["low"].where(hours < 470))
    options = {"baselines": [], "blend": False, "quantiles": [0.1, 0.9]}
    fit = fitted(frame, rivals=["high", "low"], forecaster=options, training={"epochs": 1})
    evaluation, beside = fit.evaluation, "forecaster beside high"
    assert evaluation.rivals == {"high": beside}
    assert evaluation.test["high"]["rmse"] == pytest.approx(30, rel=1e-3)
    assert evaluation.test["high"]["pinball"] < 5  # its errors before the test were the same
    shared = fit.forecasts[fit.forecasts["time"] < frame.index[540]]
    expected = np.sqrt(np.mean((shared["forecast"] - shared["actual"]) ** 2))
    assert evaluation.test[beside]["rmse"] == pytest.approx(expected)
    assert np.isfinite(evaluation.forecast_of("high").point).sum() == len(shared)
    assert "low has no value in the test period, so it is not scored." in evaluation.notes


def test_known_ahead_rivals_get_the_weights_that_cancel_their_errors():
    data = prepared(FRAME, rivals=["high", "low"], known_ahead=["high", "low"], allow="leaks")
    assert Rivals().fit(data.panel, data.split.train).weights == pytest.approx([0.25, 0.75], 1e-3)


def test_a_known_ahead_rival_is_a_member_of_the_blend_and_is_scored_beside_it():
    frame = FRAME[["power"]].assign(
        vendor=FRAME["power"] + np.random.default_rng(1).normal(size=600)
    )
    options = {
        "rivals": "vendor",
        "known_ahead": "vendor",
        "allow": "leaks",
        "training": {"epochs": 1},
    }
    fit = fitted(frame, forecaster={"baselines": [], "blend": False}, **options)
    test = fit.evaluation.test
    assert fit.evaluation.rivals == {"vendor": "forecaster"}
    assert test["vendor"]["rmse"] == pytest.approx(1, 0.15)
    assert test["forecaster"]["rmse"] <= 1.05 * test["vendor"]["rmse"]
    assert "vendor" in {row["model"] for row in score_rows(fit.evaluation)}
    table = fit.forecaster.predict(frame, issued=frame.index[-3])
    np.testing.assert_allclose(table["forecast"], frame["vendor"][-2:], rtol=0.01)
