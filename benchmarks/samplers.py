"""Every sampler against TPE and random: the regret of the best point seen, by number of trials."""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import itertools
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import optuna
import pandas as pd

from benchmarks.problems import load, problems
from windtune.sampler import SAMPLER_NAMES, create_sampler


def search(job: tuple[str, Any, int, str, int, int]) -> list[dict[str, Any]]:
    """One study. With several trials in flight, a random one of them is the next to finish."""
    suite, name, seed, sampler, in_flight, budget = job
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem, rng = load(suite, name, seed), np.random.default_rng(seed)
    stream = 1000 * seed + problems()[suite].index(name)
    study = optuna.create_study(sampler=create_sampler(sampler, n_trials=budget, seed=stream))
    running: list[tuple[optuna.Trial, float]] = []
    rows = []
    for done in range(1, budget + 1):
        while len(running) < min(in_flight, budget - done + 1):
            trial = study.ask()
            running.append((trial, problem.objective(trial)))
        study.tell(*running.pop(rng.integers(len(running))))
        if done in (25, 50, 100):
            regret = np.log(problem.regret(study.best_params))
            rows.append({"suite": suite, "sampler": sampler, "trials": done, "log": regret})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    every = [name for name in SAMPLER_NAMES if name not in ("grid", "auto")]
    parser.add_argument("--samplers", nargs="+", default=every)
    parser.add_argument("--suites", nargs="+", default=list(problems()))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--in-flight", type=int, default=1)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    jobs = [
        (suite, name, seed, sampler, args.in_flight, args.trials)
        for suite in args.suites
        for name, seed, sampler in itertools.product(problems()[suite], seeds, args.samplers)
    ]
    with ProcessPoolExecutor(args.processes) as pool:
        rows = pd.DataFrame(itertools.chain.from_iterable(pool.map(search, jobs, chunksize=8)))
    table = rows.pivot_table("log", ["sampler", "trials"], "suite", sort=False)
    table["all"] = table.mean(axis=1)
    print(np.exp(table).loc[args.samplers].to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
