"""Test error against the time of a whole process, for windtune and for each rival in turn.

Each rival's libraries go into an environment of its own, under ``--environments``.
"""

import json
import os
import subprocess
import sys
import time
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


RIVALS = {
    "LightGBM and Optuna": Rival("lightgbm_optuna", ["lightgbm", "optuna"], [0.001, 1]),
    "NeuralForecast": Rival("neural_forecast", ["neuralforecast==3.3.0", "optuna"], [1]),
    "AutoGluon": Rival("autogluon_timeseries", ["autogluon.timeseries==1.6.3"], [1], every=11),
    "Chronos-2": Rival("chronos_2", ["chronos-forecasting==2.3.2"], [0], every=11),
}
SECONDS = {"turbine": 60, "gefcom2014": 180}
TRIALS = {"turbine": [1, 10, 40], "gefcom2014": [1, 10]}  # the last takes about those seconds


def python_of(rival: Rival, environments: Path) -> Path:
    python = environments / rival.script / "bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        install = [python, "-m", "pip", "install", "--quiet", "pandas", "pyarrow", *rival.packages]
        subprocess.run(install, check=True)
    return python


def timed(folder: Path, *command: Any) -> float:
    """The seconds of a process that runs in ``folder``. A finished one is not run again."""
    record = folder / "seconds.json"
    if not record.exists():
        environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
        with (folder / "log.txt").open("w") as log:
            start, words = time.perf_counter(), list(map(str, command))
            subprocess.run(words, cwd=folder, env=environment, stdout=log, stderr=log, check=True)
        record.write_text(json.dumps(time.perf_counter() - start))
    return float(json.loads(record.read_text()))


def contest(
    name: str, experiment: dict[str, Any], out: Path, environments: Path, rivals: list[str]
) -> list[dict[str, Any]]:
    """A row for each run. ``ratio`` is to windtune's longest run, on the same forecasts."""
    task, runs = Task(experiment), []
    for trials in TRIALS[name]:
        (folder := out / f"windtune {trials}").mkdir(parents=True, exist_ok=True)
        (folder / "task.toml").write_text(tomli_w.dumps(experiment))
        words = ["run", "task.toml", "--trials", trials, "--out", "out"]
        seconds = timed(folder, sys.executable, "-m", "windtune", *words)
        ours = task.as_answer(pd.read_parquet(folder / "out/forecasts.parquet"))
        runs.append(("windtune", seconds, task.error(ours, 1), 1))
    task.write(out)
    for tool in rivals:
        rival = RIVALS[tool]
        for share in rival.budgets:
            (folder := out / f"{rival.script} {share}").mkdir(exist_ok=True)
            script = [python_of(rival, environments), "-m", f"benchmarks.rivals.{rival.script}"]
            seconds = timed(folder, *script, out, share * SECONDS[name], rival.every, "answer.npy")
            error = task.error(np.load(folder / "answer.npy"), rival.every)
            runs.append((tool, seconds, error, rival.every))
    return [
        {"task": name, "tool": tool, "seconds": seconds, "error": error, "every": every}
        | {"ratio": error / task.error(task.sampled(ours, every), every)}
        for tool, seconds, error, every in runs
    ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(SECONDS), default=list(SECONDS))
    parser.add_argument("--rivals", nargs="*", choices=list(RIVALS), default=list(RIVALS))
    parser.add_argument("--environments", type=Path, default=Path("results/environments"))
    args = parser.parse_args()
    out, rows = args.out.absolute() / "rivals", []
    for name in args.tasks:
        experiment = experiments(args.data.absolute())[name]
        rows += contest(name, experiment, out / name, args.environments.absolute(), args.rivals)
    table = pd.DataFrame(rows)
    print(table.to_string(index=False))
    labels = {"ratio": "Test error, as a multiple of windtune's", "seconds": "Seconds", "tool": ""}
    figure = px.line(
        table, "seconds", "ratio", color="tool", symbol="tool", facet_col="task", labels=labels
    )
    figure.for_each_annotation(lambda title: title.update(text=title.text.removeprefix("task=")))
    figure.update_traces(marker_size=11).update_layout(template="simple_white")
    figure.update_xaxes(matches=None, rangemode="tozero").write_html(out / "rivals.html")


if __name__ == "__main__":
    main()
