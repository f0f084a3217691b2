"""A user's transform sees only what was known at each time of issue."""

import dataclasses

import numpy as np
import optuna
import pandas as pd
import pytest

from tests.support.series import fleet, prepared, turbine
from windtune import ForecastObjective, InputError
from windtune.models.features import transform
from windtune.models.features.windows import windows_of
from windtune.models.learners import LEARNERS
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.objectives import own_code
from windtune.objectives.task import ForecastTask
from windtune.runtime.user_code import Plugins

pytestmark = pytest.mark.xdist_group("tensorflow")
FRAME = turbine(300)
FRAME.iloc[[20, 21, 250], 0] = np.nan
DATA = prepared(FRAME, known_ahead="nwp", fill="neighbours")
PANEL, TRAIN, TEST = DATA.panel, DATA.split.train, DATA.split.test
SMALL = {"lookback": 4, "layers": 1, "units_1": 4, "epochs": 2, "batch_size": 32, "dropout": 0.0}
SMALL |= {"transform": "mine:bands", "history": 16, "params": {"cut": 2}, "lead": True}


def low_and_high(values, cut):
    """Each value of the result depends on every one of ``values``, also on the later ones."""
    spectrum = np.fft.rfft(values)
    spectrum[cut:] = 0
    low = np.fft.irfft(spectrum, len(values))
    return np.column_stack([low, values - low])


def bands(trial):
    cut = trial.suggest_int("cut", 2, 3)
    return lambda past: low_and_high(past["power"].to_numpy(), cut)


def allowed(function):
    return Plugins(objects={"mine:bands": function}).active()


def test_the_window_holds_the_last_rows_of_each_origins_own_decomposition():
    with allowed(bands):
        fitted = LEARNERS["lstm"].fit(PANEL, TRAIN, SMALL)
        case = TEST[TEST.origins == 255]
        (window,) = windows_of(fitted.features, PANEL).gather(case, 4)
    features = fitted.features
    assert features.names[-3:] == ["bands 1", "bands 2", "lead"]
    scaler = features.scalers[0]["transform"]
    expected = low_and_high(FRAME["power"].ffill().to_numpy()[240:256], 2)[-4:]
    np.testing.assert_allclose(
        window[:4, -3:-1] * scaler.scale + scaler.offset, expected, atol=0.01
    )
    assert not window[4:, -3:-1].any()


def test_the_past_has_the_measured_columns_alone_and_ends_at_the_origin():
    seen = {}

    def recording(trial):
        def record(past):
            seen[past.index[-1]] = past
            return pd.DataFrame({"double": 2 * past["power"]})

        return record

    with allowed(recording):
        fitted = LEARNERS["lstm"].fit(PANEL, TRAIN, SMALL)
    assert "double" in fitted.features.names
    assert max(seen) <= FRAME.index[TRAIN.last_row]
    expected = FRAME.drop(columns="nwp").iloc[85:101]
    pd.testing.assert_frame_equal(
        seen[FRAME.index[100]].copy(),
        expected,
        check_names=False,
        check_freq=False,
        check_index_type=False,
    )


@pytest.mark.parametrize(
    ("network", "settings"),
    [("lstm", {}), ("seq2seq", {"path": "linear"}), ("dnn", {"engine": "keras"})],
)
def test_changing_all_data_after_a_time_of_issue_changes_no_forecast(network, settings):
    origin = 250  # whose own value is missing, and could be filled from the next
    target, values = PANEL.target.copy(), PANEL.values.copy()
    target[:, origin + 1 :] *= 3
    values[:, origin + 1 :, [0, *PANEL.plan.column_indices("past")]] *= 3
    changed = dataclasses.replace(PANEL, target=target, values=values)
    cases = PANEL.cases(np.zeros(2, int), np.array([origin, origin + 1]))
    with allowed(bands):
        before, after = (
            LEARNERS[network].fit(panel, TRAIN, SMALL | settings).predict(panel, cases).point
            for panel in (PANEL, changed)
        )
    np.testing.assert_array_equal(after[0], before[0])
    assert (after[1] != before[1]).any()


def test_both_engines_and_the_export_read_a_fleets_transform_alike():
    data = prepared(*fleet(12), series="all")
    panel, cases = data.panel, data.split.test
    with allowed(bands):
        cpu, keras = (
            LEARNERS["dnn"].fit(panel, data.split.train, SMALL | {"neighbours": 1, "engine": name})
            for name in ("auto", "keras")
        )
        np.testing.assert_allclose(cpu.weights, keras.weights, atol=1e-4)
        served = NetworkPredictor.load(cpu.for_serving(panel, cases).save())
        forecasts = [each.predict(panel, cases).point for each in (cpu, served)]
    np.testing.assert_allclose(*forecasts, atol=0.01)
    assert (served.transform_reference, len(served.features.channel_names)) == (
        "mine:bands",
        served.shape.features,
    )
    with pytest.raises(InputError, match="--plugin mine"):
        served.predict(panel, cases)


def test_it_runs_once_for_each_origin_and_each_value_of_its_own_parameters():
    calls = []

    def counting(trial):
        cut = trial.suggest_int("cut", 2, 3)
        return lambda past: calls.append((cut, past.index[-1])) or past["power"] * cut

    model = {"name": "lstm", "transform": counting, "history": 32}
    objective = ForecastObjective(DATA, model=model, training={"epochs": 1})
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    for cut, lookback in ((2, 3), (3, 3), (2, 9)):
        study.enqueue_trial({"cut": cut, "lookback": lookback})
    study.optimize(objective, 3)
    assert len(calls) == len(set(calls))
    assert {cut for cut, _ in calls} == {2, 3}


def test_a_column_is_found_without_its_unit():
    data = prepared(FRAME.rename(columns={"power": "Power (kW)"}), known_ahead="nwp")
    with allowed(bands):
        assert "bands 2" in LEARNERS["lstm"].fit(data.panel, TRAIN, SMALL).features.names


def test_a_sensor_that_is_dead_throughout_counts_as_a_missing_input():
    def strict(trial):
        return lambda past: np.asarray_chkfinite(past["wind_speed"])

    frame = turbine(300)
    frame.iloc[100:130, 1] = np.nan
    data = prepared(frame)
    with allowed(strict):
        fitted = LEARNERS["lstm"].fit(data.panel, data.split.train, SMALL)
        windows = windows_of(fitted.features, data.panel)
        dead, alive = windows.transformed(np.zeros(2, int), np.array([125, 60]), 4)
    np.testing.assert_allclose(dead, 0, atol=1e-6)
    assert np.abs(alive).min() > 1e-3


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda trial: 3, "must return a function of the past, and returned int"),
        (lambda trial: lambda past: past["pwer"], "line .*Did you mean 'power'"),
        (lambda trial: lambda past: np.ones((3, 128)), r"shape \(3, 128\).*transpose"),
        (lambda trial: lambda past: np.ones((128, 1 + past.index[-1].hour)), "as many columns"),
        (lambda trial: lambda past: past * np.nan, "no number anywhere"),
        (lambda trial: lambda past: np.ones((128, 200)), "24 rows of 200 columns for each of 300"),
    ],
)
def test_a_fault_is_refused_before_any_training(function, reason, monkeypatch):
    monkeypatch.setattr(transform, "MAX_VALUES", 1_000_000)
    task = ForecastTask.parse({"model": {"name": "lstm", "transform": "mine:bands"}})
    with allowed(function), pytest.raises(InputError, match=reason):
        own_code.check(task, prepared(turbine(300)))


def test_a_window_cannot_be_longer_than_the_history():
    with pytest.raises(InputError, match=r"Raise model\.history"):
        ForecastTask.parse({"model": {"name": "lstm", "transform": "mine:bands", "history": 8}})
