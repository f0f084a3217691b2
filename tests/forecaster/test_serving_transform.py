"""A forecaster with a user's transform runs that code only when it is allowed to."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import windtune
from tests.support.processes import cli
from tests.support.series import prepared, turbine
from windtune.forecaster.serving import folder, packing
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.profile import Profile
from windtune.models.learner import Goal
from windtune.models.learners import LEARNERS
from windtune.runtime.user_code import Plugins

pytestmark = pytest.mark.xdist_group("fitting")
FRAME = turbine(300)
CODE = "def centred(trial):\n    return lambda past: past[['power']] - past['power'].mean()\n"
SETTINGS = {"lookback": 4, "layers": 1, "units_1": 4, "epochs": 1, "batch_size": 64}
SETTINGS |= {"transform": "served_transform:centred", "history": 16, "params": {}}


def test_predict_needs_the_plugin_and_then_gives_the_models_forecast(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])  # which importing the plugin extends
    Path("served_transform.py").write_text(CODE)
    data = prepared(FRAME)
    panel, train, test = data.panel, data.split.train, data.split.test
    with Plugins(modules=("served_transform",)).active():
        model = LEARNERS["lstm"].fit(panel, train, SETTINGS).for_serving(panel, train)
        expected = model.target.held(model.predict(panel, test), test)
    content = packing.pack(
        panel.plan,
        {"network": packing.SavedPart("lstm", 1.0, model.save())},
        goal=Goal(),
        target=model.target,
        intervals=Intervals.fit(expected, panel, test, model.target, level=0.8, levels=[]),
        profile=Profile.of(panel, train.last_row),
    )
    folder.unpack(content, Path("saved"))
    FRAME[: test.origins[0] + 1].to_csv("new.csv")

    with pytest.raises(windtune.InputError, match="--plugin served_transform"):
        windtune.predict("saved", "new.csv")
    flags = folder.flags_needed(Path("saved"))[0]
    assert flags == ["--plugin", "served_transform"]
    table = pd.read_csv(io.StringIO(cli("predict", "saved", "new.csv", *flags).stdout))
    np.testing.assert_allclose(table["forecast"], expected.point[0], rtol=1e-4)
