"""Climatology: each series' distribution in training, whatever the weather."""

import numpy as np

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models.learner import Goal, Hyperparameters, Learner, Predictor, Validation
from windtune.models.plain import Numbers
from windtune.models.quantiles import ANCHORS, MEDIAN, Forecast
from windtune.models.scaling import TargetScale


class Distribution(Predictor):
    """``point`` is (series,), and ``quantiles`` (series, anchors)."""

    point: Numbers
    quantiles: Numbers | None

    def forecast(self, panel: Panel, cases: Cases) -> Forecast:
        series = np.broadcast_to(cases.series[:, None], cases.mask.shape)
        return Forecast(
            self.point[series], None if self.quantiles is None else self.quantiles[series]
        )


class Climatology(Learner):
    """With ``always_mean``, the point is the mean even where the goal is the median."""

    predictor = Distribution

    def __init__(self, *, always_mean: bool = False) -> None:
        self._always_mean = always_mean

    def learn(
        self,
        panel: Panel,
        cases: Cases,
        settings: Hyperparameters,
        goal: Goal,
        validation: Validation | None,
    ) -> Distribution:
        target = TargetScale.fit(panel, cases)
        used = np.zeros(panel.target.shape, bool)
        for place, lead in enumerate(cases.leads):
            used[cases.series, cases.origins + lead] |= cases.mask[:, place]
        samples = [
            values[chosen] if chosen.any() else np.array([mean])
            for values, chosen, mean in zip(panel.target, used, target.mean, strict=True)
        ]
        quantiles = np.array([np.quantile(sample, ANCHORS) for sample in samples])
        means = np.array([sample.mean() for sample in samples])
        return Distribution(
            settings={},
            target=target,
            point=quantiles[:, MEDIAN] if goal.median and not self._always_mean else means,
            quantiles=quantiles if goal.quantiles else None,
        )
