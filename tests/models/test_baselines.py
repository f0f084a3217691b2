import numpy as np
import pytest
from sklearn.linear_model import Ridge

from tests.support.series import prepared, turbine
from windtune.models import baselines
from windtune.models.linear import last_value, tune_ridge
from windtune.models.series import flat_windows
from windtune.models.trees import Trees, fit_trees

DATA = prepared(turbine())


def rmse(model):
    return np.sqrt(np.mean((model.predict(DATA, DATA.test) - DATA.truth(DATA.test)) ** 2))


def test_ridge_matches_scikit_learn():
    ours = tune_ridge(DATA, DATA.train, DATA.validation)
    x = flat_windows(DATA, DATA.train, ours.lookback).astype(float)
    theirs = Ridge(ours.penalty * x.var(axis=0).mean() * len(x)).fit(x, DATA.truth(DATA.train))
    expected = theirs.predict(flat_windows(DATA, DATA.test, ours.lookback))
    np.testing.assert_allclose(ours.predict(DATA, DATA.test), expected, atol=1e-3)


def test_every_learned_baseline_beats_the_mean_and_says_when_it_subsamples(monkeypatch):
    monkeypatch.setitem(baselines._MOST_ROWS, "knn", 300)
    models = baselines.fit_baselines(
        list(baselines.BASELINES), DATA, DATA.train, validation=DATA.validation
    )
    assert [name for name in models if rmse(models[name]) >= rmse(models["mean"])] == ["mean"]
    assert baselines.subsampling_notes(models, len(DATA.train)) == [
        f"To bound its time, knn was fitted on 300 of {len(DATA.train)} training rows."
    ]


def test_the_last_value_path_is_persistence():
    assert rmse(last_value(DATA, DATA.train)) == pytest.approx(rmse(baselines.Persistence()))


def test_trees_are_stored_as_arrays():
    path = tune_ridge(DATA, DATA.train, DATA.validation)
    trees = fit_trees(DATA, DATA.train, path=path, validation=DATA.validation)
    assert rmse(Trees.from_bytes(trees.to_bytes())) == rmse(trees) < rmse(path)
