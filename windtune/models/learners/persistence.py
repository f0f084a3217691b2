"""Persistence: the latest measured value, for every lead."""

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models.learner import Goal, Hyperparameters, Learner, Predictor, Validation
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale


class LastValue(Predictor):
    def forecast(self, panel: Panel, cases: Cases) -> Forecast:
        return Forecast(self.target.latest(panel, cases))


class Persistence(Learner):
    predictor = LastValue

    def learn(
        self,
        panel: Panel,
        cases: Cases,
        settings: Hyperparameters,
        goal: Goal,
        validation: Validation | None,
    ) -> LastValue:
        return LastValue(settings={}, target=TargetScale.fit(panel, cases))
