"""windtune against the usual script, as whole processes, one after the other.

Each run has the usual script search, and then times windtune twice from the start of its process:
through the script's first 30 trials with the same settings and epochs, and with its own defaults
until a trial matches the script's best validation error.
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

import windtune
from benchmarks.replay import PLAN

_ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(__file__).parent.parent)}


def _python(folder: str, *words: Any) -> tuple[float, str]:
    start = time.time()
    command = [sys.executable, "-m", *map(str, words)]
    done = subprocess.run(
        command, cwd=folder, env=_ENVIRONMENT, capture_output=True, text=True, check=True
    )
    return start, done.stdout


def _windtune(folder: str, name: str, *words: Any) -> Any:
    """The run's complete trials, with the seconds after its start at which each ended."""
    start, _ = _python(folder, "windtune", "run", "--name", name, *words)
    trials = windtune.query("trials", name, storage=f"sqlite:///{folder}/windtune.db")
    return trials.assign(at=[moment.timestamp() - start for moment in trials["finished"]]).query(
        "state == 'complete'"
    )


def one_run(data: dict[str, Any], trials: int, seed: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        start, output = _python(folder, "benchmarks.usual_script", json.dumps(data), trials, seed)
        usual = [json.loads(line) for line in output.splitlines()]
        first, best = usual[:30], min(trial["value"] for trial in usual)
        Path(folder, PLAN).write_text(json.dumps({"data": data, "trials": first}))
        replay = "--objective", "benchmarks.replay:objective", "--set", "search.pruner=none"
        same = _windtune(folder, "same", *replay, "--sampler", "random", "--trials", len(first))
        source = data["path"], "--target", data["target"], "--horizon", data["horizon"]
        ours = _windtune(folder, "defaults", *source, "--seed", seed, "--target-value", best)
    reached = ours.loc[ours["value"] <= best, "at"].min()
    spent = [first[-1]["at"] - start, usual[-1]["at"] - start]
    found_at = min(trial["at"] for trial in usual if trial["value"] == best) - start
    print(
        f"seed {seed}: {len(first)} trials take {spent[0]:.0f} s against {same['at'].max():.1f} s; "
        f"RMSE {best:.5g} takes {spent[1]:.0f} s (first seen at {found_at:.0f} s) against "
        f"{reached:.1f} s "
        f"(our best {ours['value'].min():.5g})",
        flush=True,
    )
    return spent[0] / same["at"].max(), spent[1] / reached if reached > 0 else 0.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=windtune.bundled_turbine())
    parser.add_argument("--target", default="power")
    parser.add_argument("--horizon", type=int, default=6)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    data = {"path": str(args.data.absolute()), "target": args.target, "horizon": args.horizon}
    same, sooner = zip(
        *(one_run(data, args.trials, seed) for seed in range(args.runs)), strict=True
    )
    print(f"The same trials: {statistics.median(same):.1f} times faster")
    print(f"The same error: {statistics.median(sooner):.1f} times sooner (0 if it was not reached)")


if __name__ == "__main__":
    main()
