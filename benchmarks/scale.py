"""How time and memory grow: reading, the lookback, the samplers' own time, and starting up."""

import argparse
import functools
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.epoch import median_seconds  # isort: skip (it keeps BLAS to one thread)

import numpy as np
import optuna
import pandas as pd

import windtune
from windtune.data.config import DataConfig
from windtune.data.fitting import prepare
from windtune.objectives.functions import FUNCTIONS
from windtune.sampler import SAMPLER_NAMES, create_sampler


def _series(folder: str, rows: int) -> DataConfig:
    file = Path(folder, f"{rows}.csv")
    if not file.exists():
        values = np.random.default_rng(0).normal(8, 2, (rows, 10)).round(3)
        values[::1000] = np.nan
        time = pd.date_range("2005", periods=rows, freq="10min", name="time")
        pd.DataFrame(values, time, ["power", *"abcdefghi"]).to_csv(file)
    return DataConfig.parse({"path": file, "target": "power"})


def reading(folder: str) -> None:
    configs = [_series(folder, rows) for rows in (100_000, 1_000_000)]
    jobs = [functools.partial(prepare, config) for config in configs]
    jobs.append(lambda: pd.read_csv(Path(folder, "1000000.csv"), parse_dates=["time"]))
    rounds = [[timeit.timeit(job, number=1) for job in jobs] for _ in range(9)]
    small, large, pandas = np.median(rounds, axis=0)
    print(
        f"A million rows: {large:.2f} s, {large / pandas:.1f} times pandas, "
        f"{large / small:.1f} times 100,000"
    )


def _peak_megabytes(content: bytes, lookback: int) -> float:
    """Of a worker that loads the prepared data and trains on 4,000 of its windows."""
    from windtune.data.dataset import Dataset
    from windtune.objectives.task import ForecastTask
    from windtune.objectives.training import Fold, Training

    data = Dataset.from_bytes(content)
    task = ForecastTask.parse({"space": {"lookback": lookback, "batch_size": 32}})
    fold = Fold(data, task, data.train[::150], data.validation[::50])
    list(Training(fold, task.search_space.settings(task.first_trial()), seed=0, epochs=1))
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def lookback(folder: str) -> None:
    content = prepare(_series(folder, 1_000_000)).to_bytes()
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as apart:
        short, long = apart.map(_peak_megabytes, [content] * 2, (24, 500))
    print(
        f"Peak memory: {short:.0f} MB at lookback 24, {long:.0f} MB at 500: "
        f"{long / short:.2f} times"
    )


def samplers(folder: str) -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    past = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    past.optimize(FUNCTIONS["sphere"], 10_000)
    trials = past.get_trials(deepcopy=False)
    for size in (100, 1000, 10_000):
        times = {}
        for name in (name for name in SAMPLER_NAMES if name not in ("auto", "grid", "random")):
            own = (
                optuna.samplers.TPESampler(seed=0)
                if name == "tpe"
                else create_sampler(name, n_trials=size, seed=0)
            )
            study, ends = optuna.create_study(sampler=own), []
            study.add_trials(trials[:size])
            study.optimize(
                FUNCTIONS["sphere"],
                16,
                callbacks=[lambda *_, e=ends: e.append(time.perf_counter())],
            )
            times[name] = statistics.median(np.diff(ends))
        ratios = ", ".join(
            f"{name} {seconds / times['tpe']:.2f}" for name, seconds in times.items()
        )
        print(
            f"At {size:,} trials TPE takes {1000 * times['tpe']:.1f} ms; "
            f"as a multiple of that: {ratios}"
        )


def start(folder: str) -> None:
    storage = f"sqlite:///{folder}/windtune.db"
    windtune.run(objective="sphere", storage=storage, out=folder)
    for words in (["--help"], ["status", "--storage", storage]):
        command = functools.partial(
            subprocess.run,
            [sys.executable, "-m", "windtune", *words],
            capture_output=True,
            check=True,
        )
        print(f"windtune {words[0]}: {median_seconds(command, 5):.2f} s")


def main() -> None:
    parts = {part.__name__: part for part in (reading, lookback, samplers, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().only:
            parts[name](folder)


if __name__ == "__main__":
    main()
