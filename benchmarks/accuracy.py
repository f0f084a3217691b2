"""A default run on each public task, against its controls, its baselines and another release.

Unpack the other release first, with ``git archive COMMIT | tar -x -C FOLDER``. It runs first, and
this checkout then gets its time as the time limit.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks.common import arguments
from benchmarks.tasks import tasks


def _run(release: Path, folder: Path, table: dict[str, Any], *flags: str) -> tuple[float, Any]:
    """The seconds of a whole ``windtune run`` in a new ``folder``, and its result."""
    folder.mkdir(parents=True)
    (folder / "task.toml").write_text(tomli_w.dumps({"data": table}))
    start, environment = time.perf_counter(), {**os.environ, "PYTHONPATH": str(release)}
    command = [sys.executable, "-m", "windtune", "run", "task.toml", "--json", *flags]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, json.loads(done.stdout)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", nargs="*", help="some of the tasks, in this order")
    parser.add_argument("--against", type=Path, help="the folder of another release")
    args = parser.parse_args()
    every, gains = tasks(args.data.absolute()), dict[str, list[float]]()
    for name in args.tasks or every:
        rivals, flags = {}, []
        if args.against:
            seconds, other = _run(args.against.absolute(), args.out / name / "other", every[name])
            rivals["other release"] = other["test"]["forecaster"]["rmse"]
            flags = ["--time-limit", f"{seconds:.0f}"]
        seconds, result = _run(
            Path(__file__).parents[1], args.out / name / "this", every[name], *flags
        )
        rmse = {m: scores["rmse"] for m, scores in (result["test"] | result["controls"]).items()}
        rivals["trees or ridge"] = min(
            rmse.get(m, rmse["ridge"]) for m in ("ridge", "gradient_boosting")
        )
        rivals |= {
            model: rmse[model] for model in ("no_search", "without_networks") if model in rmse
        }
        cells = [f"{name}: RMSE {rmse['forecaster']:.4g}", " ".join([f"{seconds:.0f} s", *flags])]
        for rival, error in rivals.items():
            gains.setdefault(rival, []).append(1 - rmse["forecaster"] / error)
            cells.append(f"{gains[rival][-1]:.1%} below {rival}")
        print(
            *cells, f"coverage {result['test']['forecaster']['coverage']:.1%}", sep=", ", flush=True
        )
    for rival, values in gains.items():
        mean, least = statistics.mean(values), min(values)
        print(f"Against {rival}: a mean gain of {mean:.1%}, and at least {least:.1%}")


if __name__ == "__main__":
    main()
