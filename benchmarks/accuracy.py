"""A default run on each public task, against its controls, its baselines and another release.

Unpack the other release first, with ``git archive COMMIT | tar -x -C FOLDER``. It runs first, and
this checkout then gets its time as the time limit. Judge a design with `--before-test`.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from benchmarks.common import arguments
from benchmarks.tasks import before_test, tasks


def _run(release: Path, folder: Path, table: dict[str, Any], *flags: str) -> tuple[float, Any]:
    """The seconds of a whole ``windtune run`` in ``folder``, and its result."""
    if (saved := folder / "result.json").exists():  # so that an interrupted benchmark can go on
        return tuple(json.loads(saved.read_text()))
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "task.toml").write_text(tomli_w.dumps({"data": table}))
    start, environment = time.perf_counter(), {**os.environ, "PYTHONPATH": str(release)}
    command = [sys.executable, "-m", "windtune", "run", "task.toml", "--json", *flags]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    measured = time.perf_counter() - start, json.loads(done.stdout)
    saved.write_text(json.dumps(measured))
    return measured


def _row(name: str, table: dict[str, Any], args: argparse.Namespace) -> dict[str, Any]:
    """One task's figures. A column that begins with "against" is the forecaster's change in %."""
    row: dict[str, Any] = {"task": name, "weather": "known_ahead" in table or "weather" in table}
    rivals, flags = {}, []
    if args.time_limit:
        row["limit"] = args.time_limit
        flags = ["--time-limit", str(args.time_limit)]
    if args.against:
        seconds, other = _run(args.against.absolute(), args.out / name / "other", table)
        rivals["other release"], row["limit"] = other["test"]["forecaster"]["rmse"], round(seconds)
        flags = ["--time-limit", str(row["limit"])]
    seconds, result = _run(Path(__file__).parents[1], args.out / name / "this", table, *flags)
    rmse = {m: scores["rmse"] for m, scores in (result["test"] | result["controls"]).items()}
    rivals |= {model: rmse[model] for model in ("no_search", "without_networks") if model in rmse}
    rivals["trees or ridge"] = min(rmse.get("gradient_boosting", rmse["ridge"]), rmse["ridge"])
    row |= {"seconds": round(seconds), "trials": result["done"], "rmse": rmse["forecaster"]}
    row["coverage"] = 100 * result["test"]["forecaster"]["coverage"]
    return row | {f"against {n}": 100 * (row["rmse"] / error - 1) for n, error in rivals.items()}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", nargs="*", help="some of the tasks, in this order")
    parser.add_argument("--against", type=Path, help="the folder of another release")
    parser.add_argument("--time-limit", type=int, help="the seconds for each task")
    parser.add_argument("--before-test", action="store_true", help="leave the test periods out")
    args = parser.parse_args()
    every, rows = tasks(args.data.absolute()), []
    for name in args.tasks or every:
        rows.append(_row(name, before_test(every[name]) if args.before_test else every[name], args))
        pd.DataFrame(rows).to_csv(args.out / "accuracy.csv", index=False, float_format="%.5g")
        print(rows[-1], flush=True)
    table = pd.DataFrame(rows).set_index("task")
    changes = table.filter(like="against")
    print(table.to_string(), changes.groupby(table["weather"]).mean().to_string(), sep="\n\n")
    print(changes.agg(["mean", "max"]).to_string())


if __name__ == "__main__":
    main()
