"""Annealing against the grid and against lookback 1, on three farms, shuffled and in time order.

Scaled down: one layer of 32 units, Adam at 0.01 in batches of 256, 6 epochs, and lookbacks of 4 to
48 in steps of 4. Annealing and random search have their first 6 trials, and the grid all 12. The
winner is then trained for 50 epochs. "larger" is one network of two layers, nearer to the paper's.
"""

from typing import Any

import windtune
from benchmarks.papers.runs import ONE_TRIAL, OURS, Paper

_SMALL = {"layers": 1, "units_1": 32, "optimizer": "adam", "learning_rate": 0.01, "batch_size": 256}
_BOTH = {"samplers": ["sa", "random", "grid"], "trials": 12, "options": {"sa": {"step": 10 / 48}}}
_ANNEALING_TRIALS = 6
_LARGER = {
    "lookback": 24,
    "layers": 2,
    "units_1": 88,
    "units_2": 72,
    "dropout": 0.1,
    "learning_rate": 0.008,
    "decay": 0.95,
    "clip_norm": 1.0,
    "batch_size": 64,
}


def _add_larger(paper: Paper, label: str, data: dict[str, Any]) -> None:
    paper.add(
        f"{label}, larger",
        without=("space", "training", "forecaster.epochs"),
        data=data,
        space=_LARGER,
        training={"epochs": 36, "patience": 4, "metric": "mse"},
        forecaster={"baselines": ["ridge"]},
        search=ONE_TRIAL,
    )


def check(paper: Paper) -> None:
    runs = {"searched": ({"low": 4, "high": 48, "step": 4}, _BOTH), "lookback 1": (1, ONE_TRIAL)}
    for farm in (1, 2, 3):
        for order, shuffle in (("shuffled", True), ("in order", False)):
            data = {"path": paper.data / f"gefcom2012_farm{farm}.csv", "shuffle": shuffle}
            if shuffle:
                _add_larger(paper, f"farm {farm}, {order}", data)
            else:
                paper.add(f"farm {farm}, windtune", without=OURS, data=data, search={"trials": 8})
            for label, (lookback, search) in runs.items():
                paper.add(
                    f"farm {farm}, {order}, {label}",
                    without=("space.units_2", "space.units_3", "forecaster.epochs"),
                    data=data,
                    space=_SMALL | {"lookback": lookback},
                    training={"epochs": 6, "average_weights": True},
                    forecaster={
                        "epochs": 50 if label == "searched" else 12,
                        "baselines": ["ridge"],
                    },
                    search=search,
                )
    paper.print_scores(["mse"])
    for label, result in paper.results():
        if label.endswith("searched"):
            trials = windtune.trials(result["name"], storage=paper.storage)
            trials = trials[(trials["sampler"] == "grid") | (trials["number"] < _ANNEALING_TRIALS)]
            for sampler, own in trials.groupby("sampler"):
                best = own.loc[own["value"].idxmin()]
                found = f"lookback {best['param_lookback']:.0f}, validation MSE {best['value']:.4f}"
                print(f"{label}: {sampler} found {found} in {own['seconds'].sum():.0f} s")
