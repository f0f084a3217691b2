"""NeuralForecast's AutoLSTM with Optuna, given the weather and the series as its guide advises.

The space is its default, but for inputs of at most four horizons and for smaller batches of
windows, so that several trials fit into minutes on two cores.
"""

from typing import Any

import optuna
import pandas as pd
from neuralforecast import NeuralForecast
from neuralforecast.auto import AutoLSTM
from neuralforecast.losses.pytorch import MSE, MQLoss

from benchmarks.rivals.job import KNOTS, Job

_NAMES = {"series": "unique_id", "time": "ds"}
_LONGEST_INPUT = 4  # horizons


def main() -> None:
    job = Job.given()
    rows = job.filled().assign(available_mask=job.rows["y"].notna().astype(float))
    known = rows["time"] < job.test
    # Scaled once, since scaling each window would hide the level of the wind.
    columns = ["y", *job.past, *job.ahead]
    mean, deviation = rows.loc[known, columns].mean(), rows.loc[known, columns].std()
    rows[columns] = (rows[columns] - mean) / deviation
    static = pd.get_dummies(rows["series"].unique()).set_axis(rows["series"].unique()).astype(float)
    default = AutoLSTM.get_default_config(h=job.horizon, backend="optuna")

    def config(trial: optuna.Trial) -> dict[str, Any]:
        return default(trial) | {
            "input_size": job.horizon * trial.suggest_categorical("horizons", [1, _LONGEST_INPUT]),
            "inference_input_size": None,
            "windows_batch_size": 64,
            "num_lr_decays": 3,  # its default of none fails with PyTorch 2.16
            "hist_exog_list": job.past,
            "futr_exog_list": job.ahead,
            "stat_exog_list": list(static.columns),
            "scaler_type": "identity",
            "enable_progress_bar": False,
            "logger": False,
        }

    model = AutoLSTM(
        h=job.horizon,
        loss=MQLoss(quantiles=KNOTS) if job.quantiles else MSE(),
        config=config,
        backend="optuna",
        search_alg=optuna.samplers.TPESampler(seed=0),
        num_samples=1000,
        time_budget=job.seconds,
        refit_with_val=True,
    )
    forecaster = NeuralForecast([model], freq="h")
    forecaster.fit(
        rows[known].rename(columns=_NAMES),
        static.rename_axis("unique_id").reset_index(),
        val_size=job.validation_hours,
    )
    past, future = (
        part.drop(columns="series").rename(columns={"case": "unique_id", "time": "ds"})
        for part in job.windows(rows, _LONGEST_INPUT * job.horizon)
    )
    of_cases = static.loc[job.cases["series"]].reset_index(drop=True).reset_index(names="unique_id")
    forecasts = forecaster.predict(past, of_cases, future[["unique_id", "ds", *job.ahead]])
    job.deliver(forecasts.filter(like="AutoLSTM").to_numpy() * deviation["y"] + mean["y"])


if __name__ == "__main__":
    main()
