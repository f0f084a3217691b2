"""A recorded table as an Optuna objective, with learning curves, costs and the noise of seeds.

Between the recorded settings, boosted trees give the values. They share no assumption with the
Gaussian process that is among the samplers to be judged.
"""

import json
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np
import optuna
import pandas as pd

from benchmarks.recorded.tasks import EPOCHS
from windtune.models.learner import Hyperparameters
from windtune.objectives.space import SearchSpace

TABLES = Path(__file__).parent / "tables"
CURVE = [f"epoch {number}" for number in range(1, EPOCHS + 1)]
_ROUNDS = 300
_TREES = {
    "learning_rate": 0.04,
    "num_leaves": 12,
    "min_data_in_leaf": 8,
    "extra_trees": True,  # cuts at random places make a smoother surface
    "num_threads": 1,
    "deterministic": True,
    "verbose": -1,
}


class Table:
    """One task's table. `objective` is for ``study.optimize``.

    Attributes:
        noise: For good settings, the deviation between seeds of the final validation error's log.
    """

    def __init__(self, name: str, folder: Path = TABLES) -> None:
        self.rows = pd.read_csv(folder / f"{name}.csv")
        self.space = SearchSpace(["seq2seq"], json.loads((folder / f"{name}.json").read_text()))
        self._searched = [key for key in self.space.entries if key in self.rows]
        self._x = np.array([self._encoded(row) for row in self.rows.to_dict("records")])
        self._trees = {column: self._fitted(column) for column in (*CURVE, "seconds", "test")}
        repeated = self.rows[self.rows.duplicated("setting", keep=False)]
        # Bad settings are far noisier, but no search is decided among them.
        mean = repeated.groupby("setting")[CURVE[-1]].transform("mean")
        repeated = repeated[mean <= mean.median()]
        logs = np.log(repeated[CURVE])
        count = repeated.groupby("setting")["seed"].transform("size").to_numpy()[:, None]
        centred = logs - logs.groupby(repeated["setting"]).transform("mean")
        covariance = np.cov((centred * np.sqrt(count / (count - 1))).T)
        self._noise_of_curve = np.linalg.cholesky(covariance)
        self.noise = float(np.sqrt(covariance[-1, -1]))

    def _encoded(self, params: Hyperparameters) -> list[float]:
        def number(value: Any, entry: dict[str, Any]) -> float:
            if "choices" in entry:
                return entry["choices"].index(value)
            return np.log(value) if entry.get("log") else value

        return [number(params[key], self.space.entries[key]) for key in self._searched]

    def _fitted(self, column: str, rows: Any = slice(None)) -> lightgbm.Booster:
        data = lightgbm.Dataset(self._x[rows], np.log(self.rows[column].to_numpy()[rows]))
        return lightgbm.train(_TREES, data, _ROUNDS)

    def expected(self, column: str, params: Hyperparameters) -> float:
        """The value of a column for these settings, without the noise of a seed."""
        x = np.array([self._encoded(params)])
        return float(np.exp(self._trees[column].predict(x, num_threads=1)[0]))

    def fidelity(self, column: str, folds: int = 5) -> float:
        """The rank correlation of a column with the trees' values for settings they never saw."""
        fold, unseen = self.rows["setting"].to_numpy() % folds, np.zeros(len(self.rows))
        for number in range(folds):
            out = fold == number
            unseen[out] = self._fitted(column, ~out).predict(self._x[out], num_threads=1)
        return float(self.rows[column].corr(pd.Series(unseen), method="spearman"))

    def objective(self, trial: optuna.Trial, seed: int = 0) -> float:
        """The validation error. The trial's ``seconds`` are those of the epochs that it ran."""
        self.space.suggest(trial)
        params = trial.params
        # As in a real training, the same settings and seed have the same luck.
        settings = np.array(self._encoded(params), float).view("u4").tolist()
        luck = self._noise_of_curve @ np.random.default_rng([seed, *settings]).normal(size=EPOCHS)
        seconds = self.expected("seconds", params)
        for epoch, column in enumerate(CURVE, start=1):
            value = self.expected(column, params) * float(np.exp(luck[epoch - 1]))
            trial.report(value, epoch)
            if epoch < EPOCHS and trial.should_prune():
                trial.set_user_attr("seconds", seconds * epoch / EPOCHS)
                raise optuna.TrialPruned
        trial.set_user_attr("seconds", seconds)
        return value
