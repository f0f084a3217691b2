"""Tables I to III: the use of weather forecasts, and the modified cell with each of its options.

Scaled down: July to December, 8 epochs, and one setting for all cells (24 units, lookback 6, a
rate of 0.005, batches of 256). The genetic search has 18 trials, on the best cell of the paper.
"""

from benchmarks.papers.runs import ONE_TRIAL, OURS, Paper

_FIXED = {"units_1": 24, "lookback": 6, "learning_rate": 0.005, "batch_size": 256}
_CELL = ("space.compression", "space.coupled", "space.peepholes", "space.carry")


def check(paper: Paper) -> None:
    power = {"path": paper.data / "wind_toolkit_power_2010.csv", "start": "2010-07-01"}
    as_in_the_paper = {"path": paper.data / "rap_forecasts_2010.csv", "delay": "0h"}
    data = power | {"weather": as_in_the_paper}
    short = {"training": {"epochs": 8}, "forecaster": {"baselines": ["ridge"], "refit": False}}
    once = {"search": ONE_TRIAL, **short}
    lstm = {"model": {"name": "lstm"}, "space": _FIXED | {"layers": 1}, **once}
    paper.add("LSTM, power only", without=(*_CELL, "data.weather"), data=power, **lstm)
    paper.add("LSTM, weather", without=_CELL, data=data, **lstm)
    paper.add("LSTM, weather by PCA", without=_CELL, data=data | {"pca": 1}, **lstm)
    direct = _FIXED | {"compression": 0}
    paper.add("mLSTM, weather", data=data, space=direct, **once)
    paper.add("mLSTM, weather by PCA", data=data | {"pca": 1}, space=direct, **once)
    paper.add("mLSTM, compression", data=data, space=_FIXED, **once)
    gates = {"coupled": True, "peepholes": True}
    paper.add("mLSTM, coupled and peepholes", data=data, space=_FIXED | gates, **once)
    space = {"units_1": {"choices": [12, 24]}, "lookback": {"choices": [3, 6]}, "batch_size": 256}
    for sampler in ("ga", "random"):
        search = {"samplers": [sampler], "trials": 18}
        paper.add(f"mLSTM, compression, {sampler}", data=data, space=space, search=search, **short)
    paper.add(
        "windtune",
        without=OURS,
        data=data,
        training={"metric": "nmae"},
        space={"loss": "mae"},
        search={"trials": 8},
    )
    paper.print_scores(["nmae", "naive_ratio"], ("LSTM, power only",))
