"""MPSO against PSO on the test functions, and the four steps from a plain LSTM to MPSO.

The functions are at the paper's 5 particles and 200 iterations, over 10 seeds. The networks are
scaled down: 2010 for training, 16 or 32 units, 6 epochs, and 10 trials for each swarm.
"""

import dataclasses
import statistics

import optuna

from benchmarks.papers.runs import ONE_TRIAL, OURS, Paper
from windtune.objectives.functions import FUNCTIONS
from windtune.sampler import create_sampler

_TABLE_5 = {"units_1": 34, "units_2": 48, "learning_rate": 0.001, "batch_size": 78}
_WEATHER = ["wind speed", "wind direction", "air temperature", "pressure"]


def _functions(paper: Paper) -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    for name, shifted in FUNCTIONS.items():
        centred = dataclasses.replace(shifted, optimum=(0.0,) * 5)
        for place, function in (("centred", centred), ("shifted", shifted)):
            medians = {}
            for sampler, options in paper.recipe["search"]["options"].items():
                bests = []
                for seed in range(10):
                    swarm = create_sampler(sampler, n_trials=1000, seed=seed, **options)
                    study = optuna.create_study(sampler=swarm)
                    study.optimize(function, 1000)
                    bests.append(study.best_value)
                medians[sampler] = f"{statistics.median(bests):.3g}"
            print(name, place, medians, flush=True)


def check(paper: Paper) -> None:
    for inputs, known in (("past only", []), ("target hour's weather", _WEATHER)):
        data = {
            "path": paper.data / "nrel_2007_2012.xlsx",
            "known_ahead": known,
            "start": "2010-01-01",
        }
        shared = {"data": data, "training": {"epochs": 6}}
        plain = {"model": {"name": "lstm"}, "space": _TABLE_5 | {"layers": 2}}
        paper.add(f"{inputs}, LSTM", search=ONE_TRIAL, **plain, **shared)
        paper.add(f"{inputs}, attention", search=ONE_TRIAL, space=_TABLE_5, **shared)
        space = dict.fromkeys(("units_1", "units_2"), {"choices": [16, 32]})  # noqa: RUF024
        for sampler in ("pso", "mpso", "random"):
            search = {"samplers": [sampler], "trials": 10}
            paper.add(
                f"{inputs}, {sampler}", search=search, space=space | {"batch_size": 78}, **shared
            )
        paper.add(f"{inputs}, windtune", without=OURS, data=data, search={"trials": 10})
    paper.print_scores(["mape", "mae", "rmse"], ("past only, LSTM",))
    _functions(paper)
