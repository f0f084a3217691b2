"""Annealing against the grid and against lookback 1, on three farms, shuffled and in time order.

Scaled down: one layer of 32 units, Adam at 0.01 in batches of 256, 6 epochs, and lookbacks of 4 to
48 in steps of 4. Annealing and random search have their first 6 trials, and the grid all 12. The
winner is then trained for 50 epochs. "windtune" blends four wider networks, without and with the
refit on training plus validation.
"""

from typing import Any

import windtune
from benchmarks.papers.runs import ONE_TRIAL, OURS, Paper

_SMALL = {"layers": 1, "units_1": 32, "optimizer": "adam", "learning_rate": 0.01, "batch_size": 256}
_BOTH = {"samplers": ["sa", "random", "grid"], "trials": 12, "options": {"sa": {"step": 10 / 48}}}
_ANNEALING_TRIALS = 6
_WIDE = {
    "lookback": {"low": 16, "high": 26},
    "layers": 2,
    "units_1": {"low": 80, "high": 96},
    "units_2": {"low": 64, "high": 80},
    "dropout": 0.1,
    "learning_rate": 0.008,
    "decay": 0.95,
    "clip_norm": 1.0,
    "batch_size": 64,
}


def _add_ours(paper: Paper, label: str, data: dict[str, Any], *, refit: bool) -> None:
    paper.add(
        f"{label}, windtune" + ", refitted" * refit,
        without=OURS,
        data=data,
        model={"path": "none"},
        space=_WIDE,
        training={"epochs": 36, "patience": 4, "metric": "mse"},
        forecaster={"refit": refit},
        search={"trials": 4, "pruner": "none"},
    )


def check(paper: Paper) -> None:
    runs = {"searched": ({"low": 4, "high": 48, "step": 4}, _BOTH), "lookback 1": (1, ONE_TRIAL)}
    for farm in (1, 2, 3):
        for order, shuffle in (("shuffled", True), ("in order", False)):
            data = {"path": paper.data / f"gefcom2012_farm{farm}.csv", "shuffle": shuffle}
            for refit in (False, True) if shuffle else (False,):
                _add_ours(paper, f"farm {farm}, {order}", data, refit=refit)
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
