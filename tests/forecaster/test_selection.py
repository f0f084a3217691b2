"""The choice of members and weights, from made-up forecasts whose best blend is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.support.series import prepared, turbine
from windtune.forecaster.fitting.candidates import Candidate, shortlist
from windtune.forecaster.fitting.records import Fitted
from windtune.forecaster.fitting.refitting import Model
from windtune.forecaster.fitting.selection import Selector, Validated, refit_is_safe
from windtune.forecaster.fitting.weighting import Chooser, greedy_weights
from windtune.models.quantiles import Forecast
from windtune.objectives.out_of_fold import OutOfFold
from windtune.objectives.scoring import Scorer
from windtune.objectives.task import ForecastTask

TASK = ForecastTask.parse(
    {"forecaster": {"baselines": ["ridge"], "refit_every": "1mo", "follow_drift": False}}
)


@pytest.fixture(scope="module")
def data():
    return prepared(turbine(), horizon=2, folds=2)


def noise(cases, seed, size=100):
    return np.random.default_rng(seed).normal(0, size, cases.mask.shape)


def selected(data, errors, defaults=(), most_networks=5):
    """``errors`` has each model's errors on the earlier block and on the validation period."""
    fitted, points = {}, {}
    for name, pair in {"ridge": (1e4, 1e4), "persistence": (1e4, 1e4), **errors}.items():
        earlier, last = (
            np.nan_to_num(data.panel.truth(fold.validation)) + error
            for fold, error in zip(data.folds, pair, strict=True)
        )
        model = Model(learner="lstm" if "network" in name else name, settings={"seed": 0})
        more = {"share_used": 1, "history": 1}
        fitted[name] = Fitted(model=model, forecast=Forecast(last), **more)
        points[name] = earlier
    kinds = {name: name.split("_")[0] for name in fitted}
    defaults = [*defaults, "ridge", "persistence"]
    validated = Validated(fitted=fitted, earlier=points, kinds=kinds, defaults=defaults)
    options = {"most_networks": most_networks, "has_time_to_refit": True}
    return Selector(data, TASK, validated, **options).select()


def test_greedy_weights_find_the_mixture_that_cancels_the_errors():
    truth = np.random.default_rng(0).normal(size=(50, 1))
    error = np.random.default_rng(1).normal(size=(50, 1))
    forecasts = {"a": truth + error, "b": truth - 3 * error, "useless": truth[::-1] * 5}
    weights = greedy_weights(
        {name: Forecast(point) for name, point in forecasts.items()},
        lambda forecast: np.abs(forecast.point - truth).mean(),
    )
    assert weights == {"a": 0.75, "b": 0.25}


def test_weights_follow_all_blocks_and_spare_places_go_to_seeds(data):
    first, last = (noise(fold.validation, 0) for fold in data.folds)
    errors = {
        "network_1": (50 * first, 0 * last),  # perfect in the validation period alone
        "network_2": (first, last),
        "network_3": (-3 * first, -3 * last),
    }
    choice = selected(data, errors, most_networks=4)
    assert choice.weights == pytest.approx(
        {"network_2": 0.25, "network_2_seed_2": 0.25, "network_2_seed_3": 0.25, "network_3": 0.25}
    )
    assert choice.best_network == "network_1"  # the best trial, whose settings are reported
    assert len({choice.members[name].seed for name in choice.weights}) == 4


def test_the_default_settings_are_a_control_and_never_replace_the_searched_blend(data):
    first, last = (noise(fold.validation, 0) for fold in data.folds)
    # The searched network is better in all, but only thanks to the last stretch of time.
    factor = np.where(np.arange(len(last)) > 0.7 * len(last), 0, 1.05)[:, None]
    errors = {"network_1": (1.05 * first, factor * last), "network_2": (first, last)}
    choice = selected(data, errors, defaults=["network_2"], most_networks=1)
    weights = {model.name: model.weights for model in choice.scored}
    assert weights["forecaster"] == {"network_1": 1}
    assert weights["no_search"] == weights["first_trial"] == {"network_2": 1}


def test_a_poor_trial_that_cancels_the_best_ones_errors_is_shortlisted(data):
    out_of_fold = OutOfFold(data)

    def stored(trial):
        folds = [fold.validation for fold in data.folds]
        truths = [np.nan_to_num(data.panel.truth(cases)) for cases in folds]
        errors = [trial.params["factor"] * noise(cases, 0) for cases in folds]
        return out_of_fold.to_bytes([t + e for t, e in zip(truths, errors, strict=True)])

    trials = [Candidate({"factor": factor}, 0) for factor in (1, 1.1, 1.2, -3)]
    assert shortlist(data, TASK, trials, stored) == [0, 3]
    assert shortlist(data, TASK, trials, lambda trial: None) == [0, 1, 2, 3]


@pytest.mark.parametrize(("follow_drift", "best"), [(True, "low"), (False, "noisy")])
def test_a_level_that_drift_will_correct_costs_a_model_no_weight(data, follow_drift, best):
    cases = data.split.train[:700]
    truth = np.nan_to_num(data.panel.truth(cases))
    forecasts = {"low": Forecast(0.8 * truth), "noisy": Forecast(truth + noise(cases, 0, 30))}
    task = ForecastTask.parse({"forecaster": {"follow_drift": follow_drift}})
    chooser = Chooser(data, task, cases, forecasts, dict.fromkeys(forecasts, "network"), 5)
    assert chooser.weights(list(forecasts))[best] > 0.8


def chooser_of(data, errors, metric="rmse"):
    """A chooser of networks with these errors, on 480 cases, so 30 in each stretch of time."""
    cases = data.split.train[:480]
    truth = np.nan_to_num(data.panel.truth(cases))
    forecasts = {name: Forecast(truth + error) for name, error in errors.items()}
    tables = {"forecaster": {"follow_drift": False}, "training": {"metric": metric}}
    kinds = dict.fromkeys(forecasts, "network")
    return Chooser(data, ForecastTask.parse(tables), cases, forecasts, kinds, 5)


def test_a_model_that_wins_a_quarter_of_the_time_gets_a_quarter_of_the_weight(data):
    # On all the cases together, the first model alone is best.
    signs = np.resize([100, -100], 480)[:, None]
    second_wins = np.arange(480)[:, None] < 120
    errors = {
        "first": signs * np.where(second_wins, 1.05, 1),
        "second": signs * np.where(second_wins, 1, 1.05),
    }
    weights = chooser_of(data, errors).weights(list(errors))
    assert weights == pytest.approx({"first": 0.75, "second": 0.25})


def test_a_stretch_counts_by_its_squared_errors(data):
    signs = np.resize([100, -100], 480)[:, None]
    stormy = np.arange(480)[:, None] < 240
    errors = {
        "storm": signs * np.where(stormy, 2, 1.01),
        "calm": signs * np.where(stormy, 2.02, 1),
    }
    weights = chooser_of(data, errors).weights(list(errors))
    assert weights == pytest.approx({"storm": 0.8, "calm": 0.2})


def test_a_model_that_is_far_off_once_gets_no_weight_for_its_other_wins(data):
    signs = np.resize([100, -100], 480)[:, None]
    errors = {"steady": signs, "wild": signs * np.where(np.arange(480)[:, None] < 30, 20, 0.99)}
    assert chooser_of(data, errors).weights(list(errors)) == {"steady": 1}


def test_a_perfect_model_has_all_the_weight(data):
    errors = {"poor": np.full((480, 1), 50), "perfect": np.zeros((480, 1))}
    assert chooser_of(data, errors, "mae").weights(list(errors)) == {"perfect": 1}


@pytest.mark.parametrize(("factor", "joins"), [(-0.9, True), (-1.1, False)])
def test_persistence_joins_the_blend_only_if_no_model_beats_it(data, factor, joins):
    first, last = (noise(fold.validation, 0) for fold in data.folds)
    errors = {"network_1": (first, last), "persistence": (factor * first, factor * last)}
    assert ("persistence" in selected(data, errors).weights) == joins


@pytest.mark.parametrize(("factor", "is_safe"), [(1, True), (3, False)])
def test_a_validation_period_with_a_faulty_meter_is_not_learned_from(factor, is_safe):
    frame = turbine(1000)
    frame.iloc[600:690, 0] *= factor
    ridge = Model(learner="ridge", settings={"lookback": 2, "penalty": 1e-3})
    assert refit_is_safe(prepared(frame), ridge) == is_safe


@pytest.mark.parametrize(("factor", "share"), [(1.02, 1 / 3), (3, 0)])
def test_a_vendor_keeps_a_share_unless_it_is_surely_worse(data, factor, share):
    # Its errors are ours, scaled by a factor that wavers from one stretch of time to the next.
    ours = np.resize([100, -100], 480)[:, None]
    wavering = np.repeat(np.resize([0.97, 0.97, 0.97, 1.2], 16), 30)[:, None]
    weights = chooser_of(data, {"ours": ours, "rivals": ours * factor * wavering**3}).weights(
        ["ours", "rivals"]
    )
    assert weights.get("rivals", 0) == pytest.approx(share)


def test_a_curtailed_month_does_not_decide_the_weights():
    wind = np.abs(8 + lfilter([1], [1, -0.9], np.random.default_rng(0).normal(0, 1.3, 3000)))
    free = 2000 * np.minimum(wind / 12, 1) ** 3 * np.random.default_rng(1).uniform(0.95, 1, 3000)
    is_capped = (np.arange(3000) >= 1900) & (np.arange(3000) < 2350)
    frame = turbine(3000)[[]].assign(wind_speed=wind, power=np.where(is_capped, 0.3, 1) * free)
    data = prepared(frame, horizon=1)
    cases = data.split.validation
    forecasts = {
        "sound": Forecast(free[cases.rows] + 20),
        "low": Forecast(0.3 * free[cases.rows] + 20),
    }
    chooser = Chooser(data, TASK, cases, forecasts, dict.fromkeys(forecasts, "network"), 5)
    on_all_rows = Scorer.of(data, cases, TASK).cost
    assert greedy_weights(forecasts, on_all_rows)["low"] > 0.6
    assert chooser.weights(list(forecasts))["sound"] > 0.6
