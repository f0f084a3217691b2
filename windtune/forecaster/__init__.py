"""What a user leaves with: the blend of the best models, its intervals, its test and its folder.

Nothing here knows the database, and forecasting imports neither TensorFlow nor Optuna.
"""

from windtune.forecaster.fitting.updating import update
from windtune.forecaster.scoring import score
from windtune.forecaster.serving.forecaster import Forecaster, predict

__all__ = ["Forecaster", "predict", "score", "update"]
