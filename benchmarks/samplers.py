"""Samplers against GPSampler and TPE: the regret of the best point seen, and their own time.

It needs the extra `bench`. `gp` needs PyTorch, and `smac` needs SMAC3 and a suite without
conditional parameters. Finished runs are kept in `--out`, so delete a sampler's file there after
changing it.
"""

import argparse
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import itertools
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import optuna

from benchmarks.problems import DEVELOPMENT, HELD_OUT, Problem, load
from windtune.sampler import create_sampler
from windtune.service.experiments.pruners import create_pruner

SUITES = DEVELOPMENT | HELD_OUT
_MIN_RUNS = 16  # a suite with few problems gets more seeds


class Run(NamedTuple):
    suite: str
    problem: int
    seed: int
    trials: int
    in_flight: int


class Outcome(NamedTuple):
    regret: list[float]
    """After each trial."""
    seconds: float
    """Processor time. The objectives take next to none."""


def _evaluated(problem: Problem, trial: optuna.Trial) -> float:
    try:
        return problem.objective(trial)
    except optuna.TrialPruned:
        return np.inf


def _sampler(name: str, run: Run, seed: int) -> optuna.samplers.BaseSampler:
    if name == "gp":
        return optuna.samplers.GPSampler(seed=seed)
    if name == "smac":
        from benchmarks.smac_sampler import SMACSampler

        probe = optuna.create_study()  # SMAC must be told the space beforehand
        probe.optimize(load(run.suite, SUITES[run.suite][run.problem], run.seed).objective, 1)
        return SMACSampler(probe.trials[0].distributions, run.trials, seed)
    return create_sampler(name, n_trials=run.trials, seed=seed)


def search(sampler: str, run: Run) -> Outcome:
    """One study. With several trials in flight, a random one of them is the next to finish."""
    stream = 1000 * run.seed + run.problem
    problem = load(run.suite, SUITES[run.suite][run.problem], run.seed)
    study = optuna.create_study(
        sampler=_sampler(sampler, run, stream), pruner=create_pruner("median")
    )
    rng, clock = np.random.default_rng(stream), time.process_time()
    running: list[tuple[optuna.Trial, float]] = []
    best: list[tuple[float, dict[str, Any]]] = []
    for done in range(run.trials):
        while len(running) < min(run.in_flight, run.trials - done):
            trial = study.ask()
            running.append((trial, _evaluated(problem, trial)))
        trial, value = running.pop(rng.integers(len(running)))
        if value == np.inf:
            study.tell(trial, state=optuna.trial.TrialState.PRUNED)
        else:
            study.tell(trial, value)
        best.append(best[-1] if best and best[-1][0] <= value else (value, trial.params))
    seconds = time.process_time() - clock
    return Outcome([float(problem.regret(params)) for _, params in best], seconds)


def outcomes(sampler: str, runs: list[Run], out: Path) -> list[Outcome]:
    """The outcome of each run, from the sampler's file if it is there."""
    path = out / f"{sampler}.jsonl"
    path.touch()
    rows = map(json.loads, path.read_text().splitlines())
    known = {Run(*run): Outcome(*outcome) for run, outcome in rows}
    for run in runs:
        if run not in known:
            known[run] = search(sampler, run)
            with path.open("a") as file:
                print(json.dumps([run, known[run]]), file=file)
    return [known[run] for run in runs]


def plan(suites: list[str], rounds: int, trials: int, in_flight: int) -> list[Run]:
    """In each round, every problem of every suite at least once."""
    runs = []
    for round_, suite in itertools.product(range(rounds), suites):
        problems = len(SUITES[suite])
        seeds = max(_MIN_RUNS // problems, 1)
        for seed, problem in itertools.product(range(seeds), range(problems)):
            runs.append(Run(suite, problem, round_ * seeds + seed, trials, in_flight))
    return runs


def share_won(ours: np.ndarray, theirs: np.ndarray) -> str:
    """The share of runs with less regret, a tie counting half, and its 95% margin."""
    won = np.where(np.isclose(ours, theirs, rtol=1e-9, atol=0), 0.5, ours < theirs)
    return f"{won.mean():.0%} ±{196 * won.std(ddof=1) / len(won) ** 0.5:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samplers", nargs="+", default=["auto", "gp", "tpe", "random"])
    parser.add_argument("--rivals", nargs="*", default=["gp:50", "tpe:50", "tpe:100"])
    parser.add_argument("--suites", nargs="+", default=list(HELD_OUT), choices=list(SUITES))
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--problems", type=int, default=99, help="the first few of each suite")
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--in-flight", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("results/samplers"))
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    args.out.mkdir(parents=True, exist_ok=True)

    runs = plan(args.suites, args.rounds, args.trials, args.in_flight)
    runs = [run for run in runs if run.problem < args.problems]

    def regrets(sampler: str, trials: int) -> tuple[np.ndarray, float]:
        """A row for each run and a column for each trial, and the mean seconds of a run."""
        found = outcomes(sampler, [run._replace(trials=trials) for run in runs], args.out)
        return np.array([o.regret for o in found]), np.mean([o.seconds for o in found])

    suite_of = np.array([run.suite for run in runs])
    groups = {suite: suite_of == suite for suite in args.suites} | {"all": suite_of != ""}
    rivals = {name: regrets(name.split(":")[0], int(name.split(":")[1]))[0] for name in args.rivals}
    print("sampler", "measure", *(f"{name} ({g.sum()})" for name, g in groups.items()), sep=" | ")
    for sampler in args.samplers:
        ours, seconds = regrets(sampler, args.trials)
        means = (f"{np.exp(np.log(ours[group, -1]).mean()):.3g}" for group in groups.values())
        print(sampler, f"regret, in {seconds:.2f} s", *means, sep=" | ")
        for (name, theirs), stage in itertools.product(rivals.items(), (0.5, 1)):
            own, other = (table[:, int(stage * table.shape[1]) - 1] for table in (ours, theirs))
            shares = (share_won(own[group], other[group]) for group in groups.values())
            print(sampler, f"beats {name} at {stage:.0%} of the budget", *shares, sep=" | ")


if __name__ == "__main__":
    main()
