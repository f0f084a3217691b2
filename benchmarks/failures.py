"""How the samplers cope with trials that fail at random, with regions that fail, and with noise.

Each figure is over `--runs` studies. A regret is that of the study's best trial, without noise.
"""

import argparse
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

from typing import NamedTuple

import numpy as np
import optuna

from windtune.sampler import create_sampler


class Case(NamedTuple):
    """The squared distance from a point of ones, with every parameter from -10 to 10."""

    parameters: int
    trials: int
    stray: float = 0.0
    """The chance that a trial fails, whatever its settings."""
    fails_above: float = np.inf
    """A trial fails if its first parameter is above this."""
    noise: float = 0.0


CASES = {
    "parabola": Case(1, 30),
    "parabola, a fifth fail": Case(1, 30, stray=0.2),
    "bowl": Case(4, 40),
    "bowl, a fifth fail": Case(4, 40, stray=0.2),
    "bowl, noise of 3": Case(4, 40, noise=3),
    "bowl, fails beside the optimum": Case(4, 40, fails_above=2),
    "bowl, fails around the optimum": Case(4, 40, fails_above=-2),
}


def search(sampler: str, case: Case, seed: int) -> tuple[float, float]:
    """One study's regret, and the share of its second half that failed."""
    rng = np.random.default_rng([7, seed])
    study = optuna.create_study(sampler=create_sampler(sampler, n_trials=case.trials, seed=seed))
    seen, failed = [(np.inf, np.inf)], []
    for _ in range(case.trials):
        trial = study.ask()
        x = np.array([trial.suggest_float(f"x{i}", -10, 10) for i in range(case.parameters)])
        failed.append(rng.random() < case.stray or x[0] > case.fails_above)
        regret = np.sum((x - 1) ** 2) - max(1 - case.fails_above, 0) ** 2
        if failed[-1]:
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        else:
            seen.append((regret + case.noise * rng.normal(), regret))
            study.tell(trial, seen[-1][0])
    return min(seen)[1], float(np.mean(failed[case.trials // 2 :]))


def main() -> None:
    samplers = ["auto", "tpe", "sa", "mpso", "fwa", "sfs-pso", "ga", "random"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samplers", nargs="+", default=samplers)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument(
        "--first-seed", type=int, default=2000, help="constants were set on 0 to 99"
    )
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    seeds = range(args.first_seed, args.first_seed + args.runs)
    print(
        "case", "sampler", "median regret", "90th percentile", "worst", "late failures", sep=" | "
    )
    for name, case in CASES.items():
        for sampler in args.samplers:
            regrets, failures = np.transpose([search(sampler, case, seed) for seed in seeds])
            cells = (f"{value:.2g}" for value in np.quantile(regrets, [0.5, 0.9, 1]))
            print(name, sampler, *cells, f"{failures.mean():.0%}", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
