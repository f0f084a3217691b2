"""The Optuna storage that a worker's objective, sampler, pruner and callbacks see.

It mirrors one study and reads only the trials that have changed. Each write proves, in its own
transaction, that it comes from the worker that claimed the current trial.
"""

import copy
import json
import time
from collections.abc import Callable, Container, Sequence
from typing import Any, NoReturn, Protocol, TypeVar

from optuna.distributions import (
    BaseDistribution,
    check_distribution_compatibility,
    distribution_to_json,
)
from optuna.exceptions import UpdateFinishedTrialError
from optuna.storages import BaseStorage
from optuna.study import Study, StudyDirection
from optuna.study._frozen import FrozenStudy
from optuna.trial import FrozenTrial, TrialState

from windtune.errors import InputError
from windtune.service.database.catalog import StudyRow
from windtune.service.database.connection import Database
from windtune.service.database.errors import LeaseLost
from windtune.service.database.transaction import Transaction
from windtune.service.studies import optuna_rows, optuna_studies
from windtune.service.studies.study_mirror import StudyMirror

T = TypeVar("T")

_FRESH_SECONDS = 0.5  # a sampler asks for all trials several times for each parameter
_SECONDS_BETWEEN_STEPS = 0.25  # quicker epochs are written together, or the writes take longest


class TrialLease(Protocol):
    """The claim under which a `LeasedStorage` writes. `leases.Lease` implements it."""

    @property
    def started(self) -> str:
        """When the trial was claimed."""

    def confirm(self, tx: Transaction, *, release: bool = False) -> None:
        """Raise `LeaseLost` unless this very claim still holds."""


def asked_to_stop(study: Study) -> bool:
    """Whether ``study.stop()`` was called since `LeasedStorage.begin` or its `end`."""
    return study._stop_flag


class LeasedStorage(BaseStorage):
    """One study, as a worker uses it for one trial after another.

    For each trial, call `begin`, run the objective, call `write_pending` in the transaction that
    stores the result, and then call `end`. From `begin` on, the study can be read, given attributes
    and given new trials. Of the existing trials, only the current one can be changed, until `end`.

    A write raises `LeaseLost` if the trial is no longer this worker's. Storages that are used in
    turn, and never at the same moment, may share a ``mirror``.
    """

    _lease: TrialLease
    _own: FrozenTrial

    def __init__(
        self, db: Database, study: StudyRow, direction: str, mirror: StudyMirror | None = None
    ) -> None:
        self._db = db
        self._study_id = study.study_id
        self._name = study.name
        self._direction = StudyDirection[direction.upper()]
        self._mirror = mirror or StudyMirror(study.study_id)
        self._mirror_outages = db.outages
        self._is_running = False
        self._changes: list[Callable[[Transaction], None]] = []
        """All that the current trial has set. Each change can safely be written again."""
        self._written = 0
        self._written_outages = db.outages
        self._next_step_write = 0.0
        self._system_attrs_seen: dict[str, Any] | None = None

    def begin(self, study: Study, trial_id: int, lease: TrialLease) -> None:
        """Make this the current trial."""
        if self._is_running:  # the last trial's lease was lost
            self._mirror.expect_change(self._own._trial_id)
        self._lease = lease
        self._is_running = False
        self._changes = []
        self._written = 0
        self._next_step_write = 0.0
        self._system_attrs_seen = None
        self._mirror.expect_change(trial_id)
        self._sync()
        own = self._mirror.find(trial_id)
        if own is None or own.state != TrialState.RUNNING:  # deleted, or lost in a failover
            raise LeaseLost
        self._own = own
        self._mirror.held.add(trial_id)
        self._is_running = True
        # As Study.optimize does, so that the objective may call study.stop().
        study._thread_local.cached_all_trials = None
        study._thread_local.in_optimize_loop = True
        study._stop_flag = False

    def own_trial(self) -> FrozenTrial:
        """A copy of the current trial. After `end`, it has its final state and value."""
        return self.get_trial(self._own._trial_id)

    def write_pending(self, tx: Transaction, *, release: bool = False) -> None:
        """Write what the trial has set, under the lease. With ``release``, also end the lease."""
        self._lease.confirm(tx, release=release)
        # A standby may have received the claim, and not all that was written after it.
        start = self._written if self._written_outages == self._db.outages else 0
        for change in self._changes[start:]:
            change(tx)

    def end(self, study: Study) -> None:
        """The trial's result is committed, so let the study show it as finished."""
        self._is_running = False
        self._mirror.expect_change(self._own._trial_id)
        self._mirror.synced = 0.0
        study._thread_local.cached_all_trials = None
        study._stop_flag = False

    def _flush(self) -> None:
        self._db.write(self.write_pending)
        self._written = len(self._changes)
        self._written_outages = self._db.outages

    def _write_to_study(self, change: Callable[[Transaction], T]) -> T:
        """Once the lease has ended, the proof is that the study still has the finished trial."""

        def write(tx: Transaction) -> T:
            if self._is_running:
                self._lease.confirm(tx)
            optuna_studies.lock(tx, self._study_id)
            if not optuna_rows.was_started_at(tx, self._own._trial_id, self._lease.started):
                raise LeaseLost
            return change(tx)

        return self._db.write(write)

    def _sync(self) -> None:
        def read(tx: Transaction) -> list[FrozenTrial]:
            if self._mirror_outages != self._db.outages:
                # The database may now have fewer trials. A sampler or pruner that is at work keeps
                # the history that it has seen, and the next trial begins with a new mirror.
                if self._is_running:
                    return []
                self._mirror = StudyMirror(self._study_id)
                self._mirror_outages = self._db.outages
            return self._mirror.read_changes(tx)

        changed = self._db.read(read)  # which may replace the mirror
        self._mirror.update(changed)
        self._mirror.synced = time.monotonic()

    def _fresh_mirror(self) -> StudyMirror:
        if time.monotonic() - self._mirror.synced > _FRESH_SECONDS:
            self._sync()
        return self._mirror

    # Optuna's interface: the study.

    def get_study_id_from_name(self, study_name: str) -> int:
        if study_name != self._name:
            raise KeyError(f"A worker sees only the study {self._name}, and not {study_name}.")
        return self._study_id

    def get_study_name_from_id(self, study_id: int) -> str:
        return self._name

    def get_study_directions(self, study_id: int) -> list[StudyDirection]:
        return [self._direction]

    def get_all_studies(self) -> list[FrozenStudy]:
        study_id = self._study_id
        user = self.get_study_user_attrs(study_id)
        system = self.get_study_system_attrs(study_id)
        return [FrozenStudy(self._name, self._direction, user, system, study_id)]

    def get_study_user_attrs(self, study_id: int) -> dict[str, Any]:
        return self._db.read(lambda tx: optuna_studies.attributes(tx, self._study_id, "user"))

    def get_study_system_attrs(self, study_id: int) -> dict[str, Any]:
        found = self._db.read(lambda tx: optuna_studies.attributes(tx, self._study_id, "system"))
        self._system_attrs_seen = copy.deepcopy(found)
        return found

    def set_study_user_attr(self, study_id: int, key: str, value: Any) -> None:
        self._write_to_study(
            lambda tx: optuna_studies.set_attribute(tx, self._study_id, "user", key, value)
        )

    def set_study_system_attr(self, study_id: int, key: str, value: Any) -> None:
        """Samplers keep shared state here, such as QMCSampler's count of the points drawn.

        If another worker has changed it since it was read, both would propose the same point. So a
        trial that has no parameters yet, and thus no work to lose, is given back and begins again.
        """
        seen = self._system_attrs_seen
        may_begin_again = self._is_running and not self._own.params

        def write(tx: Transaction) -> None:
            if seen is not None and may_begin_again:
                stored = optuna_studies.attributes(tx, self._study_id, "system")
                if json.dumps(stored.get(key)) != json.dumps(seen.get(key)):  # NaN equals NaN
                    raise LeaseLost
            optuna_studies.set_attribute(tx, self._study_id, "system", key, value)

        self._write_to_study(write)
        if seen is not None:
            seen[key] = _as_stored(value)

    def create_new_study(
        self, directions: Sequence[StudyDirection], study_name: str | None = None
    ) -> int:
        _refuse("create a study")

    def delete_study(self, study_id: int) -> None:
        _refuse("delete a study")

    # Optuna's interface: the trials.

    def get_all_trials(
        self, study_id: int, deepcopy: bool = True, states: Container[TrialState] | None = None
    ) -> list[FrozenTrial]:
        trials = self._fresh_mirror().trials
        trials = list(trials) if states is None else [t for t in trials if t.state in states]
        return copy.deepcopy(trials) if deepcopy else trials

    def get_trial(self, trial_id: int) -> FrozenTrial:
        if self._is_running and trial_id == self._own._trial_id:
            return copy.deepcopy(self._own)
        if (trial := self._fresh_mirror().find(trial_id)) is not None:
            return copy.deepcopy(trial)
        if trial_id == self._own._trial_id:  # deleted, or lost in a failover
            raise LeaseLost
        raise KeyError(f"The study {self._name} has no trial with the id {trial_id}.")

    def create_new_trial(self, study_id: int, template_trial: FrozenTrial | None = None) -> int:
        """Serves ``study.enqueue_trial`` and ``study.add_trial``."""
        if template_trial is None or template_trial.state == TrialState.RUNNING:
            _refuse("start a trial")
        self._mirror.synced = 0.0
        return self._write_to_study(
            lambda tx: optuna_rows.add_trial(tx, self._study_id, template_trial)
        )

    def set_trial_state_values(
        self, trial_id: int, state: TrialState, values: Sequence[float] | None = None
    ) -> bool:
        _refuse("start or finish a trial")

    def set_trial_param(
        self,
        trial_id: int,
        param_name: str,
        param_value_internal: float,
        distribution: BaseDistribution,
    ) -> None:
        trial = self._updatable(trial_id)
        name = param_name  # the arguments have Optuna's names
        value = param_value_internal
        earlier = self._mirror.distributions.setdefault(name, distribution)
        check_distribution_compatibility(earlier, distribution)
        trial.params[name] = distribution.to_external_repr(value)
        trial.distributions[name] = distribution
        text = distribution_to_json(distribution)
        self._changes.append(lambda tx: optuna_rows.set_param(tx, trial_id, name, value, text))
        self._flush()

    def set_trial_intermediate_value(
        self, trial_id: int, step: int, intermediate_value: float
    ) -> None:
        value = intermediate_value
        self._updatable(trial_id).intermediate_values[step] = value
        self._changes.append(lambda tx: optuna_rows.set_step(tx, trial_id, step, value))
        if time.monotonic() >= self._next_step_write:
            self._flush()
            self._next_step_write = time.monotonic() + _SECONDS_BETWEEN_STEPS

    def set_trial_user_attr(self, trial_id: int, key: str, value: Any) -> None:
        self._set_attribute(trial_id, "user", key, value)

    def set_trial_system_attr(self, trial_id: int, key: str, value: Any) -> None:
        """A sampler claims its point this way, and then looks for its rivals' claims."""
        if optuna_rows.holds_pickle(key):
            raise InputError(
                "CmaEsSampler would store its state as a pickle, which windtune never reads from a "
                "database. Make it in your sampler's constructor, where windtune finds it and has "
                "it rebuild its state from the trials."
            )
        self._set_attribute(trial_id, "system", key, value)
        if not key.startswith("artifacts:"):
            self._flush()
            self._mirror.synced = 0.0

    def _set_attribute(self, trial_id: int, kind: str, key: str, value: Any) -> None:
        stored = _as_stored(value)
        getattr(self._updatable(trial_id), f"{kind}_attrs")[key] = stored
        self._changes.append(
            lambda tx: optuna_rows.set_attributes(tx, trial_id, kind, {key: stored})
        )

    def _updatable(self, trial_id: int) -> FrozenTrial:
        if trial_id != self._own._trial_id:
            _refuse("change any trial but the current one")
        if not self._is_running:
            raise UpdateFinishedTrialError(f"Trial {self._own.number} has already finished.")
        return self._own


def _as_stored(value: Any) -> Any:
    """A value that is no JSON fails here, in the objective's own call."""
    return json.loads(json.dumps(value))


def _refuse(action: str) -> NoReturn:
    raise RuntimeError(
        f"Code that a windtune worker runs cannot {action}. To propose settings, use "
        "study.enqueue_trial."
    )
