"""What a trial needs: spaces, metrics, and the forecasting objective for ``study.optimize``."""

from windtune.models.learners.network import Diverged
from windtune.objectives.objective import ForecastObjective

__all__ = ["Diverged", "ForecastObjective"]
