"""FWA-LSTM against PSO-LSTM, untuned networks, SVR and ARIMA on wind speed an hour ahead.

Scaled down: 30 trials (one generation of sparks), one fold, lookbacks to 12, widths to 24, and 15
epochs at a rate of 0.005. The untuned networks have two layers of 16 units and a lookback of 5.
"""

from benchmarks.papers.runs import ONE_TRIAL, OURS, Paper

_WIDTHS = {"low": 1, "high": 24}


def check(paper: Paper) -> None:
    short = {"data": {"folds": 1}, "training": {"epochs": 15}}
    space = {
        "learning_rate": 0.005,
        "lookback": {"low": 1, "high": 12},
        "units_1": _WIDTHS,
        "units_2": _WIDTHS,
    }
    quick = {"baselines": ["ridge"]}
    paper.add("FWA-LSTM", space=space, search={"samplers": ["fwa"], "trials": 30}, **short)
    for sampler in ("pso", "random"):
        search = {"samplers": [sampler], "trials": 30}
        paper.add(f"LSTM by {sampler}", space=space, search=search, forecaster=quick, **short)
    fixed = space | {"lookback": 5, "units_1": 16, "units_2": 16}
    for network in ("lstm", "gru", "rnn", "birnn"):
        paper.add(
            network,
            model={"name": network},
            space=fixed,
            search=ONE_TRIAL,
            forecaster=quick,
            **short,
        )
    paper.add("windtune", without=OURS, data={"folds": 1}, search={"trials": 15})
    paper.print_scores(["rmse", "mae", "mape"], ("FWA-LSTM",))
