"""The pretrained Chronos-2, untrained on the site, with the wind as covariates."""

import numpy as np
from chronos import Chronos2Pipeline

from benchmarks.rivals.job import KNOTS, Job

# Both were chosen on 70 forecasts of GEFCom2014's validation period. The wind's components lowered
# the loss by 9%. Four times the context lowered it by under 1%, in over four times the time.
_CONTEXT = 1024  # hours, of the 8,192 that it can read
_GEFCOM_COVARIATES = ["U100 V100 speed", "U100", "V100"]


def main() -> None:
    job = Job.given()
    wind = _GEFCOM_COVARIATES if job.ahead else [name for name in job.past if "speed" in name]
    past, future = job.windows(job.rows, _CONTEXT)
    inputs = [
        {
            "target": before["y"].to_numpy(),
            "past_covariates": {name: before[name].to_numpy() for name in wind},
            "future_covariates": {name: after[name].to_numpy() for name in wind if name in after},
        }
        for (_, before), (_, after) in zip(
            past.groupby("case"), future.groupby("case"), strict=True
        )
    ]
    pipeline = Chronos2Pipeline.from_pretrained(
        "amazon/chronos-2", device_map="cpu", use_kernels=False
    )
    # Its own point forecast is the median, and the RMSE wants the mean.
    levels = KNOTS if job.quantiles else np.linspace(0.05, 0.95, 10).round(2).tolist()
    quantiles, _ = pipeline.predict_quantiles(inputs, job.horizon, levels, batch_size=32)
    values = np.array([each[0].numpy() for each in quantiles])
    job.deliver(values if job.quantiles else values.mean(axis=-1))


if __name__ == "__main__":
    main()
