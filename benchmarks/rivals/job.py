"""A forecasting task as plain files, which a rival reads in an environment without windtune."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

KNOTS = [0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]
"""The quantiles that a rival forecasts. Those between them are interpolated."""
HOUR = pd.Timedelta("1h")


@dataclass(frozen=True, kw_only=True)
class Job:
    """What a rival is given.

    Attributes:
        rows: Hourly, without gaps in time: ``series``, ``time``, the target ``y``, and the inputs.
        cases: The ``series`` and the time ``issued`` of each forecast to make, in time order.
        past, ahead: The inputs that are measured, and those that are known ahead.
        validation, test: The first hour of each period. Nothing may be fitted to the second.
        quantiles: Whether the score is the pinball loss. Else it is the RMSE.
        seconds: For the search.
    """

    rows: pd.DataFrame
    cases: pd.DataFrame
    past: list[str]
    ahead: list[str]
    horizon: int
    validation: pd.Timestamp
    test: pd.Timestamp
    quantiles: bool
    seconds: float
    seed: int
    answer: Path

    @classmethod
    def given(cls) -> "Job":
        """From the command line: the task's folder, the seconds, n, a seed and the answer's file.

        Only the forecasts of every nth time of issue are wanted.
        """
        folder, seconds, every, seed, answer = sys.argv[1:]
        facts = json.loads(Path(folder, "task.json").read_text())
        cases = pd.read_parquet(Path(folder, "cases.parquet"))
        return cls(
            **facts | {period: pd.Timestamp(facts[period]) for period in ("validation", "test")},
            rows=pd.read_parquet(Path(folder, "rows.parquet")),
            cases=cases[is_sampled(cases, int(every))],
            seconds=float(seconds),
            seed=int(seed),
            answer=Path(answer),
        )

    @property
    def validation_hours(self) -> int:
        return (self.test - self.validation) // HOUR

    def filled(self) -> pd.DataFrame:
        """The rows with each missing value replaced by the one before."""
        return self.rows.assign(**self.rows.groupby("series").ffill().fillna(0))

    def windows(self, rows: pd.DataFrame, hours: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Each case as a series of its own, by its number: its last ``hours``, and its future."""
        places = pd.MultiIndex.from_frame(rows[["series", "time"]]).get_indexer(
            pd.MultiIndex.from_frame(self.cases)
        )

        def cut(offsets: np.ndarray) -> pd.DataFrame:
            part = rows.iloc[(places[:, None] + offsets).ravel()].reset_index(drop=True)
            return part.assign(case=np.repeat(np.arange(len(places)), len(offsets)))

        future = cut(np.arange(1, self.horizon + 1))
        return cut(np.arange(1 - hours, 1)), future.drop(columns=["y", *self.past])

    def deliver(self, forecasts: np.ndarray) -> None:
        """In the order of the cases and their leads: the mean, or else a value for each knot."""
        known = self.rows.loc[self.rows["time"] < self.test, "y"]
        values = np.reshape(forecasts, (len(self.cases), self.horizon, -1))
        np.save(self.answer, np.sort(values).clip(known.min(), known.max()))


def is_sampled(cases: pd.DataFrame, every: int) -> np.ndarray:
    """True for the cases of every nth time of issue."""
    return pd.factorize(cases["issued"])[0] % every == 0
