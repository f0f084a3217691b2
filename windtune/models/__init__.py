"""Learners and their predictors. They know panels and cases, and neither Optuna nor any file."""
