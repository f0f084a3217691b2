"""How many trials a warm start from a related problem needs to match a cold search of 40."""

import argparse
from typing import Any

import numpy as np
import optuna

from benchmarks.problems import DEVELOPMENT, HELD_OUT, load
from windtune.sampler import create_sampler
from windtune.service.experiments.warm_start import BORROWED

TRIALS = 40
RELATED = ("HPOLib", "HPOBench", "NASBench201", "network")
"""The suites whose problems share one space, as a fleet's sites do."""


def search(
    suite: str, name: Any, seed: int, borrowed: list[dict[str, Any]], enough: float = 0.0
) -> tuple[list[float], list[dict[str, Any]]]:
    """The regret after each trial until it is ``enough``, and the best few settings."""
    problem, regret = load(suite, name, seed), [np.inf]
    sampler = create_sampler("auto", n_trials=TRIALS, seed=seed, warm_start=borrowed)
    study = optuna.create_study(sampler=sampler)
    while len(study.trials) < TRIALS and regret[-1] > enough:
        study.optimize(problem.objective, 1)
        regret.append(problem.regret(study.best_params))
    ranked = sorted(study.trials, key=lambda trial: trial.values)
    return regret[1:], [trial.params for trial in ranked[:BORROWED]]


def trials_needed(suite: str, runs: int) -> list[float]:
    """Each run borrows from the one before, which had another problem. Infinite if it fails."""
    problems = (DEVELOPMENT | HELD_OUT)[suite]
    names = [problems[run % len(problems)] for run in range(runs + 1)]
    cold = [search(suite, name, seed, []) for seed, name in enumerate(names)]
    needed = []
    for seed in range(1, runs + 1):
        goal = cold[seed][0][-1]
        regret, _ = search(suite, names[seed], seed, cold[seed - 1][1], enough=goal)
        needed.append(len(regret) if regret[-1] <= goal else np.inf)
    return needed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", default=RELATED[2:], choices=RELATED)
    parser.add_argument("--runs", type=int, default=15)
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    for suite in args.suites:
        needed = trials_needed(suite, args.runs)
        print(f"{suite}: a median of {np.median(needed):g} trials, from {sorted(needed)}")


if __name__ == "__main__":
    main()
