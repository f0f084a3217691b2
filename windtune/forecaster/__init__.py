"""What a user leaves with: the blend of the best models, its intervals, its test and its folder.

Nothing here knows the database, and forecasting imports neither TensorFlow nor Optuna.
"""
