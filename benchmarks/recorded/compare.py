"""Which sampler wins on the recorded tasks, by the test error of the settings that it picks?

All errors are in percent above that of the best recorded settings, and are means over the tasks.
"""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import functools
import itertools
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import pandas as pd

from benchmarks.recorded.table import CURVE, TABLES, Table
from benchmarks.recorded.tasks import SHIPPED, LiveTask
from windtune.models.learner import Hyperparameters
from windtune.report.statistics import paired_difference
from windtune.sampler import create_sampler
from windtune.service.experiments.pruners import create_pruner
from windtune.service.experiments.warm_start import BORROWED

SAMPLERS = ["auto", "sa", "pso", "mpso", "fwa", "sfs-pso", "ga", "tpe", "random"]
TRIALS = 40
_MEAN_TRAININGS = 15  # the budget of time, which nearly every study of 40 pruned trials outlasts
_FRESH_SEED = 10**6  # no recorded training had one this high

table_of = functools.cache(Table)


def search(
    table: Table, sampler: str, seed: int, borrowed: Sequence[Hyperparameters] = ()
) -> list[optuna.trial.FrozenTrial]:
    """One study from no usual settings, with the product's pruner."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        sampler=create_sampler(sampler, n_trials=TRIALS, seed=seed, warm_start=borrowed),
        pruner=create_pruner("median"),
    )
    study.optimize(functools.partial(table.objective, seed=seed), TRIALS)
    return study.get_trials(deepcopy=False)


def ranked(trials: Sequence[optuna.trial.FrozenTrial]) -> list[Hyperparameters]:
    """The settings of the complete trials, the best first."""
    complete = [trial for trial in trials if trial.state == optuna.trial.TrialState.COMPLETE]
    return [trial.params for trial in sorted(complete, key=lambda trial: trial.values)]


@functools.cache
def _least(table: Table, column: str) -> float:
    return min(table.expected(column, row) for row in table.rows.to_dict("records"))


def excess(table: Table, column: str, value: float) -> float:
    return 100 * (value / _least(table, column) - 1)


def outcome(folder: Path, task: str, sampler: str, repeat: int) -> dict[str, Any]:
    table = table_of(task, folder)
    trials = search(table, sampler, repeat)
    spent = np.cumsum([trial.user_attrs["seconds"] for trial in trials])
    in_time = np.searchsorted(spent, _MEAN_TRAININGS * table.rows["seconds"].mean())
    pick, early = ranked(trials)[0], ranked(trials[:in_time])[0]
    return {"task": task, "sampler": sampler, "repeat": repeat, "params": pick} | {
        "validation": excess(table, CURVE[-1], table.expected(CURVE[-1], pick)),
        "test": excess(table, "test", table.expected("test", pick)),
        "test at equal time": excess(table, "test", table.expected("test", early)),
        "seconds": spent[-1],
    }


def print_table(outcomes: pd.DataFrame, columns: list[str], rivals: list[str]) -> None:
    """Means, and differences paired by repeat. A column's intervals hold together at 95%."""
    for column in columns:
        scores = outcomes.pivot_table(column, "repeat", "sampler")
        print(f"\n{column}, {len(scores)} repeats", *(f"less {r}" for r in rivals), sep=" | ")
        for sampler, mean in scores.mean().sort_values().items():
            found = [
                paired_difference(scores[sampler], scores[r], scores.shape[1] - 1) for r in rivals
            ]
            cells = (f"{d.estimate:+.2f} ({d.low:+.2f} to {d.high:+.2f})" for d in found)
            print(sampler, f"{mean:.2f}", *cells, sep=" | ", flush=True)


def trained_live(folder: Path, data: Path, task: str, picks: pd.DataFrame) -> pd.DataFrame:
    """The picks, with the errors of real trainings under fresh seeds."""
    live, table = LiveTask(task, data), table_of(task, folder)
    results = [live.train(p.params, _FRESH_SEED + p.repeat) for p in picks.itertuples()]
    return picks.assign(
        live_validation=[excess(table, CURVE[-1], result[CURVE[-1]]) for result in results],
        live_test=[excess(table, "test", result["test"]) for result in results],
    )


def trials_to_match(folder: Path, source: str, task: str, seed: int) -> float:
    """After how many trials a start from ``source`` has the cold search's best value."""
    table = table_of(task, folder)
    borrowed = ranked(search(table_of(source, folder), "auto", seed))[:BORROWED]
    cold, warm = (
        np.array([t.value if t.state == optuna.trial.TrialState.COMPLETE else np.inf for t in each])
        for each in (search(table, "auto", seed), search(table, "auto", seed, borrowed))
    )
    return float(min(np.flatnonzero(warm <= cold.min()) + 1, default=np.inf))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=SHIPPED)
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS, help="with tpe and random")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--live", type=int, default=0, help="really train so many repeats' picks")
    parser.add_argument("--warm", type=int, default=0, help="repeats for each pair of tasks")
    parser.add_argument("--data", type=Path, default=Path(), help="holds gefcom2014/, for a zone")
    parser.add_argument("--tables", type=Path, default=TABLES)
    args, rivals = parser.parse_args(), ["tpe", "random"]
    for task in args.tasks:
        table = table_of(task, args.tables)
        fits = ", ".join(f"{c} {table.fidelity(c):.2f}" for c in (CURVE[-1], "test", "seconds"))
        print(f"{task}: seed noise {table.noise:.2%}; rank correlations out of sample: {fits}")
    with ProcessPoolExecutor() as pool:
        runs = itertools.product([args.tables], args.tasks, args.samplers, range(args.repeats))
        outcomes = pd.DataFrame(pool.map(outcome, *zip(*runs, strict=True), chunksize=10))
        print(outcomes.pivot_table(["test", "seconds"], "sampler", "task").round(2))
        print_table(outcomes, ["validation", "test", "test at equal time"], rivals)
        if args.warm:
            pairs = itertools.permutations(args.tasks, 2)
            starts = [(args.tables, *pair, seed) for pair in pairs for seed in range(args.warm)]
            needed = list(pool.map(trials_to_match, *zip(*starts, strict=True)))
            print(f"\nA warm start needs a median of {np.median(needed):g} trials; ", end="")
            print(f"in {np.isinf(needed).sum()} of {len(needed)} runs, {TRIALS} were too few")
        if args.live:
            picks = outcomes.query(f"repeat < {args.live} and sampler in {['auto', *rivals]}")
            train = functools.partial(trained_live, args.tables, args.data)
            live = pd.concat(pool.map(train, *zip(*picks.groupby("task"), strict=True)))
            print_table(live, ["validation", "live_validation", "test", "live_test"], rivals)


if __name__ == "__main__":
    main()
