"""Hyperparameter search for wind forecasting."""

__version__ = "1.0.0"
