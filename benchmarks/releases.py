"""This checkout against another release, side by side: the demo, some tasks, and one forecast.

Unpack the other release first, with ``git archive COMMIT | tar -x -C FOLDER``.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import tomli_w

import windtune
from benchmarks.tasks import tasks

_FORECASTS = 5


def _command(release: Path, folder: Path, *words: Any) -> tuple[float, float, str]:
    """The seconds of a whole process, its own peak megabytes, and its output."""
    start, environment = time.perf_counter(), {**os.environ, "PYTHONPATH": str(release)}
    with tempfile.TemporaryFile("w+") as output:
        line = [sys.executable, "-m", "windtune", *map(str, words)]
        process = subprocess.Popen(
            line, cwd=folder, env=environment, stdout=output, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0, line
        output.seek(0)
        return time.perf_counter() - start, usage.ru_maxrss / 1024, output.read()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other release")
    parser.add_argument("--data", type=Path, default=Path(), help="as in benchmarks.accuracy")
    parser.add_argument("--tasks", nargs="*", default=[])
    args = parser.parse_args()
    for name, release in (("other", args.other.absolute()), ("this", Path(__file__).parents[1])):
        with tempfile.TemporaryDirectory() as text:
            folder, runs = Path(text), {"demo": ["demo"]}
            for task in args.tasks:
                tables = {"data": tasks(args.data.absolute())[task]}
                (folder / f"{task}.toml").write_text(tomli_w.dumps(tables))
                runs[task] = ["run", f"{task}.toml"]
            for task, words in runs.items():
                seconds, _, output = _command(release, folder, *words, "--json")
                rmse = json.loads(output)["test"]["forecaster"]["rmse"]
                print(f"{name}, {task}: {seconds:.0f} s, test RMSE {rmse:.4g}", flush=True)
            words = ["predict", "results/demo", windtune.bundled_turbine()]
            times, peaks, _ = zip(
                *(_command(release, folder, *words) for _ in range(_FORECASTS)), strict=True
            )
            print(
                f"{name}, predict: {statistics.median(times):.2f} s, {max(peaks):.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
