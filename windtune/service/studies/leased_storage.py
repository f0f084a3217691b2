"""The Optuna storage that a worker's objective and sampler see.

It mirrors one study, reads only what has changed, and writes only under the worker's lease.
"""

import copy
import json
import time
from collections.abc import Callable, Container
from typing import Any, Protocol

from optuna.distributions import (
    BaseDistribution,
    check_distribution_compatibility,
    distribution_to_json,
)
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, Trial, TrialState

from windtune.service.database.connection import Database
from windtune.service.database.errors import LeaseLost
from windtune.service.database.transaction import Transaction
from windtune.service.studies import optuna_rows

_FRESH_SECONDS = 0.5


class LeaseHolder(Protocol):
    """The worker on whose behalf a `LeasedStorage` writes."""

    def confirm(self, tx: Transaction, *, release: bool = False) -> None:
        """Raise `LeaseLost` unless the work is still this worker's."""


def asked_to_stop(study: Study) -> bool:
    """Whether ``study.stop()`` was called since `LeasedStorage.begin`."""
    return study._stop_flag


class LeasedStorage:
    def __init__(self, db: Database, worker: LeaseHolder, study_id: int, direction: str) -> None:
        self._db, self._worker, self._study_id = db, worker, study_id
        self._direction = StudyDirection[direction.upper()]
        self._trials: list[FrozenTrial] = []
        self._unfinished: set[int] = set()
        self._failed: set[int] = set()
        self._kinds: dict[str, BaseDistribution] = {}
        self._pending: list[Callable[[Transaction], None]] = []
        self._synced = 0.0
        self._own: Any = None

    def __getattr__(self, name: str) -> Any:
        """What few objectives need, such as a study's attributes, goes to Optuna's own storage."""
        if name.startswith("_"):
            raise AttributeError(name)
        return lambda *arguments, **keywords: self._db.with_optuna(
            lambda storage: getattr(storage, name)(*arguments, **keywords)
        )

    def begin(self, study: Study, trial_id: int) -> Trial:
        """Make this the trial that is written to, and return it as an objective takes it."""
        self._own, self._pending = None, []
        self._unfinished.add(trial_id)  # whatever it was when it was last read
        self._sync()
        self._own = next((t for t in reversed(self._trials) if t._trial_id == trial_id), None)
        if self._own is None:  # its study has just been deleted
            raise LeaseLost
        # As Study.optimize does, so that the objective may call study.stop().
        study._thread_local.cached_all_trials, study._thread_local.in_optimize_loop = None, True
        study._stop_flag = False
        return Trial(study, trial_id)

    def own_trial(self) -> FrozenTrial:
        """A copy of the trial that is written to, as it is now."""
        return copy.deepcopy(self._own)

    def write_pending(self, tx: Transaction, *, release: bool = False) -> None:
        """Write what the trial has set, under the lease. With ``release``, also end the lease."""
        self._worker.confirm(tx, release=release)
        for change in self._pending:
            change(tx)

    def _flush(self) -> None:
        self._db.write(self.write_pending)
        self._pending = []

    def _changed_trials(self, tx: Transaction) -> list[FrozenTrial]:
        """The new ones, the unfinished ones, and failed ones that have gone back in the queue."""
        also = set(self._unfinished)
        if self._failed:
            sql = "SELECT trial_id FROM trials WHERE study_id = :study AND state = 'FAIL'"
            also |= self._failed - set(tx.column(sql, study=self._study_id))
        after = self._trials[-1]._trial_id if self._trials else -1
        return optuna_rows.read_trials(tx, self._study_id, after=after, also=list(also))

    def _sync(self) -> None:
        for trial in self._db.read(self._changed_trials):
            if self._own is None or trial.number != self._own.number:
                self._trials[trial.number : trial.number + 1] = [trial]
            self._kinds.update(trial.distributions)
            self._unfinished.discard(trial._trial_id)
            self._failed.discard(trial._trial_id)
            if not trial.state.is_finished():
                self._unfinished.add(trial._trial_id)
            elif trial.state == TrialState.FAIL:
                self._failed.add(trial._trial_id)
        self._synced = time.monotonic()

    def get_study_id_from_name(self, study_name: str) -> int:
        return self._study_id

    def get_study_directions(self, study_id: int) -> list[StudyDirection]:
        return [self._direction]

    def get_all_trials(
        self, study_id: int, deepcopy: bool = True, states: Container[TrialState] | None = None
    ) -> list[FrozenTrial]:
        if time.monotonic() - self._synced > _FRESH_SECONDS:
            self._sync()
        trials = [t for t in self._trials if t.state in states] if states else list(self._trials)
        return copy.deepcopy(trials) if deepcopy else trials

    def get_trial(self, trial_id: int) -> FrozenTrial:
        return copy.deepcopy(next(t for t in reversed(self._trials) if t._trial_id == trial_id))

    def get_trial_system_attrs(self, trial_id: int) -> dict[str, Any]:
        return self.get_trial(trial_id).system_attrs

    def set_trial_param(
        self, trial_id: int, name: str, value: float, kind: BaseDistribution
    ) -> None:
        check_distribution_compatibility(self._kinds.setdefault(name, kind), kind)
        self._own.params[name], self._own.distributions[name] = kind.to_external_repr(value), kind
        text = distribution_to_json(kind)
        self._pending.append(lambda tx: optuna_rows.set_param(tx, trial_id, name, value, text))
        self._flush()

    def set_trial_intermediate_value(self, trial_id: int, step: int, value: float) -> None:
        self._own.intermediate_values[step] = value
        self._pending.append(lambda tx: optuna_rows.set_step(tx, trial_id, step, value))
        self._flush()

    def set_trial_user_attr(self, trial_id: int, key: str, value: Any) -> None:
        self._set_attribute(trial_id, "user", key, value)

    def set_trial_system_attr(self, trial_id: int, key: str, value: Any) -> None:
        """A sampler claims its point this way, and then looks for its rivals' claims."""
        self._set_attribute(trial_id, "system", key, value)
        if not key.startswith("artifacts:"):
            self._flush()
            self._synced = 0.0

    def _set_attribute(self, trial_id: int, kind: str, key: str, value: Any) -> None:
        # A value that is no JSON fails here, in the objective's own call.
        getattr(self._own, f"{kind}_attrs")[key] = stored = json.loads(json.dumps(value))
        self._pending.append(
            lambda tx: optuna_rows.set_attributes(tx, trial_id, kind, {key: stored})
        )
