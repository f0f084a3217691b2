"""The only calls to Optuna's private storage. A sampler writes to its own trial and no other."""

from typing import Any

from optuna.study import Study
from optuna.trial import FrozenTrial

_RECORD = "windtune:move"
_RECORD_VERSION = 1


def identity(study: Study) -> tuple[Any, int, str]:
    return study._storage, study._study_id, study.study_name


def all_trials(study: Study) -> list[FrozenTrial]:
    """Every trial as it is now; under Hyperband, ``study.get_trials`` shows only one bracket."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def read_record(trial: FrozenTrial) -> dict[str, Any]:
    record = trial.system_attrs.get(_RECORD, {})
    return record if record.get("version") == _RECORD_VERSION else {}


def write_record(study: Study, trial: FrozenTrial, record: dict[str, Any]) -> None:
    stamped = {"version": _RECORD_VERSION, **record}
    study._storage.set_trial_system_attr(trial._trial_id, _RECORD, stamped)


def label(study: Study, trial: FrozenTrial, **attributes: Any) -> None:
    for key, value in attributes.items():
        study._storage.set_trial_user_attr(trial._trial_id, key, value)
