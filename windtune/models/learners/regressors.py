"""The papers' classical rivals, from scikit-learn, on standardised lagged inputs.

scikit-learn can save a model only as a pickle. So the predictor keeps its bounded sample of the
training rows, from which the same seeded model follows.
"""

import functools
from typing import Any, Literal

import numpy as np

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.features.windows import CASES_AT_ONCE, windows_of
from windtune.models.learner import Goal, Hyperparameters, Learner, Predictor, Validation
from windtune.models.plain import Numbers
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale

Kind = Literal["svr", "knn", "random_forest", "bagging"]

_LOOKBACK = 6
MAX_CASES: dict[Kind, int] = {
    "svr": 6000,
    "knn": 20_000,
    "random_forest": 15_000,
    "bagging": 15_000,
}
"""What each can fit in about ten seconds."""
_HELD_OUT_FOR_QUANTILES = 0.2  # these models all but recall their own training rows


def _estimator(kind: Kind, rows: int) -> Any:
    from sklearn import ensemble, multioutput, neighbors, pipeline, preprocessing, svm

    estimator = {
        "svr": multioutput.MultiOutputRegressor(svm.SVR(epsilon=0.05)),
        "knn": neighbors.KNeighborsRegressor(min(10, rows), weights="distance"),
        "random_forest": ensemble.RandomForestRegressor(
            60, min_samples_leaf=5, max_features=0.33, random_state=0
        ),
        "bagging": ensemble.BaggingRegressor(n_estimators=10, random_state=0),
    }[kind]
    return pipeline.make_pipeline(preprocessing.StandardScaler(), estimator)


class SamplePredictor(Predictor):
    kind: Kind
    features: Features
    x: Numbers
    y: Numbers

    @functools.cached_property
    def _fitted(self) -> Any:
        y = self.y if self.kind == "svr" or self.y.shape[1] > 1 else self.y[:, 0]
        return _estimator(self.kind, len(y)).fit(self.x, y)

    def forecast(self, panel: Panel, cases: Cases) -> Forecast:
        windows = windows_of(self.features, panel)
        rows = (windows.flat(part, _LOOKBACK).astype(float) for part in cases.chunks(CASES_AT_ONCE))
        scaled = np.concatenate([self._fitted.predict(x) for x in rows])
        return Forecast(self.target.unscaled(scaled.reshape(len(cases), -1), cases))


class Regressor(Learner):
    predictor = SamplePredictor

    def __init__(self, kind: Kind) -> None:
        self._kind = kind

    def learn(
        self,
        panel: Panel,
        cases: Cases,
        settings: Hyperparameters,
        goal: Goal,
        validation: Validation | None,
    ) -> SamplePredictor:
        predictor = self._on_sample(panel, cases)
        if not goal.quantiles:
            return predictor
        cut = round(len(cases) * (1 - _HELD_OUT_FOR_QUANTILES))
        errors = self._on_sample(panel, cases[:cut]).with_quantiles(panel, cases[cut:]).errors
        return predictor.model_copy(update={"errors": errors})

    def _on_sample(self, panel: Panel, cases: Cases) -> SamplePredictor:
        features = Features.fit(panel, cases, Inputs.chosen({"wind": True}, panel))
        target = TargetScale.fit(panel, cases)
        fits = len(cases.leads) if self._kind == "svr" else 1  # each takes the square of its rows
        # They fit all leads at once, so they get the cases that lack the fewest.
        measured = cases.mask.sum(axis=1)
        sample = cases[measured >= np.median(measured)]
        sample = sample.thinned(int(MAX_CASES[self._kind] / np.sqrt(fits)))
        truth = np.where(sample.mask, panel.truth(sample), target.mean[sample.series, None])
        return SamplePredictor(
            settings={},
            target=target,
            share_used=len(sample) / len(cases),
            kind=self._kind,
            features=features,
            x=windows_of(features, panel).flat(sample, _LOOKBACK),
            y=target.scaled(truth, sample),
        )
