"""From a file to a clean series, its splits and its windows. No TensorFlow and no Optuna."""

from pathlib import Path

from windtune.data.inspection import inspect

__all__ = ["bundled_turbine", "inspect"]


def bundled_turbine() -> Path:
    """Get the path of the example data that ships with windtune.

    Returns:
        A CSV file with two years of hourly means from ENGIE's turbine R80736 at La Haute Borne.
        The README beside the file has its credit and its licence.

    >>> inspect(bundled_turbine())["rows"]
    17454
    """
    return Path(__file__).parent / "bundled" / "la_haute_borne.csv"
