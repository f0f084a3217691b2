import numpy as np
import optuna
import pytest
from optuna.trial import FixedTrial

from tests.support.series import prepared, turbine
from windtune import ForecastObjective, InputError
from windtune.objectives import Diverged
from windtune.objectives.task import ForecastTask
from windtune.sampler import create_sampler

pytestmark = pytest.mark.xdist_group("tensorflow")
QUICK = {"target": "power", "horizon": 2, "training": {"epochs": 3}}
FIRST = ForecastTask.parse({"model": {"name": "lstm"}}).search_space().first_trial()


def search(objective, trials=3, **options):
    study = optuna.create_study(
        direction=objective.direction, sampler=create_sampler("mpso", seed=0), **options
    )
    study.optimize(objective, trials)
    return study.trials


@pytest.mark.parametrize("options", [{"fill": "neighbours", "pca": 2}, {"fill": "knn", "folds": 2}])
def test_changing_the_test_period_changes_no_trial(options):
    frame = turbine().mask(np.random.default_rng(0).random((900, 4)) < 0.05)
    frame.iloc[718:720, 1] = np.nan  # a gap that only the test period closes
    changed = frame.copy()
    changed.iloc[720:] = changed.iloc[720:].to_numpy()[::-1] * 3
    before, after = (search(ForecastObjective(f, **QUICK, **options)) for f in (frame, changed))
    assert [trial.value for trial in before] == [trial.value for trial in after]


def test_every_lookback_is_scored_on_the_same_targets():
    frame = turbine()
    objective = ForecastObjective(frame.drop(frame.index[600:620]), **QUICK)
    trials = [FixedTrial(FIRST | {"lookback": lookback}) for lookback in (2, 24)]
    for trial in trials:
        objective(trial)
    persistence = [
        t.user_attrs["metrics"]["rmse"] / (1 - t.user_attrs["metrics"]["skill"]) for t in trials
    ]
    assert persistence[0] == pytest.approx(persistence[1])


def test_it_stops_early_and_keeps_the_best_epoch():
    options = {**QUICK, "training": {"epochs": 200, "patience": 2, "metric": "r2"}}
    (trial,) = search(ForecastObjective(turbine(), **options), 1)
    curve = list(trial.intermediate_values.values())
    assert len(curve) < 200
    assert trial.value == pytest.approx(max(curve))
    assert max(curve) == curve[-3]


def test_a_pruned_trial_stops_training():
    (trial,) = search(
        ForecastObjective(turbine(), **QUICK), 1, pruner=optuna.pruners.ThresholdPruner(upper=0)
    )
    assert (trial.state.name, trial.user_attrs["epochs"]) == ("PRUNED", 1)


def test_divergence_is_named():
    objective = ForecastObjective(turbine(), space={"learning_rate": 1e30}, **QUICK)
    with pytest.raises(Diverged, match="lower learning_rate"):
        objective(FixedTrial(FIRST))


def test_the_network_can_be_searched():
    space = ForecastTask.parse({"model": {"name": "lstm,mlstm"}}).search_space()
    drawn = [
        space.suggest(optuna.create_study(sampler=optuna.samplers.RandomSampler(n)).ask())
        for n in range(12)
    ]
    assert {(s["network"], "layers" in s, "peepholes" in s) for s in drawn} == {
        ("lstm", True, False),
        ("mlstm", False, True),
    }


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model": {"name": "lsmt"}}, "Did you mean 'lstm'"),
        ({"space": {"lookbak": 3}}, "Did you mean 'lookback'"),
        ({"space": {"lookback": {"low": 9, "high": 3}}}, "Swap them"),
        ({"space": {"dropout": {"low": 0, "high": 0.5, "log": True}}}, "low above 0"),
        ({"model": {"name": "lstm"}, "space": {"units_3": 8}}, "layers is at most 2"),
        ({"space": {"layers": 2}}, 'put name = "lstm" in'),
        ({"training": {"loss": "mae"}}, r"belongs in \[space\]"),
        ({"space": {"lookback": 600}}, "Too few rows"),
        ({"training": {"metric": "pinball"}}, "needs forecaster.quantiles"),
        ({"forecaster": {"quantiles": [0.5, 1.0]}}, "between 0 and 1"),
        ({"forecaster": {"quantiles": 0}}, "from 1 to 199"),
        ({"forecaster": {"quantiles": [0.5, 0.999]}}, "from 0.005 to 0.995"),
        ({"forecaster": {"interval": 0.999}}, "at most 0.99,"),
        ({"forecaster": {"refit_every": "often"}}, "like 7d or 1mo"),
    ],
)
def test_mistakes_are_refused_before_training(tables, message):
    with pytest.raises(InputError, match=message):
        ForecastTask.parse(tables).check(prepared(turbine()))


def drawn(tables, network):
    space = ForecastTask.parse(tables).resolved().search_space()
    study = optuna.create_study()
    study.enqueue_trial({"network": network})
    settings = space.suggest(trial := study.ask())
    assert space.settings(trial.params) == settings
    return settings, trial.distributions


@pytest.mark.parametrize("names", ["lstm,seq2seq", "seq2seq,lstm"])
@pytest.mark.parametrize("metric", ["rmse", "mae"])
def test_each_network_keeps_its_own_defaults_in_any_order(names, metric):
    tables = {"model": {"name": names}, "training": {"metric": metric}}
    (lstm, of_lstm), (seq2seq, of_seq2seq) = (drawn(tables, name) for name in ("lstm", "seq2seq"))
    assert (lstm["loss"], lstm["schedule"]) == ({"rmse": "mse", "mae": "mae"}[metric], "constant")
    assert (seq2seq["loss"], seq2seq["schedule"]) == ("pinball", "one-cycle")
    assert of_lstm["lstm.batch_size"].choices == (128, 256, 512)
    assert of_seq2seq["seq2seq.batch_size"].choices == (32, 64, 128)
    assert "dropout" in of_lstm and "dropout" in of_seq2seq


def test_a_table_under_a_networks_name_is_for_that_network_alone():
    tables = {"model": {"name": "lstm,gru"}, "space": {"lookback": 3, "gru": {"lookback": 9}}}
    assert [drawn(tables, name)[0]["lookback"] for name in ("lstm", "gru")] == [3, 9]


def test_a_tiny_step_is_not_listed_and_a_huge_grid_is_refused():
    fine = {"dropout": {"low": 0.0, "high": 0.3, "step": 1e-10}, "learning_rate": 0.01}
    space = ForecastTask.parse({"model": {"name": "lstm"}, "space": fine}).search_space()
    assert space.first_trial()["dropout"] == pytest.approx(0.1, abs=1e-10)
    with pytest.raises(InputError, match=r"The grid has [\d,]+ points"):
        space.grid()


def test_a_metric_of_ones_own_is_searched_and_scored_beside_ours():
    def cost(actual, forecast):
        actual -= forecast  # which must not change the targets
        return abs(actual).mean()

    options = QUICK | {"training": {"epochs": 1, "metric": cost}}
    (trial,) = search(ForecastObjective(turbine(), **options), 1)
    metrics = trial.user_attrs["metrics"]
    assert trial.value == metrics[f"{__name__}:cost"] == pytest.approx(metrics["mae"])
    options["training"]["metric"] = lambda actual, forecast: actual - forecast
    with pytest.raises(InputError, match=r"test_objective.py, line \d+\) must return one number"):
        ForecastObjective(turbine(), **options)(FixedTrial(FIRST))
