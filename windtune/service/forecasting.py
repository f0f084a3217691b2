"""A worker's part in forecasting besides the trials: models, the memo, the final fit."""

import json
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import optuna

from windtune.data.dataset import Dataset
from windtune.objectives.evaluation import Evaluation
from windtune.objectives.final import Candidate, fit_forecaster
from windtune.objectives.forecast import ForecastObjective
from windtune.service import blobs, optuna_rows
from windtune.service.database import Database, Transaction
from windtune.service.experiment import Experiment

Change = Callable[[Transaction], None]


class _Memo:
    """The trainings of one repeat, so that no sampler repeats another's."""

    def __init__(self, db: Database, experiment: str, repeat: int) -> None:
        self._db, self._where = db, {"experiment": experiment, "repeat": repeat}

    def get(self, key: str) -> dict[str, Any] | None:
        sql = """SELECT record FROM wt_memo
            WHERE experiment = :experiment AND repeat = :repeat AND key = :key"""
        text = self._db.read(lambda tx: tx.value(sql, key=key, **self._where))
        return text and json.loads(text)

    def put(self, key: str, record: dict[str, Any]) -> None:
        sql = """INSERT INTO wt_memo VALUES (:experiment, :repeat, :key, :record)
            ON CONFLICT (experiment, repeat, key) DO UPDATE SET record = excluded.record"""
        self._db.write(lambda tx: tx.run(sql, key=key, record=json.dumps(record), **self._where))


class _HeldArtifacts(blobs.ArtifactStore):
    """Holds an upload back, so that it is stored with its trial's result or not at all."""

    def write(self, artifact_id: str, content_body: BinaryIO) -> None:
        self.content = content_body.read()


class Forecasting:
    def __init__(self, db: Database, experiment: Experiment, data: str) -> None:
        self._db, self._experiment = db, experiment
        self._dataset = Dataset.from_bytes(db.read(lambda tx: blobs.get(tx, data)) or b"")
        self._objective = ForecastObjective(self._dataset, task=experiment)
        self._sign = 1 if experiment.goal == "minimize" else -1

    def objective(self, repeat: int) -> ForecastObjective:
        memo = _Memo(self._db, self._experiment.name, repeat)
        self._objective.use(seed=self._experiment.seed(repeat), memo=memo)
        return self._objective

    def _kept(self, tx: Transaction) -> list[Any]:
        sql = "SELECT * FROM wt_models WHERE experiment = :name ORDER BY cost, trial_id"
        return tx.rows(sql, name=self._experiment.name)

    def keep_model(self, trial: optuna.Trial, value: float) -> Change | None:
        """Upload the model if it is among the best few; the change drops the one it beats."""
        most, cost = self._experiment.forecaster.members, self._sign * value
        if sum(row.cost <= cost for row in self._db.read(self._kept)) >= most:
            return None
        if (model := self._objective.last_model()) is None:
            return None
        store = _HeldArtifacts(self._db)
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "model.keras")
            file.write_bytes(model)
            artifact = optuna.artifacts.upload_artifact(
                artifact_store=store, file_path=str(file), study_or_trial=trial
            )

        def change(tx: Transaction) -> None:
            name = self._experiment.name
            tx.run("SELECT 1 FROM wt_experiments WHERE name = :name {lock}", name=name)
            blobs.put(tx, artifact, store.content)
            sql = "INSERT INTO wt_models VALUES (:artifact, :name, :trial, :cost)"
            tx.run(sql, artifact=artifact, name=name, trial=trial._trial_id, cost=cost)
            for row in self._kept(tx)[most:]:
                blobs.remove(tx, row.artifact)
                tx.run("DELETE FROM wt_models WHERE artifact = :artifact", artifact=row.artifact)
                sql = "DELETE FROM trial_system_attributes WHERE trial_id = :trial AND key = :key"
                tx.run(sql, trial=row.trial_id, key=f"artifacts:{row.artifact}")

        return change

    def _candidates(self, tx: Transaction) -> list[Candidate]:
        rows = tx.rows(
            """SELECT t.trial_id, w.repeat, v.value, m.artifact FROM wt_studies w
            JOIN studies s ON s.study_name = w.name JOIN trials t ON t.study_id = s.study_id
            JOIN trial_values v ON v.trial_id = t.trial_id
            LEFT JOIN wt_models m ON m.trial_id = t.trial_id
            WHERE w.experiment = :name AND t.state = 'COMPLETE' AND v.value IS NOT NULL
            ORDER BY :sign * v.value, m.artifact IS NULL, t.trial_id LIMIT 1000""",
            name=self._experiment.name,
            sign=self._sign,
        )
        found: list[Candidate] = []
        for row in rows:
            params, seed = (
                optuna_rows.get_params(tx, row.trial_id),
                self._experiment.seed(row.repeat),
            )
            if all((params, seed) != (other.params, other.seed) for other in found):
                found.append(Candidate(params, seed, row.value, blobs.get(tx, row.artifact)))
            if len(found) == self._experiment.forecaster.members:
                break
        return found

    def final_fit(self, row: Any, results: int) -> Change:
        content, evaluation = fit_forecaster(
            self._dataset, self._experiment, self._db.read(self._candidates)
        )

        def change(tx: Transaction) -> None:
            blobs.remove(tx, row.forecaster)
            blobs.remove(tx, row.evaluation)
            tx.run(
                """UPDATE wt_experiments SET forecaster = :forecaster, evaluation = :evaluation,
                fitted_results = CASE WHEN definition = :definition
                THEN CAST(:results AS INTEGER) END
                WHERE name = :name""",
                forecaster=blobs.put(tx, str(uuid.uuid4()), content),
                evaluation=blobs.put(tx, str(uuid.uuid4()), evaluation.to_bytes()),
                definition=row.definition,
                results=results,
                name=row.name,
            )
            tx.run("DELETE FROM wt_scores WHERE experiment = :name", name=row.name)
            sql = "INSERT INTO wt_scores VALUES (:name, :model, :period, :lead, :metric, :value)"
            tx.run(sql, [{"name": row.name, **score} for score in _score_rows(evaluation)])

        return change


def _score_rows(evaluation: Evaluation) -> list[dict[str, Any]]:
    coverage = {"coverage": evaluation.coverage}
    groups: list[tuple[str, str, int | None, Any]] = [("forecaster", "test", None, coverage)]
    for model, leads in evaluation.test_by_lead.items():
        groups.append((model, "validation", None, evaluation.validation[model]))
        groups.append((model, "test", None, evaluation.test[model]))
        groups += [(model, "test", lead, scores) for lead, scores in enumerate(leads, start=1)]
    return [
        {"model": model, "period": period, "lead": lead, "metric": metric, "value": value}
        for model, period, lead, scores in groups
        for metric, value in scores.items()
    ]
