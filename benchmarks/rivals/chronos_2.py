"""The pretrained Chronos-2, untrained on the site, with the wind speeds as covariates."""

import numpy as np
from chronos import Chronos2Pipeline

from benchmarks.rivals.job import KNOTS, Job

_CONTEXT = 1024  # hours. It can read eight times as many, in eight times the time.


def main() -> None:
    job = Job.given()
    speeds = [name for name in job.past + job.ahead if "speed" in name]
    past, future = job.windows(job.rows, _CONTEXT)
    inputs = [
        {
            "target": before["y"].to_numpy(),
            "past_covariates": {name: before[name].to_numpy() for name in speeds},
            "future_covariates": {name: after[name].to_numpy() for name in speeds if name in after},
        }
        for (_, before), (_, after) in zip(
            past.groupby("case"), future.groupby("case"), strict=True
        )
    ]
    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    # Its own point forecast is the median, and the RMSE wants the mean.
    levels = KNOTS if job.quantiles else np.linspace(0.05, 0.95, 10).round(2).tolist()
    quantiles, _ = pipeline.predict_quantiles(inputs, job.horizon, levels, batch_size=32)
    values = np.array([each[0].numpy() for each in quantiles])
    job.deliver(values if job.quantiles else values.mean(axis=-1))


if __name__ == "__main__":
    main()
