"""Results folders from before they had a list of their files."""

import json
from pathlib import Path

_OF_A_REPORT = ["report.html", "report.json", "report.toml", "trials.csv"]
_OF_A_FORECASTER = ["forecasts.parquet", "forecaster"]


def written_files(folder: Path) -> dict[str, str]:
    """The files that windtune wrote there, each with its owner's name, as far as it can be told."""
    found: dict[str, str] = {}
    report = _summary(folder / "report.json")
    if "name" in report and "studies" in report:
        names = _OF_A_REPORT + _OF_A_FORECASTER if "test" in report else _OF_A_REPORT
        found |= dict.fromkeys(names, str(report["name"]))
    if "ranks" in _summary(folder / "compare.json"):
        names = ["compare.html", "compare.json", "repeats.csv"]
        # Each table came as CSV and LaTeX, and each figure as SVG and PDF.
        for first, second in ((".tex", ".csv"), (".svg", ".pdf")):
            for file in folder.glob(f"*{first}"):
                if file.with_suffix(second).exists():
                    names += [file.name, file.with_suffix(second).name]
        found |= dict.fromkeys(names, "comparison")
    return found


def _summary(file: Path) -> dict[str, object]:
    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
