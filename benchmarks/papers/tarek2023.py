"""Table 9 as a forecast ten minutes ahead, and with the same instant's inputs.

Scaled down: 12 trials of up to 10 epochs in batches of 256, with one layer and lookbacks to 8.
The untuned LSTM and DNN have the paper's 5 units, with a rate of 0.003 for the fewer steps.
"""

from benchmarks.papers.runs import ONE_TRIAL, Paper

_SAME_INSTANT = ["Wind Speed", "Theoretical_Power_Curve", "Wind Direction"]
_FIXED = {"batch_size": 256, "learning_rate": 0.003, "lookback": 4, "dropout": 0.0}


def check(paper: Paper) -> None:
    for inputs, known in (("forecast", []), ("same instant", _SAME_INSTANT)):
        data = {"path": paper.data / "turkey_scada_2018.csv", "known_ahead": known}
        data["allow"] = ["leaks"]
        short = {"data": data, "training": {"epochs": 10}}
        space = {"batch_size": 256, "layers": 1, "lookback": {"low": 1, "high": 8}}
        quick = {"baselines": ["ridge"], "refit": False}
        for label, sampler, forecaster in (
            ("SFS-PSO-LSTM", "sfs-pso", {"refit": False}),
            ("LSTM by random", "random", quick),
        ):
            search = {"samplers": [sampler], "trials": 12}
            paper.add(
                f"{inputs}, {label}", space=space, search=search, forecaster=forecaster, **short
            )
        for network, layers in (("lstm", 1), ("dnn", 5)):
            fixed = _FIXED | {"layers": layers} | {f"units_{n + 1}": 5 for n in range(layers)}
            paper.add(
                f"{inputs}, {network}",
                model={"name": network},
                space=fixed,
                search=ONE_TRIAL,
                forecaster=quick,
                **short,
            )
    paper.print_scores(["r2", "rmse"], ("forecast, SFS-PSO-LSTM", "same instant, SFS-PSO-LSTM"))
