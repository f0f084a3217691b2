"""AutoGluon-TimeSeries: an ensemble of the last value, its direct trees and its transformer.

With all the models of its preset, a budget of minutes is split so finely that most are skipped.
"""

import tempfile

import pandas as pd
from autogluon.timeseries import TimeSeriesDataFrame, TimeSeriesPredictor

from benchmarks.rivals.job import KNOTS, Job

_MODELS = ("Naive", "DirectTabular", "TemporalFusionTransformer")
_CONTEXT = 1024  # hours, which cover the lags of its tabular models
_VALIDATION_WINDOWS = 30  # spread over the validation period; its default of one is mere noise


def main() -> None:
    job = Job.given()
    rows = job.filled()

    def frame(table: pd.DataFrame, key: str) -> TimeSeriesDataFrame:
        static = table[[key]].assign(site=table["series"].astype("category")).drop_duplicates(key)
        values = table.drop(columns=["series"] * (key != "series"))
        return TimeSeriesDataFrame.from_data_frame(values, key, "time", static)

    with tempfile.TemporaryDirectory() as folder:
        predictor = TimeSeriesPredictor(
            target="y",
            prediction_length=job.horizon,
            known_covariates_names=job.ahead,
            eval_metric="WQL" if job.quantiles else "RMSE",
            quantile_levels=KNOTS,
            path=folder,
        ).fit(
            frame(rows[rows["time"] < job.test], "series"),
            hyperparameters={name: {} for name in _MODELS},
            time_limit=job.seconds,
            num_val_windows=_VALIDATION_WINDOWS,
            val_step_size=job.validation_hours // _VALIDATION_WINDOWS // 24 * 24,
            refit_every_n_windows=None,
            refit_full=True,
            random_seed=job.seed,
        )
        past, future = (frame(part, "case") for part in job.windows(rows, _CONTEXT))
        forecasts = predictor.predict(past, future if job.ahead else None)
    job.deliver(forecasts[list(map(str, KNOTS)) if job.quantiles else "mean"].to_numpy())


if __name__ == "__main__":
    main()
