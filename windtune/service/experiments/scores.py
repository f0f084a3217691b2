"""The forecaster's and the baselines' scores, as the SQL views show them."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

from windtune.service.database.transaction import Transaction


class ScoreRow(TypedDict):
    """One score. ``series`` and ``lead`` are None where it is taken over all of them."""

    series: str | None
    model: str
    period: str
    lead: int | None
    metric: str
    value: float | None


def replace(tx: Transaction, experiment: str, rows: Sequence[ScoreRow]) -> None:
    tx.run("DELETE FROM wt_scores WHERE experiment = :name", name=experiment)
    tx.insert("wt_scores", [{"experiment": experiment, **row} for row in rows])


def replace_winners(tx: Transaction, experiment: str, rows: Sequence[Mapping[str, object]]) -> None:
    """Store each study's score on fresh seeds. A row has the fields of a ``FreshScore``."""
    tx.run("DELETE FROM wt_winners WHERE experiment = :name", name=experiment)
    tx.insert("wt_winners", [{"experiment": experiment, **row} for row in rows])


def replace_model_tests(
    tx: Transaction, experiment: str, rows: Sequence[Mapping[str, object]]
) -> None:
    """Store the tests of the models against the best network. A row is a ``ModelTest``."""
    tx.run("DELETE FROM wt_model_tests WHERE experiment = :name", name=experiment)
    tx.insert("wt_model_tests", [{"experiment": experiment, **row} for row in rows])


def on_test_period(tx: Transaction, experiment: str) -> dict[str, dict[str, float | None]]:
    """Each model's scores by metric, over all series and leads."""
    sql = """SELECT model, metric, value FROM wt_scores
        WHERE experiment = :name AND period = 'test' AND lead IS NULL AND series IS NULL"""
    found: dict[str, dict[str, float | None]] = {}
    for model, metric, value in tx.rows(sql, name=experiment):
        found.setdefault(model, {})[metric] = value
    return found
