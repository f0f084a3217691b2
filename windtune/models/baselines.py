"""The models that a forecaster has to beat. All forecast from the same windows as the networks."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from windtune.models.arima import Arima, fit_arima
from windtune.models.linear import constant, refit_ridge, tune_ridge
from windtune.models.series import Floats, Origins, Series, chunks, flat_windows, thin
from windtune.models.trees import Trees, fit_trees

_LAGS = 6
_MOST_ROWS = {"svr": 6000, "knn": 20_000, "random_forest": 15_000, "bagging": 15_000}

BASELINES = ("persistence", "mean", "ridge", "gradient_boosting", "arima", *_MOST_ROWS, "average")
QUICK_BASELINES = BASELINES[:4]
_LEARNED = BASELINES[2:-1]


class Model(Protocol):
    def predict(self, series: Series, origins: Origins) -> Floats:
        """(len(origins), horizon) forecasts in the target's units."""


class Persistence:
    """The latest observed value, for every lead."""

    def predict(self, series: Series, origins: Origins) -> Floats:
        return np.repeat(series.last[origins, None], series.horizon, axis=1)


@dataclass(frozen=True)
class _Average:
    models: list[Model]

    def predict(self, series: Series, origins: Origins) -> Floats:
        return np.mean([model.predict(series, origins) for model in self.models], axis=0)


class _Regressor:
    """A scikit-learn regressor on standardised lagged inputs, fitted on a bounded sample."""

    def __init__(self, name: str, series: Series, train: Origins) -> None:
        from sklearn import ensemble, multioutput, neighbors, pipeline, preprocessing, svm

        estimator: Any = {
            "svr": multioutput.MultiOutputRegressor(svm.SVR(epsilon=0.05)),
            "knn": neighbors.KNeighborsRegressor(min(10, len(train)), weights="distance"),
            "random_forest": ensemble.RandomForestRegressor(
                60, min_samples_leaf=5, max_features=0.33, random_state=0
            ),
            "bagging": ensemble.BaggingRegressor(n_estimators=10, random_state=0),
        }[name]
        fits = series.horizon if name == "svr" else 1  # each takes the square of its rows
        train = thin(train, int(_MOST_ROWS[name] / np.sqrt(fits)))
        self.rows = len(train)
        y = (series.truth(train) - series.target_offset) / series.target_scale
        self._pipeline = pipeline.make_pipeline(preprocessing.StandardScaler(), estimator).fit(
            flat_windows(series, train, _LAGS), y if name == "svr" else y.squeeze()
        )

    def predict(self, series: Series, origins: Origins) -> Floats:
        parts = [self._pipeline.predict(flat_windows(series, p, _LAGS)) for p in chunks(origins)]
        scaled = np.concatenate(parts).reshape(len(origins), -1)
        return scaled * series.target_scale + series.target_offset


def fit_baselines(
    names: list[str],
    series: Series,
    train: Origins,
    *,
    validation: Origins | None = None,
    like: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Fit on ``train``, with settings chosen on ``validation`` or taken from the fits in ``like``.

    ``average`` is the mean of the learned baselines among ``names``.
    """
    models: dict[str, Any] = {}
    for name in sorted(set(names), key=BASELINES.index):
        if name == "persistence":
            models[name] = Persistence()
        elif name == "mean":
            models[name] = constant(series, float(series.truth(train).mean()))
        elif name == "ridge" and like:
            models[name] = refit_ridge(like[name], series, train)
        elif name == "ridge" and validation is not None:
            models[name] = tune_ridge(series, train, validation)
        elif name == "gradient_boosting":
            earlier = like[name] if like else None
            models[name] = fit_trees(series, train, validation=validation, like=earlier)
        elif name == "arima":
            models[name] = fit_arima(series, train)
        elif name == "average":
            models[name] = _Average([models[other] for other in _LEARNED if other in models])
        else:
            models[name] = _Regressor(name, series, train)
    return models


def subsampling_notes(models: dict[str, Any], available: int) -> list[str]:
    """One sentence for each baseline that saw fewer than the ``available`` windows."""
    return [
        f"To bound its time, {name} was fitted on {model.rows:,} of {available:,} training rows."
        for name, model in models.items()
        if isinstance(model, Arima | Trees | _Regressor) and model.rows < available
    ]
