"""NeuralForecast's AutoNHITS with Optuna, given the weather and the series as its guide advises.

The space is its default, but for narrower layers and smaller batches of windows, so that several
trials fit into minutes on two cores. Its AutoLSTM is the weaker rival here: it reads the first lead
from a state that has not seen the last hours, and lost to persistence on the turbine.
"""

from typing import Any

import optuna
import pandas as pd
from neuralforecast import NeuralForecast
from neuralforecast.auto import AutoNHITS
from neuralforecast.losses.pytorch import MSE, MQLoss

from benchmarks.rivals.job import KNOTS, Job

_NAMES = {"series": "unique_id", "time": "ds"}
_LONGEST_INPUT = 5  # horizons, in its default space


def main() -> None:
    job = Job.given()
    rows = job.filled().assign(available_mask=job.rows["y"].notna().astype(float))
    known = rows["time"] < job.test
    # Scaled once, since scaling each window would hide the level of the wind.
    columns = ["y", *job.past, *job.ahead]
    mean, deviation = rows.loc[known, columns].mean(), rows.loc[known, columns].std()
    rows[columns] = (rows[columns] - mean) / deviation
    static = pd.get_dummies(rows["series"].unique()).set_axis(rows["series"].unique()).astype(float)
    default = AutoNHITS.get_default_config(h=job.horizon, backend="optuna")

    def config(trial: optuna.Trial) -> dict[str, Any]:
        return default(trial) | {
            # Its own range, as integers: PyTorch 2.16 refuses the float that it draws.
            "max_steps": trial.suggest_int("steps", 500, 1500, step=100),
            "mlp_units": 3 * [[128, 128]],
            "windows_batch_size": 128,
            "hist_exog_list": job.past,
            "futr_exog_list": job.ahead,
            "stat_exog_list": list(static.columns),
            "scaler_type": "identity",
            "enable_progress_bar": False,
            "logger": False,
        }

    model = AutoNHITS(
        h=job.horizon,
        loss=MQLoss(quantiles=KNOTS) if job.quantiles else MSE(),
        config=config,
        backend="optuna",
        search_alg=optuna.samplers.TPESampler(seed=job.seed),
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
    job.deliver(forecasts.filter(like="AutoNHITS").to_numpy() * deviation["y"] + mean["y"])


if __name__ == "__main__":
    main()
