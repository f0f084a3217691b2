"""Runs the jobs of one experiment, and delivers their results."""

import math
import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import optuna
from optuna.trial import TrialState

from windtune.service import optuna_rows, urls
from windtune.service.database import Database, Transaction
from windtune.service.experiment import Experiment
from windtune.service.leases import Identity
from windtune.service.scheduler import Job
from windtune.service.status import request_stop
from windtune.service.storage import LeasedStorage

_PRUNERS: dict[str, Callable[[], optuna.pruners.BasePruner]] = {
    "median": lambda: optuna.pruners.MedianPruner(n_startup_trials=4, n_warmup_steps=2),
    "halving": lambda: optuna.pruners.SuccessiveHalvingPruner(min_resource=1, reduction_factor=3),
    "none": optuna.pruners.NopPruner,
}


class Runner:
    def __init__(
        self,
        db: Database,
        worker: Identity,
        experiment: Experiment,
        data: str,
        objectives: Mapping[str, Any],
    ) -> None:
        self._db, self._worker, self._experiment = db, worker, experiment
        self._objective = objectives.get(experiment.objective or "")
        self._studies: dict[int, tuple[optuna.Study, LeasedStorage]] = {}
        self._forecasting = None
        if experiment.data:
            from windtune.service.forecasting import Forecasting

            self._forecasting = Forecasting(db, experiment, data)

    def run(self, job: Job) -> None:
        if job.study is not None:
            self._trial(job)
        elif self._forecasting:
            self._final_fit(job, self._forecasting)

    def _study(self, row: Any) -> tuple[optuna.Study, LeasedStorage]:
        if row.study_id not in self._studies:
            experiment = self._experiment
            storage: Any = LeasedStorage(self._db, self._worker, row.study_id, experiment.goal)
            sampler, pruner = (
                experiment.sampler(row.sampler, row.repeat),
                _PRUNERS[experiment.search.pruner](),
            )
            self._studies[row.study_id] = optuna.Study(row.name, storage, sampler, pruner), storage
        return self._studies[row.study_id]

    def _trial(self, job: Job) -> None:
        clock, repeat = time.perf_counter(), job.study.repeat
        study, storage = self._study(job.study)
        storage.begin(job.trial_id)
        # As Study.optimize does, so that the objective may call study.stop().
        study._thread_local.cached_all_trials, study._thread_local.in_optimize_loop = None, True
        study._stop_flag = False
        trial = optuna.Trial(study, job.trial_id)
        trial.set_user_attr("seed", self._experiment.seed(repeat))
        objective: Any = (
            self._forecasting.objective(repeat) if self._forecasting else self._objective
        )
        value, keep_model = None, None
        try:
            state, value = TrialState.COMPLETE, _as_number(objective(trial))
            keep_model = self._forecasting and self._forecasting.keep_model(trial, value)
        except optuna.TrialPruned:
            steps = storage.get_trial(job.trial_id).intermediate_values
            last = steps[max(steps)] if steps else math.nan
            state, value = TrialState.PRUNED, None if math.isnan(last) else last
        except Exception as error:
            state, value = TrialState.FAIL, None
            trial.set_user_attr("error", self._safe(f"{type(error).__name__}: {error}")[:500])
            trial.set_user_attr("traceback", self._safe(traceback.format_exc(limit=-8))[-3000:])

        frozen = storage.get_trial(job.trial_id)
        if job.study.sampler != "grid":  # its hook only stops a loop of study.optimize
            study.sampler.after_trial(study, frozen, state, None if value is None else [value])
        duration = time.perf_counter() - clock
        tries = len(frozen.user_attrs.get("faults", [])) + 1
        seconds = frozen.user_attrs.get("seconds", duration)

        def finish(tx: Transaction) -> None:
            if optuna_rows.finish_trial(tx, job.trial_id, state.name, value):
                attributes = {"duration": duration, "seconds": seconds, "tries": tries}
                optuna_rows.set_attributes(tx, job.trial_id, "user", attributes)
                if keep_model:
                    keep_model(tx)
            if study._stop_flag:
                request_stop(tx, self._experiment.name)

        storage.flush(finish)

    def _final_fit(self, job: Job, forecasting: Any) -> None:
        change: Callable[[Transaction], Any]
        try:
            change = forecasting.final_fit(job.experiment, job.results)
        except Exception:
            reason = f"The final fit failed.\n{self._safe(traceback.format_exc(limit=-8))}"
            sql = "UPDATE wt_experiments SET state = 'failed', reason = :reason WHERE name = :name"

            def change(tx: Transaction) -> None:
                tx.run(sql, reason=reason, name=self._experiment.name)

        def deliver(tx: Transaction) -> None:
            self._worker.confirm(tx, release=True)
            change(tx)

        self._db.write(deliver)

    def _safe(self, text: str) -> str:
        printable = text.replace("\0", "").encode(errors="replace").decode()
        return urls.scrub(printable, self._db.url)


def _as_number(value: Any) -> float:
    try:
        (single,) = value if isinstance(value, list | tuple) else [value]
        number = float(single)
    except (TypeError, ValueError):
        raise TypeError(f"The objective returned {value!r}, and not one number.") from None
    if not math.isfinite(number):
        raise ArithmeticError(f"The objective returned {number}.")
    return number
