"""Test error against the time of a whole process, for windtune and for each rival in turn.

All get the same time limit. windtune's covers its whole run, and a rival's only its search.
Each rival's libraries go into an environment of its own, under ``--environments``.
"""

import itertools
import json
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import plotly.express as px
import tomli_w

from benchmarks.common import arguments
from benchmarks.rivals.tasks import Task, experiments


class Rival(NamedTuple):
    script: str
    packages: list[str]
    budgets: list[float]
    """Its runs, as shares of the task's seconds."""
    every: int = 1
    """A rival that is slow to forecast is scored on every nth time of issue."""


_NO_SEARCH = 0.001  # a share of the seconds so small that only the usual settings are tried
RIVALS = {
    "LightGBM and Optuna": Rival("lightgbm_optuna", ["lightgbm", "optuna"], [_NO_SEARCH, 1]),
    "NeuralForecast": Rival("neural_forecast", ["neuralforecast==3.3.0", "optuna"], [1]),
    "AutoGluon": Rival("autogluon_timeseries", ["autogluon.timeseries==1.6.3"], [1], every=11),
    "Chronos-2": Rival("chronos_2", ["chronos-forecasting==2.3.2"], [0], every=11),
}
SECONDS = {"turbine": 60, "gefcom2014": 180}
_ENDLESS_TRIALS = 10_000  # so that the clock ends the search


def python_of(rival: Rival, environments: Path) -> Path:
    python = environments / rival.script / "bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        install = [python, "-m", "pip", "install", "--quiet", "pandas", "pyarrow", *rival.packages]
        subprocess.run(install, check=True)
    return python


def timed(folder: Path, *command: Any) -> tuple[float, float]:
    """The seconds of a process that runs in ``folder``, and the busy share of the cores.

    A finished one is not run again.
    """
    record = folder / "seconds.json"
    if not record.exists():
        environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
        with (folder / "log.txt").open("w") as log:
            start, words = os.times(), list(map(str, command))
            subprocess.run(words, cwd=folder, env=environment, stdout=log, stderr=log, check=True)
        *_, user, system, seconds = np.subtract(os.times(), start)
        busy = (user + system) / seconds / len(os.sched_getaffinity(0))
        record.write_text(json.dumps([seconds, busy]))
    return tuple(json.loads(record.read_text()))


def contest(name: str, seed: int, args: Namespace) -> list[dict[str, Any]]:
    """A row for each run. ``ratio`` is to windtune's longest run, on the same forecasts."""
    experiment, out = experiments(args.data.absolute())[name], args.out.absolute() / "rivals" / name
    task, runs = Task(experiment), []
    for limit in (0, SECONDS[name]):
        (folder := out / f"windtune {limit} seed {seed}").mkdir(parents=True, exist_ok=True)
        (folder / "task.toml").write_text(tomli_w.dumps(experiment))
        until_the_limit = ["--trials", _ENDLESS_TRIALS, "--time-limit", f"{limit}s"]
        words = ["run", "task.toml", "--seed", seed, "--out", "out"]
        words += until_the_limit if limit else ["--trials", 1, "--set", "data.folds=1"]
        seconds, busy = timed(folder, sys.executable, "-m", "windtune", *words)
        ours = task.as_answer(pd.read_parquet(folder / "out/forecasts.parquet"))
        runs.append(("windtune", limit, seconds, busy, task.error(ours, 1), 1))
    task.write(out)
    for tool in args.rivals:
        rival = RIVALS[tool]
        python = python_of(rival, args.environments.absolute())
        for budget in (share * SECONDS[name] for share in rival.budgets):
            own_seed = seed if budget else 0  # a model that is not trained is run once
            (folder := out / f"{rival.script} {budget:g} seed {own_seed}").mkdir(exist_ok=True)
            words = [f"benchmarks.rivals.{rival.script}", out, budget, rival.every, own_seed]
            seconds, busy = timed(folder, python, "-m", *words, "answer.npy")
            error = task.error(np.load(folder / "answer.npy"), rival.every)
            runs.append((tool, budget, seconds, busy, error, rival.every))
    return [
        {"task": name, "tool": tool, "budget": budget, "seconds": seconds, "busy": busy}
        | {"error": error, "ratio": error / task.error(task.sampled(ours, every), every)}
        for tool, budget, seconds, busy, error, every in runs
    ]


def plot(table: pd.DataFrame, file: Path) -> None:
    labels = {"ratio": "Test error, as a multiple of windtune's", "seconds": "Seconds", "tool": ""}
    facets = {"facet_col": "task", "facet_col_spacing": 0.08}  # room for the second axis
    figure = px.line(
        table, "seconds", "ratio", color="tool", symbol="tool", labels=labels, **facets
    )
    figure.for_each_annotation(lambda title: title.update(text=title.text.removeprefix("task=")))
    figure.update_traces(marker_size=11).update_layout(template="simple_white")
    figure.update_yaxes(matches=None, showticklabels=True)
    figure.update_xaxes(matches=None, rangemode="tozero")
    figure.write_html(file, config={"displayModeBar": False})


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(SECONDS), default=list(SECONDS))
    parser.add_argument("--rivals", nargs="*", choices=list(RIVALS), default=list(RIVALS))
    parser.add_argument("--runs", nargs="+", type=int, default=[3], help="or one for each task")
    parser.add_argument("--environments", type=Path, default=Path("results/environments"))
    args = parser.parse_args()
    rows = [
        row
        for name, runs in zip(args.tasks, itertools.cycle(args.runs))
        for seed in range(runs)
        for row in contest(name, seed, args)
    ]
    table = pd.DataFrame(rows).groupby(["task", "tool", "budget"], sort=False).median()
    print(table.to_string())
    plot(table.reset_index(), args.out / "rivals/rivals.html")


if __name__ == "__main__":
    main()
