"""The trials that no other beats in every objective, for a search with ``also_minimize``."""

import json
from typing import Any

import pandas as pd

from windtune.sampler.pareto import pareto_front
from windtune.service.database import catalog
from windtune.service.database.transaction import Transaction


def objectives(
    tx: Transaction, experiment: str, trials: pd.DataFrame, names: list[str]
) -> pd.DataFrame:
    """The complete, feasible trials that have all the objectives.

    Returns:
        The rows of ``trials``, with a column for ``value`` and for each of ``names``.
    """
    table = trials[["value"]].copy()
    keys = list(zip(trials["study"], trials["number"], strict=True))
    for name in names:
        rows = tx.rows(
            f"""SELECT w.name, t.number, a.value_json FROM {catalog.TRIALS}
            JOIN trial_user_attributes a ON a.trial_id = t.trial_id AND a.key = :key
            WHERE w.experiment = :name""",
            name=experiment,
            key=name,
        )
        attributes = {(study, number): json.loads(text) for study, number, text in rows}
        column = [attributes.get(key) for key in keys] if rows else trials.get(f"metric_{name}")
        table[name] = pd.to_numeric(pd.Series(column, trials.index), errors="coerce")
    usable = (trials["state"] == "complete") & (trials["feasible"] == 1)
    return table[usable & (table.abs() < float("inf")).all(axis=1)]


def front(table: pd.DataFrame, sign: int) -> pd.DataFrame:
    """The rows of `objectives` that are on the Pareto front, the best value first."""
    return table.iloc[pareto_front(table.assign(value=sign * table["value"]).to_numpy(float))]


def front_rows(trials: pd.DataFrame, table: pd.DataFrame, sign: int) -> list[dict[str, Any]]:
    """The front as plain data: each trial's study, number, objectives and parameters."""
    best = front(table, sign)
    return [
        {
            "study": trial["study"],
            "number": trial["number"],
            "values": values,
            "params": {
                name.removeprefix("param_"): value
                for name, value in trial.items()
                if name.startswith("param_") and not pd.isna(value)
            },
        }
        for trial, values in zip(_records(trials.loc[best.index]), _records(best), strict=True)
    ]


def _records(frame: pd.DataFrame) -> list[Any]:
    return frame.to_dict("records")
