"""Ridge regression on the window, with its lookback and penalty chosen on validation."""

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.features.windows import windows_of
from windtune.models.learner import Goal, Hyperparameters, Learner, Predictor, Validation
from windtune.models.linear import Linear, fit_ridge
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale


class LinearPredictor(Predictor):
    features: Features
    linear: Linear

    @property
    def history(self) -> int:
        return max(super().history, self.linear.lookback)

    def forecast(self, panel: Panel, cases: Cases) -> Forecast:
        scaled = self.linear.forecast(windows_of(self.features, panel), cases)
        return self.target.held(Forecast(self.target.unscaled(scaled, cases)), cases)


class Ridge(Learner):
    predictor = LinearPredictor
    space = {
        "measured": {"choices": [True, False]},
        "earlier_runs": {"choices": [True, False]},
        "season": {"choices": [False, True]},
        "clean": "none",
    }
    # No line turns components into power, so the wind's speed is always an input.
    start = {"wind": True, "measured": True, "earlier_runs": True, "season": False}

    def learn(
        self,
        panel: Panel,
        cases: Cases,
        settings: Hyperparameters,
        goal: Goal,
        validation: Validation | None,
    ) -> LinearPredictor:
        features = Features.fit(panel, cases, Inputs.chosen(settings, panel, power_curve=True))
        target = TargetScale.fit(panel, cases)
        linear = fit_ridge(
            windows_of(features, panel),
            panel,
            cases,
            target,
            lookback=settings.get("lookback"),
            penalty=settings.get("penalty"),
            validation=validation.cases if validation else None,
        )
        settled = {**settings, "lookback": linear.lookback, "penalty": linear.penalty}
        return LinearPredictor(settings=settled, target=target, features=features, linear=linear)
