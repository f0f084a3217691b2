"""From a file to a clean series, its splits and its windows. No TensorFlow and no Optuna."""

from pathlib import Path

from windtune.data.inspection import inspect

__all__ = ["bundled_turbine", "inspect"]


def bundled_turbine() -> Path:
    """Two years of hourly means from ENGIE's turbine R80736 at La Haute Borne."""
    return Path(__file__).parent / "bundled" / "la_haute_borne.csv"
