"""What `windtune compare --models` writes: the best networks of several experiments in a table."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from windtune.errors import InputError, unknown_name
from windtune.forecaster import model_tests
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.report import queries, statistics, wording
from windtune.report.model_table import ModelTable
from windtune.report.tables import Content
from windtune.service.database import catalog
from windtune.service.database.transaction import Transaction


def load_models(tx: Transaction, names: Sequence[str]) -> dict[str, ModelTable]:
    """Each experiment's own table of models.

    Raises:
        InputError: One of them has no forecaster.
    """
    tables = {}
    for name in names:
        row = catalog.get(tx, name)
        dataset = queries.load_dataset(tx, row)
        evaluation = queries.load_evaluation(tx, row)
        if dataset is None:
            raise InputError(f"{name} has an objective of its own, and so no model to compare.")
        if evaluation is None:
            raise InputError(f"{name} has no tested models yet. Let it run to its end.")
        tables[name] = ModelTable.of_experiment(dataset.panel, evaluation, leaks=bool(row.leaks))
    return tables


class ModelComparison:
    """The best networks of some experiments, tested against one of them.

    Args:
        tables: Each experiment's own table, by its name.
        reference: The experiment to test against. By default, the best on validation.

    Raises:
        InputError: The experiments do not share their test cases.
    """

    def __init__(self, tables: Mapping[str, ModelTable], reference: str | None) -> None:
        if len(tables) < 2:
            raise InputError(
                "--models needs two or more experiments. One experiment's table is in its report."
            )
        if reference is None:
            reference = min(tables, key=lambda name: _validation_error(tables[name].evaluation))
        elif reference not in tables:
            raise unknown_name("experiment as the reference", reference, tables)
        first = tables[reference]
        for name, other in tables.items():
            if cause := _difference_in_cases(first, other):
                raise InputError(
                    f"{name} and {reference} cannot share a table, since {cause}. Give them the "
                    "same [data]."
                )
        names = list(dict.fromkeys([reference, *tables]))
        best = model_tests.BEST_NETWORK
        self._leaking = [name for name in names if tables[name].leaks]
        self._table = ModelTable(
            panel=first.panel,
            evaluation=first.evaluation,
            models={name: tables[name].models[best] for name in names},
            labels={name: self._label(name, tables[name].labels[best]) for name in names},
            against=reference,
            leaks=bool(self._leaking),
        )

    def _label(self, name: str, network: str) -> str:
        return f"{name}: {network} (leaks)" if name in self._leaking else f"{name}: {network}"

    def summary(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        scores = self._table.scores
        rows: Any = scores.astype(object).where(scores.notna(), None).to_dict("records")
        return {
            "answer": self._answer([row for row in rows if row["lead"] is None]),
            "leaks": self._table.leaks,
            "reference": self._table.against,
            "models": rows,
        }

    def _answer(self, overall: Sequence[Mapping[str, Any]]) -> list[str]:
        sentences = []
        if self._leaking:
            sentences.append(f"{wording.LEAK_MARK} That holds for {wording.listed(self._leaking)}.")
        for row in overall[1:]:
            if row["p_holm"] is None or row["p_holm"] >= statistics.LEVEL:
                verdict = "cannot be told from"
            else:
                verdict = "is better than" if row["difference"] < 0 else "is worse than"
            sentences.append(f"On the test period, {row['model']} {verdict} {row['against']}.")
        return sentences

    def files(self) -> dict[str, Content]:
        summary = self.summary()
        page = wording.template("models.html").render(summary=summary, models=self._table.table)
        return {
            **self._table.files(),
            "models.json": json.dumps(summary, indent=1).encode(),
            "models.html": page.encode(),
        }


def _validation_error(evaluation: Evaluation) -> float:
    error = evaluation.validation[model_tests.BEST_NETWORK]["rmse"]
    return np.inf if error is None else error


def _difference_in_cases(one: ModelTable, other: ModelTable) -> str | None:
    ours = one.cases().drop(columns="forecast")
    theirs = other.cases().drop(columns="forecast")
    same_shape = one.evaluation.truth.shape == other.evaluation.truth.shape
    if not same_shape or not ours.drop(columns="actual").equals(theirs.drop(columns="actual")):
        return "they forecast other times, leads or series in their test periods"
    if not np.allclose(ours["actual"], theirs["actual"], equal_nan=True):
        return "the measured values of their test periods differ"
    return None
