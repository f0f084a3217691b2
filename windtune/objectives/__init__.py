"""The forecasting objective for ``study.optimize``, and the forecaster that a search ends in."""

from windtune.objectives.forecast import Diverged, ForecastObjective
from windtune.objectives.forecaster import Forecaster

__all__ = ["Diverged", "ForecastObjective", "Forecaster"]
