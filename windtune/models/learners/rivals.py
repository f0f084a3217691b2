"""Other people's forecasts as a member of the blend, so that it cannot be much worse than they."""

import numpy as np

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.models.learner import Goal, Hyperparameters, Learner, Predictor, Validation
from windtune.models.plain import Floats, Numbers
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale

_MAX_CASES = 20_000


def usable_rivals(plan: PanelPlan) -> list[str]:
    """The rivals that are known ahead, and so may be a part of a forecast."""
    return [c.name for c in plan.columns if c.name in plan.rivals and c.role == "ahead"]


def _of_whole_plants(panel: Panel, cases: Cases) -> Floats:
    """(cases, leads, rivals). They are published for the plant's size at the time."""
    values = panel.published(cases, usable_rivals(panel.plan))
    return (
        values
        if panel.size is None
        else values / panel.size[cases.series[:, None], cases.rows, None]
    )


class RivalsMean(Predictor):
    """``weights`` has one for each of `usable_rivals`."""

    weights: Numbers

    def forecast(self, panel: Panel, cases: Cases) -> Forecast:
        values = _of_whole_plants(panel, cases)
        values = np.where(np.isnan(values), self.target.mean[cases.series, None, None], values)
        return Forecast(values @ self.weights)


class Rivals(Learner):
    """The weighted mean of the known-ahead rivals that had the least squared error."""

    predictor = RivalsMean

    def learn(
        self,
        panel: Panel,
        cases: Cases,
        settings: Hyperparameters,
        goal: Goal,
        validation: Validation | None,
    ) -> RivalsMean:
        from scipy.optimize import nnls  # which a machine that only forecasts may lack

        if not usable_rivals(panel.plan):
            raise InputError("No column is in both data.rivals and data.known_ahead.")
        sample = cases.thinned(_MAX_CASES)
        errors = (_of_whole_plants(panel, sample) - panel.truth(sample)[..., None])[sample.mask]
        errors = errors / (np.linalg.norm(errors) or 1.0)
        # The last row asks for a sum of 1. Scaling to exactly that keeps the optimum.
        system = np.vstack([errors, np.ones(errors.shape[1])])
        weights = nnls(system, np.append(np.zeros(len(errors)), 1.0))[0]
        target = TargetScale.fit(panel, cases)
        return RivalsMean(settings={}, target=target, weights=weights / weights.sum())
