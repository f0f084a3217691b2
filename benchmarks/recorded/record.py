"""Trains random settings of the default space, each under a seed of its own, and keeps a table.

The first few are trained under several seeds, to measure the noise. A run adds to its table.
"""

import argparse
import json
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pathlib import Path

import optuna
import pandas as pd

from benchmarks.recorded.table import TABLES
from benchmarks.recorded.tasks import SHIPPED, LiveTask

_REPEATED, _SEEDS = 20, 3  # enough to know the noise within about a fifth
_SAVED_EVERY = 50


def record(task: LiveTask, file: Path, settings: int) -> None:
    rows = pd.read_csv(file).to_dict("records") if file.exists() else []
    file.with_suffix(".json").write_text(json.dumps(task.space.entries) + "\n")
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    task.train(task.space.first_trial(), 0)  # so that no row pays for imports and tracing
    done = {row["setting"] for row in rows}
    for number in range(settings):
        task.space.suggest(trial := study.ask())
        if number in done:
            continue
        for seed in range(_SEEDS * number, _SEEDS * number + (_SEEDS if number < _REPEATED else 1)):
            result = task.train(trial.params, seed)
            rows.append({"setting": number, "seed": seed, **trial.params, **result})
        if (number + 1) % _SAVED_EVERY == 0 or number + 1 == settings:
            pd.DataFrame(rows).to_csv(file, index=False, float_format="%.6g")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=SHIPPED, help="or zone1 to zone10")
    parser.add_argument("--settings", type=int, default=1000)
    parser.add_argument("--data", type=Path, default=Path(), help="holds gefcom2014/, for a zone")
    parser.add_argument("--tables", type=Path, default=TABLES)
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    args.tables.mkdir(parents=True, exist_ok=True)
    for name in args.tasks:
        record(LiveTask(name, args.data), args.tables / f"{name}.csv", args.settings)


if __name__ == "__main__":
    main()
