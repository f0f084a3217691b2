"""Runs the work of one experiment that a worker has claimed, and delivers the results."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import optuna
from optuna.trial import TrialState

from windtune.errors import InputError
from windtune.objectives.functions import FUNCTIONS
from windtune.runtime import user_code
from windtune.runtime.deadline import ending_in
from windtune.sampler import create_sampler
from windtune.service.database import blobs, catalog
from windtune.service.database.catalog import ExperimentRow, StudyRow
from windtune.service.database.connection import Database, log
from windtune.service.database.errors import DatabaseFault, LeaseLost
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import code_versions, fingerprints, warm_start
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.pruners import create_pruner
from windtune.service.experiments.status import request_stop
from windtune.service.scheduling import broken_workers
from windtune.service.scheduling.leases import Identity
from windtune.service.scheduling.scheduler import Claim, TrialClaim
from windtune.service.studies import optuna_rows, optuna_studies
from windtune.service.studies.leased_storage import LeasedStorage, asked_to_stop
from windtune.service.studies.study_mirror import StudyMirror
from windtune.service.workers import kept_models, printed_output, sources
from windtune.service.workers.error_text import failure_text, storable
from windtune.service.workers.kept_models import NewModel
from windtune.service.workers.memo import StoredMemo, stored_forecasts
from windtune.service.workers.sources import Sources

if TYPE_CHECKING:
    from windtune.service.workers.forecasting import Forecasting

T = TypeVar("T")
Objective = Callable[[optuna.Trial], Any]

_MAX_ERROR_CHARACTERS = 500  # it is a cell in tables; the traceback has the rest


class ExperimentRunner:
    """One worker's view of one submission of an experiment: its data, studies and samplers.

    Several claims may be in `run` at a time, as the jobs of one `batching.Batch`.

    Args:
        script: The files of the program that has passed objects for it, if one has.

    Raises:
        InputError: This process has another version of the users' code than the experiment's.
    """

    def __init__(
        self, db: Database, worker: Identity, row: ExperimentRow, script: Sources | None = None
    ) -> None:
        self._db = db
        self._worker = worker
        self._row = row
        self._experiment = Experiment.stored(row)
        if user_code.references_in(row.tables):
            self._record_code(script or {})
        self._callbacks = {n: user_code.load(n) for n in self._experiment.search.callbacks or ()}
        self._mirrors: dict[int, StudyMirror] = {}
        self._idle_studies: dict[int, list[tuple[optuna.Study, LeasedStorage]]] = {}
        """By study id. Each trial in flight has a study object and a sampler to itself."""
        self._studies_since = db.outages
        self._forecasting: Forecasting | None = None
        if row.objective is None:
            from windtune.service.workers import fit_runner, forecasting

            stored = functools.partial(stored_forecasts, db, row.name)
            self._forecasting = forecasting.Forecasting(self._experiment, self._data(), stored)
            self._model_file = forecasting.MODEL_FILE
            self._new_fit_runner = functools.partial(fit_runner.FitRunner, db, self._forecasting)
            self._idle_fit_runners: list[fit_runner.FitRunner] = []

    def _record_code(self, script: Sources) -> None:
        versions = fingerprints.of_experiment(self._experiment)
        files = sources.of_experiment(self._experiment, script)

        def record(tx: Transaction) -> None:
            code_versions.record(tx, self._row.name, versions)
            sources.save(tx, self._row.name, files)

        self._db.write(record)

    def run(self, claim: Claim) -> None:
        if not isinstance(claim, TrialClaim):
            with _borrowed(self._idle_fit_runners, self._new_fit_runner) as fit_runner:
                fit_runner.run(claim)
            return
        if self._studies_since != self._db.outages:
            # What comes back after an outage may be a backup or a standby, with fewer trials.
            self._mirrors = {}
            self._idle_studies = {}
            self._studies_since = self._db.outages
        idle = self._idle_studies.setdefault(claim.study.study_id, [])
        with _borrowed(idle, lambda: self._new_study(claim.study)) as (study, storage):
            self._trial(claim, study, storage)

    def _data(self) -> bytes:
        content = self._db.read(lambda tx: blobs.get(tx, self._row.data))
        if content is None:
            row = self._db.read(lambda tx: catalog.find(tx, self._row.name))
            if row is None or row.created != self._row.created:  # it has just been deleted
                raise LeaseLost
            raise DatabaseFault(
                f"The data of {self._row.name} is missing from the database. Restore it from a "
                "backup, or delete the experiment and submit it again."
            )
        return content

    def _new_study(self, row: StudyRow) -> tuple[optuna.Study, LeasedStorage]:
        experiment = self._experiment
        mirror = self._mirrors.setdefault(row.study_id, StudyMirror(row.study_id))
        storage = LeasedStorage(self._db, row, experiment.goal, mirror)
        if row.learner:
            assert self._forecasting
            portfolio = self._forecasting.learner_spaces()[row.learner].portfolio()
            sampler = create_sampler(
                row.sampler, n_trials=row.budget, seed=experiment.seed(0), warm_start=portfolio
            )
            pruner = create_pruner("median")
        else:
            borrowed = self._db.read(lambda tx: warm_start.stored(tx, self._row.name))
            sampler = experiment.sampler(row.sampler, row.repeat, borrowed)
            steps = self._forecasting.reported_steps() if self._forecasting else None
            seed = experiment.seed(row.repeat)
            pruner = create_pruner(experiment.search.pruner, steps, seed=seed)
        return optuna.Study(row.name, storage, sampler, pruner), storage

    def _trial(self, claim: TrialClaim, study: optuna.Study, storage: LeasedStorage) -> None:
        clock = time.perf_counter()
        trial_id = claim.trial_id
        objective = self._objective(claim)
        with printed_output.recording() as output, ending_in(claim.time_left.for_search):
            trial, state, value = self._evaluate(objective, study, storage, claim)
        stops_experiment = asked_to_stop(study)
        model = None
        try:
            self._tell_sampler(study, storage, claim, state, value)
            if trial is not None and value is not None:
                model = self._model_to_keep(objective, trial, value)
        except DatabaseFault:
            raise
        except (Exception, SystemExit) as problem:
            # A trial whose constraints could not be worked out must not pass for a feasible one.
            if state != TrialState.FAIL:
                self._note_failure(storage, claim, problem)
                state = TrialState.FAIL
                value = None
        # A sampler stops only its own study, as when it has no more points to try.
        is_exhausted = asked_to_stop(study) and not stops_experiment

        frozen = storage.own_trial()
        duration = time.perf_counter() - clock
        attributes = {
            "duration": duration,
            "seconds": frozen.user_attrs.get("seconds", duration),
            "tries": len(frozen.user_attrs.get("faults", [])) + 1,
        }
        text = output.cleaned(lambda part: storable(part, self._db.url))
        printed = {printed_output.ATTRIBUTE: text} if text else {}
        error = frozen.user_attrs["error"] if state == TrialState.FAIL else None
        has_callbacks = bool(self._callbacks) and not claim.study.learner

        def finish(tx: Transaction) -> None:
            if model:
                blobs.put(tx, model.artifact, model.content)
            # While the lease lasts the experiment stays open, so no callback is cut short.
            storage.write_pending(tx, release=not has_callbacks)
            if optuna_rows.finish_trial(tx, trial_id, state.name, value):
                optuna_rows.set_attributes(tx, trial_id, "user", attributes)
                optuna_rows.set_attributes(tx, trial_id, "system", printed)
                broken_workers.note_result(tx, self._row.name, self._worker.team, trial_id, error)
            if model and self._forecasting:
                kept_models.keep(tx, self._row, trial_id, model, self._forecasting.n_candidates)
            if stops_experiment:
                request_stop(tx, self._row.name)
            if is_exhausted:
                optuna_studies.end_study(tx, self._row.name, claim.study)

        self._db.write(finish)
        storage.end(study)
        if has_callbacks:
            self._call_back(study, storage, claim)

    def _evaluate(
        self, objective: Objective, study: optuna.Study, storage: LeasedStorage, claim: TrialClaim
    ) -> tuple[optuna.Trial | None, TrialState, float | None]:
        """Call the objective, and return the trial if it is complete, its state and its value.

        A fault of the database is the worker's, and fails no trial.
        """
        storage.begin(study, claim.trial_id, claim.lease)
        seed = self._experiment.seed(claim.study.repeat)
        storage.set_trial_user_attr(claim.trial_id, "seed", seed)
        try:
            trial = optuna.Trial(study, claim.trial_id)  # which calls the sampler's before_trial
            return trial, TrialState.COMPLETE, _as_number(objective(trial))
        except optuna.TrialPruned:
            if self._forecasting and self._forecasting.has_several_folds:
                # One fold's score is not on the scale of the complete trials' means.
                return None, TrialState.PRUNED, None
            steps = storage.own_trial().intermediate_values
            last = steps[max(steps)] if steps else math.nan
            return None, TrialState.PRUNED, None if math.isnan(last) else last
        except DatabaseFault:
            raise
        except (Exception, SystemExit) as error:
            self._note_failure(storage, claim, error)
            return None, TrialState.FAIL, None

    def _note_failure(
        self, storage: LeasedStorage, claim: TrialClaim, error: BaseException
    ) -> None:
        """Store why the trial failed. A mistake is also said, since others may repeat it."""
        summary = storable(f"{type(error).__name__}: {error}", self._db.url)
        storage.set_trial_user_attr(claim.trial_id, "error", summary[:_MAX_ERROR_CHARACTERS])
        storage.set_trial_user_attr(claim.trial_id, "traceback", failure_text(error, self._db.url))
        if isinstance(error, InputError):
            cause = str(error)
        elif self._row.objective or user_code.place_in_own_code(error):
            cause = user_code.described(error)
        else:
            return  # a network that diverges is part of any search
        log.warning("A trial failed: %s", storable(cause, self._db.url))

    def _tell_sampler(
        self,
        study: optuna.Study,
        storage: LeasedStorage,
        claim: TrialClaim,
        state: TrialState,
        value: float | None,
    ) -> None:
        """Call the sampler's ``after_trial``, which is where a ``constraints_func`` runs."""
        if self._experiment.search.name_of(claim.study.sampler) == "grid":
            return  # it would stop its study, whose budget is already its number of points
        values = None if value is None else [value]
        study.sampler.after_trial(study, storage.own_trial(), state, values)

    def _call_back(self, study: optuna.Study, storage: LeasedStorage, claim: TrialClaim) -> None:
        """Give the finished trial to each callback, and then end the lease."""
        for name, callback in self._callbacks.items():
            try:
                callback(study, storage.own_trial())
            except DatabaseFault:
                raise
            except (Exception, SystemExit) as error:
                cause = storable(user_code.described(error), self._db.url)
                text = f"The callback {name} failed after a trial, whose result is kept"
                log.warning("%s: %s", text, cause)

        def release(tx: Transaction) -> None:
            claim.lease.confirm(tx, release=True)
            if asked_to_stop(study):
                request_stop(tx, self._row.name)

        self._db.write(release)

    def _objective(self, claim: TrialClaim) -> Objective:
        if self._forecasting is None:
            name = str(self._row.objective)
            return FUNCTIONS.get(name) or user_code.load(name)
        memo = StoredMemo(self._db, claim.lease, self._row.name, claim.study.repeat)
        return self._forecasting.objective(claim.study, memo)

    def _model_to_keep(self, objective: Any, trial: optuna.Trial, value: float) -> NewModel | None:
        if self._forecasting is None:
            return None
        most = self._forecasting.n_candidates
        if not self._db.read(lambda tx: kept_models.is_among_best(tx, self._row, value, most)):
            return None
        if (content := objective.last_model()) is None:
            return None
        artifact = kept_models.attach(self._db, trial, self._model_file)
        return NewModel(artifact=artifact, content=content, cost=self._row.sign * value)


@contextlib.contextmanager
def _borrowed(idle: list[T], make: Callable[[], T]) -> Iterator[T]:
    """The one that was used last, or a new one if all are in use."""
    item = idle.pop() if idle else make()
    try:
        yield item
    finally:
        idle.append(item)


def _as_number(value: Any) -> float:
    try:
        (single,) = value if isinstance(value, list | tuple) else [value]
        number = float(single)
    except (TypeError, ValueError):
        raise TypeError(f"The objective returned {value!r}, and not one number.") from None
    if not math.isfinite(number):
        raise ArithmeticError(f"The objective returned {number}.")
    return number
