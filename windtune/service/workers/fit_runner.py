"""Runs the steps of a final fit that a worker has claimed from `job_queue`, and delivers them."""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterator, Mapping

from windtune.runtime.deadline import TimeLeft
from windtune.service.database import blobs, catalog
from windtune.service.database.connection import Database
from windtune.service.database.errors import DatabaseFault, LeaseLost
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import scores
from windtune.service.scheduling import job_queue
from windtune.service.scheduling.job_queue import FitStep
from windtune.service.scheduling.leases import Lease
from windtune.service.scheduling.scheduler import FitClaim
from windtune.service.workers import kept_models
from windtune.service.workers.error_text import failure_text
from windtune.service.workers.forecasting import FinalFit, Forecasting, model_test_rows, score_rows
from windtune.service.workers.kept_models import BestTrial

_RESULTS_HELD = 4  # most steps read the same few, and with quantiles one can have 500 MB


class _Results(Mapping[str, bytes]):
    """The results of the jobs that are done. Each is fetched only when it is asked for."""

    def __init__(self, keys: Mapping[str, str], fetch: Callable[[str], bytes]) -> None:
        self._keys = keys
        self._fetch = fetch

    def __getitem__(self, job: str) -> bytes:
        return self._fetch(self._keys[job])

    def __contains__(self, job: object) -> bool:
        return job in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


class FitRunner:
    """One worker's part in the final fits of one experiment."""

    _lease: Lease
    _inputs: Mapping[str, str]
    """The keys of the results that the current step can read."""

    def __init__(self, db: Database, forecasting: Forecasting) -> None:
        self._db = db
        self._forecasting = forecasting
        self._built: dict[str, FinalFit] = {}
        self._fetch = functools.lru_cache(_RESULTS_HELD)(self._download)

    def run(self, claim: FitClaim) -> None:
        """Run the step. One that raises fails the experiment, and keeps the others' results."""
        step = claim.step
        self._lease = claim.lease
        self._inputs = {}
        try:
            self._run(step, claim.time_left)
        except DatabaseFault:
            raise
        except Exception as error:
            reason = f"The final fit failed.\n{failure_text(error, self._db.url)}"
            self._deliver(
                step, lambda tx: catalog.close(tx, step.experiment.name, "failed", reason)
            )

    def _run(self, step: FitStep, time_left: TimeLeft) -> None:
        fit = self._final_fit(step)
        self._inputs = self._db.read(lambda tx: job_queue.result_keys(tx, step.fit))
        results = _Results(self._inputs, self._fetch)
        if step.job is not None:
            job = step.job
            result = fit.run(job, results, time_left)
            key = blobs.new_key(result)
            uploads = {key: result}
            self._deliver(step, lambda tx: job_queue.save_result(tx, step.fit, job, key), uploads)
        elif step.kind == "plan":
            jobs = fit.pending(results)
            self._deliver(
                step, lambda tx: job_queue.save_plan(tx, step.fit, jobs, done=len(results))
            )
        else:
            self._finish(step, fit, results)

    def _finish(self, step: FitStep, fit: FinalFit, results: _Results) -> None:
        content, evaluation = fit.finish(results)
        name = step.experiment.name
        rows = score_rows(evaluation)
        tests = model_test_rows(evaluation)
        contents = {"forecaster": content, "evaluation": evaluation.to_bytes()}
        keys = {column: blobs.new_key(value) for column, value in contents.items()}

        def save(tx: Transaction) -> None:
            old = catalog.get(tx, name)
            blobs.remove(tx, old.forecaster)
            blobs.remove(tx, old.evaluation)
            sql = """UPDATE wt_catalog SET forecaster = :forecaster, evaluation = :evaluation,
                fitted_results = (SELECT results FROM wt_fits WHERE id = :fit) WHERE name = :name"""
            tx.run(sql, name=name, fit=step.fit, **keys)
            scores.replace(tx, name, rows)
            scores.replace_winners(tx, name, [winner.model_dump() for winner in evaluation.winners])
            scores.replace_model_tests(tx, name, tests)
            job_queue.drop(tx, name)

        self._deliver(step, save, {keys[column]: contents[column] for column in keys})
        self._built = {}
        self._fetch.cache_clear()

    def _final_fit(self, step: FitStep) -> FinalFit:
        """The first planner picks the candidates and records them, so all workers have the same."""
        if step.fit not in self._built:
            sql = "SELECT candidates FROM wt_fits WHERE id = :fit"
            recorded = self._db.read(lambda tx: tx.value(sql, fit=step.fit))
            best, models = self._recall(step, recorded) if recorded else self._pick(step)
            winners = self._db.read(lambda tx: kept_models.best_of_each_study(tx, step.experiment))
            first = self._db.read(lambda tx: kept_models.first_params(tx, step.experiment))
            tried = self._db.read(lambda tx: kept_models.networks_tried(tx, step.experiment))
            fit = self._forecasting.final_fit(best, models, winners, first, tried)
            self._built = {step.fit: fit}
        return self._built[step.fit]

    def _pick(self, step: FitStep) -> tuple[list[BestTrial], list[bytes | None]]:
        best = self._db.read(lambda tx: kept_models.best_trials(tx, step.experiment))
        best = self._forecasting.shortlist(best)
        models = self._models(best)
        best = [
            trial if model else dataclasses.replace(trial, artifact=None)
            for trial, model in zip(best, models, strict=True)
        ]
        text = json.dumps([dataclasses.asdict(trial) for trial in best])

        def record(tx: Transaction) -> None:
            self._lease.confirm(tx)
            sql = "UPDATE wt_fits SET candidates = :text WHERE id = :fit"
            if not tx.run(sql, text=text, fit=step.fit).rowcount:
                raise LeaseLost

        self._db.write(record)
        return best, models

    def _recall(self, step: FitStep, recorded: str) -> tuple[list[BestTrial], list[bytes | None]]:
        best = [BestTrial(**fields) for fields in json.loads(recorded)]
        models = self._models(best)
        if any(trial.artifact and not model for trial, model in zip(best, models, strict=True)):
            # The others have worked with that model, so the fit has to begin again.
            self._deliver(step, lambda tx: job_queue.drop(tx, step.experiment.name))
            raise LeaseLost
        return best, models

    def _models(self, best: list[BestTrial]) -> list[bytes | None]:
        return self._db.read(
            lambda tx: [kept_models.load(tx, t.artifact) if t.artifact else None for t in best]
        )

    def _download(self, key: str) -> bytes:
        content = self._db.read(lambda tx: blobs.get(tx, key))
        if content is None:  # the fit has gone stale
            raise LeaseLost
        return content

    def _deliver(
        self,
        step: FitStep,
        change: Callable[[Transaction], None],
        uploads: Mapping[str, bytes] | None = None,
    ) -> None:
        """Store the uploads, make the change and end the lease: all of it, or none."""

        def write(tx: Transaction) -> None:
            for key, content in (uploads or {}).items():
                blobs.put(tx, key, content)
            self._lease.confirm(tx, release=True)
            catalog.find(tx, step.experiment.name, lock=True)
            if not job_queue.is_current(tx, step.fit):
                raise LeaseLost
            if not self._inputs.items() <= job_queue.result_keys(tx, step.fit).items():
                raise LeaseLost  # a failover kept the claim, and lost results that came after it
            change(tx)

        self._db.write(write)
