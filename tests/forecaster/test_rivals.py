"""Other people's forecasts: scored beside ours, and inputs only if they are known ahead."""

import numpy as np
import pytest

from tests.support.fitting import fitted
from tests.support.series import prepared, turbine
from windtune.forecaster.fitting.rivals import rival_forecasts
from windtune.models.learners.rivals import Rivals
from windtune.models.quantiles import ANCHORS, Forecast
from windtune.service.workers.forecasting import score_rows

FRAME = turbine(600)[["power"]]
FRAME = FRAME.assign(high=FRAME["power"] + 30, low=FRAME["power"] - 10)


def test_a_rival_is_no_input_unless_it_is_known_ahead():
    plan = prepared(FRAME, rivals=["high", "low"], known_ahead="low").panel.plan
    roles = {column.name: column.role for column in plan.columns}
    assert roles == {"power": "target", "low": "ahead", "high": "rival"}


def test_a_rival_is_scored_on_the_test_cases_and_gets_ours_where_it_has_none():
    data = prepared(FRAME.assign(high=FRAME["high"][:-12]), rivals="high", inputs=[])
    truth, notes = data.panel.truth(data.split.test), []
    ours = Forecast(truth, np.repeat(truth[..., None], len(ANCHORS), axis=-1))
    (rival,) = rival_forecasts(data, ours, taken=(), notes=notes).values()
    np.testing.assert_allclose(rival.point - truth, 30 * (data.split.test.rows < 588), atol=1e-3)
    np.testing.assert_allclose(rival.at([0.5])[..., 0], truth, atol=5)
    assert "high has no value for 9.7%" in notes[0]


def test_known_ahead_rivals_get_the_weights_that_cancel_their_errors():
    data = prepared(FRAME, rivals=["high", "low"], known_ahead=["high", "low"])
    assert Rivals().fit(data.panel, data.split.train).weights == pytest.approx([0.25, 0.75], 1e-3)


def test_a_known_ahead_rival_is_a_member_of_the_blend_and_is_scored_beside_it():
    frame = FRAME[["power"]].assign(
        vendor=FRAME["power"] + np.random.default_rng(1).normal(size=600)
    )
    options = {"rivals": "vendor", "known_ahead": "vendor", "training": {"epochs": 1}}
    fit = fitted(frame, forecaster={"baselines": [], "blend": False}, **options)
    test = fit.evaluation.test
    assert fit.evaluation.rivals == ["vendor"] and test["vendor"]["rmse"] == pytest.approx(1, 0.15)
    assert test["forecaster"]["rmse"] <= 1.05 * test["vendor"]["rmse"]
    assert "vendor" in {row["model"] for row in score_rows(fit.evaluation)}
    table = fit.forecaster.predict(frame, issued=frame.index[-3])
    np.testing.assert_allclose(table["forecast"], frame["vendor"][-2:], rtol=0.01)
