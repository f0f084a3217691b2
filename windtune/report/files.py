"""The names of the files that the commands write. Nothing heavy is imported."""

_TABLES = ("ranks", "pairs", "values", "test_values", "means")
_FIGURES = (
    "critical_difference",
    "regret_by_trials",
    "regret_by_seconds",
    "convergence_by_trials",
    "convergence_by_seconds",
)

RESULT_FILES = (
    "report.html",
    "report.json",
    "report.toml",
    "trials.csv",
    "forecasts.parquet",
    "forecaster",
    "models.parquet",
    "models.csv",
    "models.tex",
    "code",
    "repeat.sh",
    "repeats.csv",
    *(f"{table}.{extension}" for table in _TABLES for extension in ("csv", "tex")),
    *(f"{figure}.{extension}" for figure in _FIGURES for extension in ("svg", "pdf")),
)
"""All that a report may write, so that a search can check its folder before it starts."""
