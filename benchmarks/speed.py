"""The same trials in the usual script and in windtune, as whole processes, one after the other.

windtune's time includes tuning trees, its final fit and its report, which the script does not have.
The time at which its last trial ended is shown too.
"""

import argparse
import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import optuna
import tomli_w

import windtune

_PATH = filter(None, [str(Path(__file__).parent.parent), os.environ.get("PYTHONPATH")])
_ENVIRONMENT = {**os.environ, "PYTHONPATH": os.pathsep.join(_PATH)}
DATA = {
    "path": str(windtune.bundled_turbine()),
    "target": "power",
    "partial_cases": False,
}


def run_module(folder: str, *words: Any) -> tuple[float, str]:
    """The process's seconds and its output."""
    start, command = time.perf_counter(), [sys.executable, "-m", *map(str, words)]
    done = subprocess.run(
        command, cwd=folder, env=_ENVIRONMENT, capture_output=True, text=True, check=True
    )
    return time.perf_counter() - start, done.stdout


def run_windtune(
    folder: str, trials: list[dict[str, Any]], epochs: int, network: dict[str, Any]
) -> tuple[float, float, float]:
    """The seconds from submitting to the report and to the last trial, and the busy share."""
    # The timed command imports this too, and a user would not submit from a second process.
    importlib.import_module("windtune.service.experiments.saving")
    storage, start = f"sqlite:///{folder}/windtune.db", time.time()
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    search = {"samplers": "random", "trials": len(trials), "pruner": "none", "warm_start": False}
    tables = {
        "name": "same",
        "data": DATA,
        **network,
        "training": {"epochs": epochs, "patience": 0},
        "search": search,
    }
    (file := Path(folder, "same.toml")).write_text(tomli_w.dumps(tables))
    windtune.submit(file, storage=storage)
    study = optuna.load_study(study_name="same/random/0", storage=storage)
    for params in trials:
        study.enqueue_trial(params)
    run_module(folder, "windtune", "run", file, "--model", network["model"]["name"])
    seconds, after = time.time() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    assert [trial.params for trial in study.trials] == trials
    busy = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    ends = [trial.datetime_complete.timestamp() for trial in study.trials]
    return seconds, max(ends) - start, busy / seconds / len(os.sched_getaffinity(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--runs", type=int, default=3)
    args, ratios = parser.parse_args(), []
    for seed in range(args.runs):
        with tempfile.TemporaryDirectory() as folder:
            words = json.dumps(DATA), args.trials, args.epochs, seed
            theirs, output = run_module(folder, "benchmarks.usual_script", *words)
            trials = list(map(json.loads, output.splitlines()))
            network = {"model": {"name": "lstm", "path": "none"}}
            ours, searching, busy = run_windtune(folder, trials, args.epochs, network)
        ratios.append(theirs / ours)
        print(
            f"seed {seed}: {theirs:.0f} s against {ours:.1f} s, with the last trial at "
            f"{searching:.1f} s and the cores {busy:.0%} busy",
            flush=True,
        )
    print(f"The same trials: {statistics.median(ratios):.1f} times faster")


if __name__ == "__main__":
    main()
