"""What the benchmarks that drive the whole product share."""

import argparse
from pathlib import Path
from typing import Any


def arguments(description: str | None, *, data: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, help="the data folder; see docs/benchmarks.md")
    parser.add_argument("--out", type=Path, default=Path("results"), help="a run resumes from here")
    return parser


def places(out: Path, name: str) -> dict[str, Any]:
    """The arguments of ``windtune.run`` that keep an experiment under ``out``."""
    out.mkdir(parents=True, exist_ok=True)
    return {"name": name, "storage": f"sqlite:///{out}/benchmarks.db", "out": out / name}
